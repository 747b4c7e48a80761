//! Gets the answer to a read from one of its partition's readers. See "Slow readers" in `docs/client.md`.
//!
//! The first reader is drawn at random. The next is asked when a try has failed, or when it takes long. A slow try is
//! not given up, since the other readers' disks may be just as slow, and the first answer counts.

use std::sync::Arc;
use std::time::Duration;

use ebb_common::{ClusterMap, NodeId, Partition, RequestId, Token};
use ebb_objects::Error;
use ebb_objects::cluster::Call;
use ebb_proto::v1::Request;
use ebb_proto::v1::response::Outcome;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, sleep_until};
use tracing::debug;

use crate::Router;
use crate::routing::{Verdict, no_node};
use crate::tries::{Setback, Tries, readers_in_order};

/// A try that has taken this long is hedged, if the client has a hedge to spare.
const HEDGE_AFTER: Duration = Duration::from_millis(50);
/// A try that has taken this long is hedged in any case.
const PATIENCE: Duration = Duration::from_secs(1);
/// A node counts as slow if another has answered this many times faster.
const MUCH_FASTER: u32 = 4;

/// A try that has had no answer yet.
struct Open {
    node: NodeId,
    began: Instant,
}

/// The next try of a read.
#[derive(Clone, Copy)]
enum Next {
    /// It follows a failed one, at this time.
    Retry(Instant),
    /// It may be sent beside the open ones, from this time on.
    Hedge(Instant),
    /// The call has no time left for one.
    Nothing,
}

/// One read, from its first try to its answer.
struct Reading<'a> {
    router: &'a Router,
    call: Call,
    token: Token,
    tries: Tries,
    /// The open tries, oldest first. A node has one at most.
    open: Vec<Open>,
    /// The node of each try that has failed.
    failed_at: Vec<NodeId>,
}

impl Router {
    pub(crate) async fn read_from_readers(
        &self,
        call: Call,
        token: Token,
        request: &Request,
        tries: Tries,
    ) -> Result<Outcome, Error> {
        self.hedging.count_read();
        let mut reading = Reading { router: self, call, token, tries, open: Vec::new(), failed_at: Vec::new() };
        let mut verdicts = FuturesUnordered::new();

        let map = self.nodes.map();
        let first = reading.first_reader(&map).ok_or_else(no_node)?;
        let mut next = reading.open(first);
        verdicts.push(self.try_reader(map, first, request, tries));

        loop {
            tokio::select! {
                biased;
                Some((node, verdict)) = verdicts.next() => match verdict {
                    Verdict::Done(outcome) => {
                        reading.note_answer(node);
                        return outcome;
                    }
                    Verdict::Retry(setback) => next = reading.note_failure(node, setback)?,
                },
                () = next.wait() => {
                    let map = self.nodes.map();
                    match reading.next_reader(&map, next) {
                        Some(node) => {
                            reading.log_move(&map, node);
                            next = reading.open(node);
                            verdicts.push(self.try_reader(map, node, request, reading.tries));
                        }
                        None if reading.open.is_empty() => return Err(no_node()),
                        None => next = reading.keep_waiting(&map),
                    }
                }
            }
        }
    }

    async fn try_reader(&self, map: Arc<ClusterMap>, id: NodeId, request: &Request, tries: Tries) -> (NodeId, Verdict) {
        let Some(node) = map.node(id) else { return (id, Verdict::Done(Err(no_node()))) };
        let verdict = self.try_once(&map, node, request, &tries).await;
        if let Verdict::Retry(setback) = &verdict {
            let request = RequestId(request.request_id);
            debug!(%request, node = node.name, reason = %setback, "the try has failed");
        }
        (id, verdict)
    }
}

impl Next {
    async fn wait(self) {
        match self {
            Next::Retry(time) | Next::Hedge(time) => sleep_until(time).await,
            Next::Nothing => std::future::pending().await,
        }
    }
}

