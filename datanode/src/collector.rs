//! Finds the uploads and chunks that are due to be collected, in the partitions that this node leads.
//!
//! What it reads from its own store is only a hint. It acts as any client would, through
//! [`ebbstore::internal::Collector`], so a node that is wrong about leading does no harm.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use ebb_common::objects::{CHUNKS, INTENTS, UploadId};
use ebb_common::{ClusterMap, Intent, Key, Label, NodeId, Stage, Version};
use ebb_disk::DiskError;
use ebb_net::machine::now_ms;
use ebb_net::{Coordinators, MapFollower};
use ebbstore::internal::Collector;
use futures::StreamExt;
use prost::Message;
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use ebb_store::Store;

const TICK: Duration = Duration::from_millis(250);
const PAGE: usize = 1000;
const UPLOADS_AT_ONCE: usize = 4;
/// The usual time between two looks at the intents, unless `collect_after` is short.
const LOOK_GAP: Duration = Duration::from_secs(10);
/// A pass is followed by a rest of this many times what its scan took.
const REST: u32 = 20;
/// What a call takes beyond this is waiting, which earns no rest.
const CALL_WORK: Duration = Duration::from_millis(20);

type Failure = Box<dyn std::error::Error + Send + Sync>;

/// Runs a pass only after the store has changed, or when asked to, so that an idle disk stays idle.
struct Pace {
    batches: Option<u64>,
    rested: Instant,
    again: Option<Instant>,
}

impl Pace {
    fn new() -> Pace {
        Pace { batches: None, rested: Instant::now(), again: None }
    }

    fn begins(&mut self, store: &Store, gap: Duration) -> bool {
        let now = Instant::now();
        let is_wanted = self.batches != Some(store.batches()) || self.again.is_some_and(|again| now >= again);
        let begins = is_wanted && now >= self.rested + gap;
        if begins {
            *self = Pace { batches: Some(store.batches()), rested: now, again: None };
        }
        begins
    }

    fn again_in(&mut self, wait: Duration) {
        let then = Instant::now() + wait;
        self.again = Some(self.again.map_or(then, |again| again.min(then)));
    }

    fn note(&mut self, outcome: Result<(), Failure>) {
        if let Err(error) = outcome {
            tracing::debug!("collecting chunks is put off: {error}");
            self.again_in(Duration::ZERO);
        }
    }
}

struct Sighting {
    id: UploadId,
    version: Version,
    stage: Stage,
    /// Its key's manifest names it.
    is_live: bool,
}

fn sight(store: &Store, key: &Key) -> Result<Option<Sighting>, DiskError> {
    let read = |write: ebb_common::Write| {
        let intent = Intent::decode(write.value?.bytes).ok()?;
        Some((
            UploadId::of_record(&key.name())?,
            write.version,
            intent.stage,
            Key::new(&intent.bucket, &intent.key).ok()?,
        ))
    };
    let Some((id, version, stage, object)) = store.record(key)?.and_then(read) else { return Ok(None) };
    let chunked = store.head(&object)?.and_then(|head| Label::decode(head.label).ok()?.chunked);
    Ok(Some(Sighting { id, version, stage, is_live: chunked.is_some_and(|it| it.upload == id.to_string()) }))
}

struct Node {
    id: NodeId,
    store: Arc<Store>,
    map: watch::Receiver<Arc<ClusterMap>>,
    coordinators: Coordinators,
}

