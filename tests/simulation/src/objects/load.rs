//! What the object clients of a random seed do: they upload, overwrite, delete and read, and often fail to finish.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::Bytes;
use ebb_common::Settings;
use ebb_common::change::Action;
use ebb_objects::names::CHUNKS;
use ebb_objects::{Attributes, Bucket, Condition, Error, Multipart};
use ebb_replication::Request;
use futures::TryStreamExt;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::checks::CONTENT;
use super::{Job, OBJECT_BUCKET, ObjectClient, ObjectEvent, Process};
use crate::faults::Nemesis;
use crate::world::Event;
use crate::{Failure, Path, World};

const KEYS: [&str; 2] = ["one", "two"];
/// The chance that a client starts at a step of the run. It gives about a dozen in a run.
const START_CHANCE: f64 = 0.016;
/// The chance that a client dies in the middle of its work.
const DEATH_CHANCE: f64 = 0.15;
/// The chance that a request arrives so late that its sender may have given up on it.
const LATE_CHANCE: f64 = 0.03;
/// The same for the put of a chunk. It is higher, since few late chunks outlast their whole upload.
const LATE_CHUNK_CHANCE: f64 = 0.15;
/// The chance that a shortage of space begins or ends at a step of the run. About half of all runs have one.
const SHORTAGE_CHANCE: f64 = 0.001;
/// The longest that a writer freezes before its commit. Any upload is due for collection well within this.
const LONGEST_FREEZE: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
enum Work {
    Stream(Ending),
    Multipart(Ending),
    Delete,
    Read,
}

/// What a writer does once its bytes are sent.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Ending {
    Commit,
    /// It commits only if the key is still as it was at the start.
    CommitIfUnchanged,
    /// It freezes, and commits just when a collector is at work.
    CommitLate,
    Abort,
    /// It goes away without a word.
    Abandon,
}

/// The endings to draw from. One that is listed several times is drawn more often.
const ENDINGS: [Ending; 8] = [
    Ending::Commit,
    Ending::CommitIfUnchanged,
    Ending::CommitLate,
    Ending::CommitLate,
    Ending::CommitLate,
    Ending::Abort,
    Ending::Abort,
    Ending::Abandon,
];

/// What a client has to tell when it ends.
enum Report {
    Nothing,
    /// The commit of this content failed with an error which promises that nothing was written.
    NotCommitted {
        content: String,
        error: Error,
    },
    /// A read gave other bytes than the object's writer had sent.
    Misread(String),
}

/// The object clients of one run.
pub(crate) struct ObjectLoad {
    /// The settings that the load began with, under which the collectors wait only a second or two.
    settings: Settings,
    rng: SmallRng,
    jobs: Vec<Job<Result<Report, Error>>>,
}

impl ObjectLoad {
    /// Starts the collectors, with waits so short that uploads become due during the run.
    pub fn start(world: &mut World) -> Result<ObjectLoad, Failure> {
        let mut rng = SmallRng::seed_from_u64(world.objects.rng.random());
        let settings = Settings {
            collect_after_ms: rng.random_range(1000..1500),
            multipart_expiry_ms: rng.random_range(1000..2500),
            ..world.map().settings
        };
        world.change(Action::SetSettings(settings))?;
        world.start_collectors();

        let mut delays = SmallRng::seed_from_u64(rng.random());
        world.delay_object_requests(Some(Box::new(move |request| draw_delay(request, &mut delays))));
        Ok(ObjectLoad { rng, settings, jobs: Vec::new() })
    }

