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
const MANY: usize = 64;
const FEW: usize = 16;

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

pub struct Round<'a> {
    wanted: &'a [Measure],
    time: Duration,
    pub figures: BTreeMap<(Measure, Name), f64>,
}

impl<'a> Round<'a> {
    pub fn new(wanted: &'a [Measure], time: Duration) -> Self {
        Round { wanted, time, figures: BTreeMap::new() }
    }

    pub async fn measure(&mut self, name: Name, system: &impl System) -> Result<()> {
        let mut small = Records::new(system, SMALL_KEYS, KIB).await?;
        let epoch = system.epoch().await?;
        self.small_values(name, &small).await?;
        // etcd is not made for values of this size, and refuses them.
        let wants_large = self.wants(Measure::LargeWrites) || self.wants(Measure::LargeReads);
        let mut large = None;
        if name != Name::Etcd && wants_large {
            self.large_values(name, large.insert(Records::new(system, LARGE_KEYS, LARGE_MIB * MIB).await?)).await?;
        }
        self.note(Measure::Memory, name, peak_mib(&system.pids()?)?);

        if name == Name::Ebbstore && self.wants(Measure::TenfoldMemory) {
            small.grow(10 * SMALL_KEYS).await?;
            self.run(&small, Load { write_share: 0.5, ..Load::writes(MANY) }).await?;
            if let Some(large) = &mut large {
                large.grow(10 * LARGE_KEYS).await?;
                self.run(large, Load { write_share: 0.5, ..Load::writes(FEW) }).await?;
            }
            self.note(Measure::TenfoldMemory, name, peak_mib(&system.pids()?)?);
        }
        let has_failed_over = system.epoch().await? != epoch;
        ensure!(!has_failed_over || name != Name::Ebbstore, "Ebbstore failed over under load");

        if self.wants(Measure::Pause) {
            let fault = async {
                sleep(self.time / 5).await;
                system.kill_leader().await?;
                sleep(self.time).await;
                Ok(())
            };
            let longest = small.run(Load::writes(MANY), fault).await?.ms_at(1.0);
            self.note(Measure::Pause, name, longest / 1000.0);
        }
        Ok(())
    }

    async fn small_values(&mut self, name: Name, records: &Records<'_, impl System>) -> Result<()> {
        let kinds = [
            (Load::writes(MANY), Measure::Writes, Measure::WriteTail, Measure::LoneWrite),
            (Load::reads(MANY), Measure::Reads, Measure::ReadTail, Measure::LoneRead),
        ];
        for (load, rate, tail, lone) in kinds {
            if self.wants(rate) {
                let peers = self.figures.iter().filter(|((measure, _), _)| *measure == rate);
                let pace = peers.map(|(_, &rate)| rate).reduce(f64::max);
                let top = self.run(records, load).await?;
                self.note(rate, name, top.per_second());
                if name != Name::Ebbstore {
                    self.note(tail, name, top.ms_at(0.99));
                } else if pace.is_some() && self.wants(tail) {
                    self.note(tail, name, self.run(records, Load { pace, ..load }).await?.ms_at(0.99));
                }
            }
            if self.wants(lone) {
                self.note(lone, name, self.run(records, Load { in_flight: 1, ..load }).await?.ms_at(0.5));
            }
        }
        Ok(())
    }

    async fn large_values(&mut self, name: Name, records: &Records<'_, impl System>) -> Result<()> {
        for (load, measure) in [(Load::writes(FEW), Measure::LargeWrites), (Load::reads(FEW), Measure::LargeReads)] {
            if self.wants(measure) {
                self.note(measure, name, self.run(records, load).await?.per_second() * LARGE_MIB as f64);
            }
        }
        Ok(())
    }

    async fn run(&self, records: &Records<'_, impl System>, load: Load) -> Result<Timings> {
        records.run_for(load, self.time / 5).await?;
        records.run_for(load, self.time).await
    }

    fn wants(&self, measure: Measure) -> bool {
        self.wanted.contains(&measure)
    }

    fn note(&mut self, measure: Measure, name: Name, figure: f64) {
        if self.wants(measure) {
            eprintln!("{}: {}: {figure:.3}", name.word(), measure.title());
            self.figures.insert((measure, name), figure);
        }
    }
}
