//! What is measured on each system in one round.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::ValueEnum;
use ebb_bench::{KIB, Load, MIB, Records, Timings, peak_mib};
use tokio::time::sleep;

use crate::{Name, System};

const SMALL_KEYS: usize = 10_000;
const LARGE_KEYS: usize = 64;
const LARGE_MIB: usize = 4;
const SMALL_IN_FLIGHT: usize = 64;
const LARGE_IN_FLIGHT: usize = 16;

/// One row of the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub enum Measure {
    Writes,
    Reads,
    LoneWrite,
    LoneRead,
    WriteTail,
    ReadTail,
    LargeWrites,
    LargeReads,
    Memory,
    TenfoldMemory,
    Pause,
}

impl Measure {
    pub fn title(self) -> &'static str {
        match self {
            Measure::Writes => "1 KiB writes a second",
            Measure::Reads => "1 KiB reads a second",
            Measure::LoneWrite => "one write alone, median ms",
            Measure::LoneRead => "one read alone, median ms",
            Measure::WriteTail => "p99 of writes, ms",
            Measure::ReadTail => "p99 of reads, ms",
            Measure::LargeWrites => "4 MiB writes, MiB/s",
            Measure::LargeReads => "4 MiB reads, MiB/s",
            Measure::Memory => "peak memory of a server, MiB",
            Measure::TenfoldMemory => "the same with ten times the data",
            Measure::Pause => "pause after a leader is killed, s",
        }
    }

    /// More is better for a rate, and less is better for every other measure.
    pub fn is_a_rate(self) -> bool {
        matches!(self, Measure::Writes | Measure::Reads | Measure::LargeWrites | Measure::LargeReads)
    }

    /// For a tail, the rate that says which peer is the faster.
    pub fn paced_by(self) -> Option<Measure> {
        match self {
            Measure::WriteTail => Some(Measure::Writes),
            Measure::ReadTail => Some(Measure::Reads),
            _ => None,
        }
    }
}

/// The load of writes or of reads on small values, and the measures that are taken with it.
struct SmallRequests {
    load: Load,
    rate: Measure,
    tail: Measure,
    alone: Measure,
}

const SMALL_WRITES: SmallRequests = SmallRequests {
    load: Load::writes(SMALL_IN_FLIGHT),
    rate: Measure::Writes,
    tail: Measure::WriteTail,
    alone: Measure::LoneWrite,
};
const SMALL_READS: SmallRequests = SmallRequests {
    load: Load::reads(SMALL_IN_FLIGHT),
    rate: Measure::Reads,
    tail: Measure::ReadTail,
    alone: Measure::LoneRead,
};

/// One turn of each system.
pub struct Round<'a> {
    /// The measures that the user has asked for.
    wanted: &'a [Measure],
    /// How long each is measured for.
    time: Duration,
    /// What has been measured so far.
    pub figures: BTreeMap<(Measure, Name), f64>,
}

impl<'a> Round<'a> {
    pub fn new(wanted: &'a [Measure], time: Duration) -> Self {
        Round { wanted, time, figures: BTreeMap::new() }
    }

    /// Takes every wanted measure of a system that has just been started. The last one kills a server.
    pub async fn measure(&mut self, name: Name, system: &impl System) -> Result<()> {
        let mut small = Records::new(system, SMALL_KEYS, KIB).await?;
        let epoch = system.epoch().await?;
        self.small_values(name, &small, SMALL_WRITES).await?;
        self.small_values(name, &small, SMALL_READS).await?;

        // etcd is not made for values of this size, and refuses them.
        let wants_large = self.wants(Measure::LargeWrites) || self.wants(Measure::LargeReads);
        let mut large = None;
        if name != Name::Etcd && wants_large {
            let records = Records::new(system, LARGE_KEYS, LARGE_MIB * MIB).await?;
            self.large_values(name, &records).await?;
            large = Some(records);
        }
        self.note(Measure::Memory, name, peak_mib(&system.pids()?)?);

        if name == Name::Ebbstore && self.wants(Measure::TenfoldMemory) {
            small.grow(10 * SMALL_KEYS).await?;
            self.run(&small, Load { write_share: 0.5, ..Load::writes(SMALL_IN_FLIGHT) }).await?;
            if let Some(large) = &mut large {
                large.grow(10 * LARGE_KEYS).await?;
                self.run(large, Load { write_share: 0.5, ..Load::writes(LARGE_IN_FLIGHT) }).await?;
            }
            self.note(Measure::TenfoldMemory, name, peak_mib(&system.pids()?)?);
        }

        let has_failed_over = system.epoch().await? != epoch;
        if name == Name::Ebbstore {
            ensure!(!has_failed_over, "Ebbstore failed over under load");
        }

        if self.wants(Measure::Pause) {
            let pause = self.pause_after_kill(system, &small).await?;
            self.note(Measure::Pause, name, pause);
        }
        Ok(())
    }