    /// Now and then starts a client, or begins or ends a shortage of space.
    pub fn step(&mut self, world: &mut World) {
        if self.rng.random_bool(SHORTAGE_CHANCE) {
            world.set_short_of_space(!world.objects.collectors.is_short_of_space);
        }
        if !self.rng.random_bool(START_CHANCE) {
            return;
        }

        let ending = *ENDINGS.choose(&mut self.rng).unwrap_or(&Ending::Commit);
        let work = match self.rng.random_range(0..10) {
            0..4 => Work::Stream(ending),
            4..7 => Work::Multipart(ending),
            7 => Work::Delete,
            _ => Work::Read,
        };
        let rng = SmallRng::seed_from_u64(self.rng.random());
        let job = world.start_client(|client| run_client(client, work, rng));
        if self.rng.random_bool(DEATH_CHANCE) {
            let lifetime = Duration::from_micros(self.rng.random_range(0..60_000));
            world.schedule(lifetime, Event::Object(ObjectEvent::Kill(job.process)));
        }
        self.jobs.push(job);
    }

    /// Kills the clients that are still at work, and holds up no more requests.
    pub fn stop(&self, world: &mut World) {
        world.delay_object_requests(None);
        for job in &self.jobs {
            world.kill_process(job.process);
        }
    }

    /// Once the cluster has recovered: checks what the clients have reported, that all that is unneeded gets
    /// collected, and that each key then reads back right.
    pub fn check(self, world: &mut World) -> Result<(), Failure> {
        // A restore of the coordinators loses a change that no data node had heard of yet.
        let Settings { collect_after_ms, multipart_expiry_ms, .. } = self.settings;
        let current = world.map().settings;
        if current.collect_after_ms != collect_after_ms {
            world.change(Action::SetSettings(Settings { collect_after_ms, multipart_expiry_ms, ..current }))?;
        }

        world.wait_until_collected()?;
        world.run_until("no bytes count as uncollected", |world| world.uncollected_bytes() == 0)?;
        for job in self.jobs {
            // Under faults, any call may fail.
            if let Some(Ok(report)) = job.take_result() {
                judge(world, report)?;
            }
        }

        for key in KEYS {
            let job = world.start_client(|client| read_patiently(client, key));
            match world.finish(&job)? {
                Ok(report) => judge(world, report)?,
                Err(error) => return Err(Failure::Broken(format!("at rest, the object {key} is unreadable: {error}"))),
            }
        }
        Ok(())
    }
}

fn draw_delay(request: &Request, rng: &mut SmallRng) -> Duration {
    let chance = match request {
        Request::Write(change) if change.value.is_some() && change.key.bucket() == CHUNKS => LATE_CHUNK_CHANCE,
        _ => LATE_CHANCE,
    };
    if !rng.random_bool(chance) {
        return Duration::ZERO;
    }
    Nemesis::AFTERMATH.mul_f64(rng.random_range(0.3..1.0))
}

fn judge(world: &mut World, report: Report) -> Result<(), Failure> {
    match report {
        Report::Nothing => Ok(()),
        Report::Misread(how) => Err(Failure::Broken(how)),
        Report::NotCommitted { content, error } if world.has_committed(&content) => {
            Err(Failure::Broken(format!("the object {content:?} was committed, but its writer was told: {error}")))
        }
        Report::NotCommitted { error, .. } => {
            world.oracle.count(Path::LateCommitRefused, error == Error::Aborted);
            Ok(())
        }
    }
}

async fn run_client(client: ObjectClient, work: Work, mut rng: SmallRng) -> Result<Report, Error> {
    let bucket = client.bucket(OBJECT_BUCKET)?;
    let key = KEYS[rng.random_range(0..KEYS.len())];
    let process = client.cluster().clone();
    match work {
        Work::Stream(ending) => Writer { process, bucket, key, ending, rng }.stream().await,
        Work::Multipart(ending) => Writer { process, bucket, key, ending, rng }.multipart().await,
        Work::Delete => bucket.delete(key).await.map(|()| Report::Nothing),
        Work::Read => read(&bucket, key).await,
    }
}