impl Node {
    async fn read_store<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Store) -> Result<T, DiskError> + Send + 'static,
    ) -> Result<T, Failure> {
        let store = self.store.clone();
        Ok(tokio::task::spawn_blocking(move || read(&store).inspect_err(|error| store.note(error))).await??)
    }

    /// Each has connections of its own, so it is made only when there is work.
    fn collector(&self) -> Collector {
        Collector::new(MapFollower::start(self.coordinators.clone(), self.map.borrow().clone()))
    }

    /// The next keys of an internal bucket, in the partitions that this node leads.
    async fn page(&self, bucket: &str, after: &mut Vec<u8>) -> Result<Vec<Key>, Failure> {
        let (map, me, prefix) = (self.map.borrow().clone(), self.id, Key::path_of(bucket, "")?);
        let (from, leads) = (after.clone(), move |token| map.partition_of(token).is_some_and(|it| it.leader == me));
        let listed = self.read_store(move |store| store.list(&prefix, &from, PAGE, leads)).await?;
        *after = listed.last().map(|(key, _)| key.path().to_vec()).unwrap_or_default();
        Ok(listed.into_iter().map(|(key, _)| key).collect())
    }

    /// `unused` says since when each upload has been seen at one version with no manifest that names it.
    async fn look_at_intents(
        &self,
        unused: &mut HashMap<(UploadId, Version), Instant>,
        pace: &mut Pace,
    ) -> Result<(), Failure> {
        let settings = self.map.borrow().settings;
        let (began, before, mut after, mut due) = (Instant::now(), std::mem::take(unused), Vec::new(), Vec::new());
        while let keys = self.page(INTENTS, &mut after).await?
            && !keys.is_empty()
        {
            let look = move |store: &Store| keys.iter().map(|key| sight(store, key)).collect::<Result<Vec<_>, _>>();
            for Sighting { id, version, stage, is_live } in self.read_store(look).await?.into_iter().flatten() {
                let wait = match (stage, is_live) {
                    (Stage::Streaming | Stage::Trimmed, true) => continue,
                    (Stage::Aborted, _) | (Stage::Open | Stage::Closed, true) => Duration::ZERO,
                    (Stage::Open, false) => Duration::from_millis(
                        settings.multipart_expiry_ms.saturating_sub(now_ms().saturating_sub(id.began_ms)),
                    ),
                    (Stage::Streaming | Stage::Closed | Stage::Trimmed, false) => {
                        let since = before.get(&(id, version)).copied().unwrap_or_else(Instant::now);
                        unused.insert((id, version), since);
                        Duration::from_millis(settings.collect_after_ms).saturating_sub(since.elapsed())
                    }
                };
                if wait.is_zero() { due.push((id, version, is_live)) } else { pace.again_in(wait) }
            }
        }
        pace.rested = Instant::now() + began.elapsed() * REST;
        if !due.is_empty() {
            let collector = &self.collector();
            let act = |(id, version, is_live)| async move {
                if is_live { collector.trim(id).await } else { collector.collect(id, version).await }
            };
            let outcomes: Vec<_> =
                futures::stream::iter(due).map(act).buffer_unordered(UPLOADS_AT_ONCE).collect().await;
            outcomes.into_iter().collect::<Result<(), _>>()?;
        }
        Ok(())
    }

    /// For the chunks that arrived after their upload was collected or trimmed.
    async fn look_at_chunks(&self, pace: &mut Pace) -> Result<(), Failure> {
        let (began, mut after, mut collector) = (Instant::now(), Vec::new(), None);
        let (mut outcome, mut waited) = (Ok(()), Duration::ZERO);
        while let keys = self.page(CHUNKS, &mut after).await?
            && !keys.is_empty()
        {
            let names: Vec<String> = keys.iter().map(|key| key.name().into_owned()).collect();
            for names in names.chunk_by(|one, other| UploadId::of_record(one) == UploadId::of_record(other)) {
                let asked = Instant::now();
                match collector.get_or_insert_with(|| self.collector()).delete_strays(names).await {
                    Ok(true) => {}
                    Ok(false) => pace.again_in(Duration::ZERO),
                    Err(error) => outcome = Err(error),
                }
                waited += asked.elapsed().saturating_sub(CALL_WORK);
            }
        }
        pace.rested = Instant::now() + began.elapsed().saturating_sub(waited) * REST;
        Ok(outcome?)
    }
}

pub(crate) async fn collect(
    id: NodeId,
    store: Arc<Store>,
    map: watch::Receiver<Arc<ClusterMap>>,
    coordinators: Coordinators,
) -> Infallible {
    let node = Node { id, store, map, coordinators };
    let grace = || Duration::from_millis(node.map.borrow().settings.collect_after_ms);
    let intents = async {
        let (mut pace, mut unused) = (Pace::new(), HashMap::new());
        loop {
            sleep(TICK).await;
            if pace.begins(&node.store, LOOK_GAP.min(grace() / 8)) {
                let outcome = node.look_at_intents(&mut unused, &mut pace).await;
                pace.note(outcome);
            }
        }
    };
    let chunks = async {
        let mut pace = Pace::new();
        loop {
            sleep(TICK).await;
            if pace.begins(&node.store, grace()) {
                let outcome = node.look_at_chunks(&mut pace).await;
                pace.note(outcome);
            }
        }
    };
    tokio::select! {
        never = intents => never,
        never = chunks => never,
    }
}