    async fn small_values(
        &mut self,
        name: Name,
        records: &Records<'_, impl System>,
        requests: SmallRequests,
    ) -> Result<()> {
        let SmallRequests { load, rate, tail, alone } = requests;
        if self.wants(rate) {
            let pace = self.highest_so_far(rate);
            let at_top_rate = self.run(records, load).await?;
            self.note(rate, name, at_top_rate.per_second());

            // A peer's tail is taken at its own top rate, and Ebbstore's at that of the faster peer.
            if name != Name::Ebbstore {
                self.note(tail, name, at_top_rate.ms_at(0.99));
            } else if pace.is_some() && self.wants(tail) {
                let paced = self.run(records, Load { pace, ..load }).await?;
                self.note(tail, name, paced.ms_at(0.99));
            }
        }
        if self.wants(alone) {
            let one_at_a_time = self.run(records, Load { in_flight: 1, ..load }).await?;
            self.note(alone, name, one_at_a_time.ms_at(0.5));
        }
        Ok(())
    }

    async fn large_values(&mut self, name: Name, records: &Records<'_, impl System>) -> Result<()> {
        let writes = (Load::writes(LARGE_IN_FLIGHT), Measure::LargeWrites);
        let reads = (Load::reads(LARGE_IN_FLIGHT), Measure::LargeReads);
        for (load, measure) in [writes, reads] {
            if self.wants(measure) {
                let timings = self.run(records, load).await?;
                self.note(measure, name, timings.per_second() * LARGE_MIB as f64);
            }
        }
        Ok(())
    }

    /// Kills the leader under a load of writes, and returns the seconds that the longest write took.
    async fn pause_after_kill(&self, system: &impl System, records: &Records<'_, impl System>) -> Result<f64> {
        let fault = async {
            sleep(self.warm_up_time()).await;
            system.kill_leader().await?;
            sleep(self.time).await;
            Ok(())
        };
        let timings = records.run(Load::writes(SMALL_IN_FLIGHT), fault).await?;
        Ok(timings.ms_at(1.0) / 1000.0)
    }

    /// Warms up with a load, and then measures it.
    async fn run(&self, records: &Records<'_, impl System>, load: Load) -> Result<Timings> {
        records.run_for(load, self.warm_up_time()).await?;
        records.run_for(load, self.time).await
    }

    fn warm_up_time(&self) -> Duration {
        self.time / 5
    }

    /// The highest figure for this measure among the systems that have had their turn.
    fn highest_so_far(&self, wanted: Measure) -> Option<f64> {
        let figures = self.figures.iter().filter(|((measure, _), _)| *measure == wanted);
        figures.map(|(_, &figure)| figure).reduce(f64::max)
    }

    fn wants(&self, measure: Measure) -> bool {
        self.wanted.contains(&measure)
    }

    /// Keeps a figure and shows it as progress, if it is wanted.
    fn note(&mut self, measure: Measure, name: Name, figure: f64) {
        if self.wants(measure) {
            eprintln!("{}: {}: {figure:.3}", name.word(), measure.title());
            self.figures.insert((measure, name), figure);
        }
    }
}