async fn read(bucket: &Bucket<Process>, key: &str) -> Result<Report, Error> {
    let Some(object) = bucket.open(key).await? else { return Ok(Report::Nothing) };
    let pieces: Vec<Bytes> = object.read(..).try_collect().await?;
    let read = String::from_utf8_lossy(&pieces.concat()).into_owned();
    let written = object.stat().attributes.get(CONTENT);
    if written != Some(&read) {
        return Ok(Report::Misread(format!("the object {key} reads as {read:?}, and was written as {written:?}")));
    }
    Ok(Report::Nothing)
}

async fn read_patiently(client: ObjectClient, key: &str) -> Result<Report, Error> {
    let bucket = client.bucket(OBJECT_BUCKET)?;
    loop {
        match read(&bucket, key).await {
            Err(Error::Unavailable(_)) => {}
            outcome => return outcome,
        }
    }
}

/// A client that writes one object.
struct Writer {
    process: Process,
    bucket: Bucket<Process>,
    key: &'static str,
    ending: Ending,
    rng: SmallRng,
}

impl Writer {
    async fn stream(mut self) -> Result<Report, Error> {
        let condition = self.condition().await?;
        // From two chunks to four, which is more than are under way at once.
        let content = self.random_text(7..=14);
        let upload = self.bucket.upload(self.key, content.as_bytes()).await?;
        match self.ending {
            Ending::Abandon => return Ok(Report::Nothing),
            Ending::Abort => {
                upload.abort().await;
                return Ok(Report::Nothing);
            }
            Ending::CommitLate => self.process.freeze_until_a_collector_acts(LONGEST_FREEZE).await,
            Ending::Commit | Ending::CommitIfUnchanged => {}
        }
        let outcome = upload.with_attributes(attributes(&content)).commit(condition).await;
        Ok(report_commit(content, outcome.err()))
    }

    async fn multipart(mut self) -> Result<Report, Error> {
        let condition = self.condition().await?;
        let id = Multipart::create(&self.bucket, self.key, Attributes::new()).await?;
        let upload = Multipart::find(&self.bucket, self.key, id).await?;

        // The second of these either replaces the first part, or is left out of the object.
        let mut texts = BTreeMap::new();
        for number in [1, self.rng.random_range(1..=2), 3] {
            let text = self.random_text(4..=5);
            let part = upload.send_part(text.as_bytes()).await?;
            upload.add_part(number, part, Attributes::new()).await?;
            texts.insert(number, text);
        }
        let content = format!("{}{}", texts[&1], texts[&3]);
        let parts: Option<Vec<_>> = upload.parts(vec![1, 3]).await?.into_iter().collect();
        let parts = parts.ok_or(Error::Aborted)?;

        match self.ending {
            Ending::Abandon => return Ok(Report::Nothing),
            Ending::Abort => return upload.abort().await.map(|()| Report::Nothing),
            Ending::CommitLate => self.process.freeze_until_a_collector_acts(LONGEST_FREEZE).await,
            Ending::Commit | Ending::CommitIfUnchanged => {}
        }
        let outcome = upload.complete(parts, "etag".to_owned(), attributes(&content), condition).await;
        Ok(report_commit(content, outcome.err()))
    }

    async fn condition(&self) -> Result<Option<Condition>, Error> {
        if self.ending != Ending::CommitIfUnchanged {
            return Ok(None);
        }
        match self.bucket.stat(self.key).await? {
            Some(stat) => Ok(Some(Condition::Version(stat.version))),
            None => Ok(Some(Condition::Absent)),
        }
    }

    fn random_text(&mut self, lengths: RangeInclusive<usize>) -> String {
        let length = self.rng.random_range(lengths);
        (0..length).map(|_| self.rng.random_range('a'..='z')).collect()
    }
}

fn attributes(content: &str) -> Attributes {
    Attributes::from([(CONTENT.to_owned(), content.to_owned())])
}

fn report_commit(content: String, error: Option<Error>) -> Report {
    match error {
        None | Some(Error::OutcomeUnknown(_)) => Report::Nothing,
        Some(error) => Report::NotCommitted { content, error },
    }
}