impl Reading<'_> {
    /// Draws a reader, and draws again among the others if that one has lately been slow.
    fn first_reader(&self, map: &ClusterMap) -> Option<NodeId> {
        let partition = map.partition_of(self.token)?;
        let is_slow = |reader| self.router.hedging.is_slow(partition.reader_for(reader), self.tries.began);

        let mut drawn = self.router.draw_reader(map, partition, self.call).unwrap_or(partition.leader);
        if is_slow(drawn) {
            let read = partition.read.iter().copied().filter(|&reader| !is_slow(reader)).collect();
            let prompt = Partition { read, ..partition.clone() };
            drawn = self.router.draw_reader(map, &prompt, self.call).unwrap_or(drawn);
        }
        Some(partition.reader_for(drawn))
    }

    /// The reader for the try that is due. There is none if all have an open try, or if a hedge is not allowed.
    fn next_reader(&self, map: &ClusterMap, next: Next) -> Option<NodeId> {
        let now = Instant::now();
        let hedging = &self.router.hedging;
        let mut readers = readers_in_order(map, map.partition_of(self.token)?);
        readers.retain(|&id| self.open.iter().all(|open| open.node != id));
        let failures = |id: NodeId| self.failed_at.iter().filter(|&&node| node == id).count();
        let reader = readers.into_iter().min_by_key(|&id| (failures(id), hedging.is_slow(id, now)))?;

        if matches!(next, Next::Retry(_)) {
            return Some(reader);
        }
        let has_waited_long = self.open.iter().all(|open| now >= open.began + PATIENCE);
        // A slow node gets no new reads, so those that leave it are few.
        let leaves_slow_nodes =
            !hedging.is_slow(reader, now) && self.open.iter().all(|open| hedging.is_slow(open.node, now));
        (has_waited_long || leaves_slow_nodes || hedging.take_hedge()).then_some(reader)
    }

    fn log_move(&self, map: &ClusterMap, to: NodeId) {
        if !self.open.is_empty() {
            debug!(request = %self.call.request, node = %map.name(to), "asking another node as well");
        } else if self.failed_at.last() != Some(&to) {
            let node = map.name(to);
            debug!(request = %self.call.request, %node, epoch = %map.epoch, "failing over to another node");
        }
    }

    fn open(&mut self, node: NodeId) -> Next {
        let began = Instant::now();
        self.open.push(Open { node, began });
        Next::Hedge(began + HEDGE_AFTER)
    }

    fn close(&mut self, node: NodeId) -> Option<Open> {
        let index = self.open.iter().position(|open| open.node == node)?;
        Some(self.open.remove(index))
    }

    /// Puts the next hedge off. The silent readers may have been replaced in a map that this client has not seen.
    fn keep_waiting(&self, map: &ClusterMap) -> Next {
        let waited = self.tries.began.elapsed();
        self.router.nodes.ask_around(map, &self.tries, self.tries.began);
        Next::Hedge(Instant::now() + (waited / 2).clamp(HEDGE_AFTER, PATIENCE))
    }

    /// Has the nodes avoided that `node` has overtaken by far.
    fn note_answer(&mut self, node: NodeId) {
        let Some(answered) = self.close(node) else { return };
        for open in &self.open {
            if open.began.elapsed() >= MUCH_FASTER * answered.began.elapsed() {
                self.router.hedging.note_slow(open.node, Instant::now());
            }
        }
    }

    /// Fails if there is neither an open try nor time for another.
    fn note_failure(&mut self, node: NodeId, setback: Setback) -> Result<Next, Error> {
        let now = Instant::now();
        self.close(node);
        self.failed_at.push(node);
        match self.tries.note_failure(&setback, now) {
            Some(pause) => Ok(Next::Retry(now + pause)),
            None if self.open.is_empty() => Err(setback.into_error()),
            None => Ok(Next::Nothing),
        }
    }
}
