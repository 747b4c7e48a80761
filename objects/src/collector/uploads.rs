//! Follows the uploads that may be garbage: feeds the agenda with notices, and takes the steps that it picks.

use std::convert::Infallible;
use std::pin::pin;

use ebb_common::Key;
use futures::StreamExt;
use futures::future::{Either, select};
use futures::stream::FuturesUnordered;

use super::agenda::{Agenda, Job, NoRoom, Readings};
use super::backstop::Backstop;
use super::case::{Outcome, Step};
use super::deletion::{close, collect, look, measure, trim};
use super::notices::{Cause, Queue, UploadNotice};
use super::{Connection, DataNode, Failure, TICK, grace};
use crate::names::INTENTS;
use crate::{Client, Cluster, Intent, Label, Stage, UploadId};

pub(super) async fn watch<N: DataNode>(node: &N, queue: &Queue<UploadNotice>) -> Infallible {
    let backstop = Backstop::new(node, INTENTS, queue);
    let (never, _) = futures::join!(follow(node, &backstop), backstop.run(|intent| examine(node, intent)));
    never
}

async fn follow<N: DataNode>(node: &N, backstop: &Backstop<'_, N, UploadNotice>) -> Infallible {
    let mut agenda = Agenda::default();
    let mut connection = Connection::new();
    let mut under_way = FuturesUnordered::new();
    loop {
        let at_tick = readings(node);
        for notice in backstop.take_notices(&at_tick.map, |notice| notice.id.token) {
            if let Err(NoRoom) = agenda.notice(notice) {
                backstop.owe_everything();
            }
        }
        agenda.plan(node.id(), &at_tick);
        backstop.set_paused(agenda.is_crowded());
        node.set_uncollected_bytes(agenda.uncollected_bytes());
        connection.close_if_idle(at_tick.now);

        // Until the next tick, each job that ends makes room for another.
        let mut tick = pin!(node.sleep(TICK));
        loop {
            while let Some(job) = agenda.begin_next() {
                under_way.push(perform(connection.client(node), job));
            }
            match select(&mut tick, under_way.next()).await {
                Either::Left(_) => break,
                Either::Right((Some((job, outcome)), _)) => agenda.finish(job, outcome, &readings(node)),
                Either::Right((None, _)) => break tick.await,
            }
        }
    }
}

fn readings(node: &impl DataNode) -> Readings {
    Readings { now: node.now(), wall_ms: node.wall_ms(), map: node.map(), grace: grace(node) }
}

async fn perform<C: Cluster>(client: Client<C>, job: Job) -> (Job, Outcome) {
    let Job { id, step } = job;
    let outcome = match step {
        Step::Look => look(&client, id).await.map(Outcome::Found),
        Step::Measure => measure(&client, id).await.map(|bytes| Outcome::Measured { bytes }),
        Step::Close(version) => close(&client, id, version).await.map(|()| Outcome::Acted),
        Step::Trim => trim(&client, id).await.map(|()| Outcome::Acted),
        Step::Collect(version) => collect(&client, id, version).await.map(|()| Outcome::Acted),
    };
    let outcome = outcome.inspect_err(|error| tracing::debug!(upload = %id, ?step, "collecting is put off: {error}"));
    (job, outcome.unwrap_or(Outcome::Failed))
}

/// Gives a notice for an intent in the node's store, unless the store shows that all its chunks are in use. Where the
/// store cannot be read, the look that follows asks the other copies too.
async fn examine(node: &impl DataNode, intent: Key) -> Option<UploadNotice> {
    let id = UploadId::of_record(&intent.name())?;
    match is_in_use(node, id, intent).await {
        Ok(true) => return None,
        Ok(false) => {}
        Err(failure) => tracing::debug!(upload = %id, "this node's copy of an upload is unreadable: {failure}"),
    }
    Some(UploadNotice { id, cause: Cause::Found })
}

async fn is_in_use(node: &impl DataNode, id: UploadId, intent: Key) -> Result<bool, Failure> {
    let Some(value) = node.read_record(intent).await?.and_then(|write| write.value) else { return Ok(false) };
    let intent = Intent::decode(value.bytes)?;
    if !matches!(intent.stage, Stage::Streaming | Stage::Trimmed) {
        return Ok(false);
    }
    let label = node.read_label(Key::new(&intent.bucket, &intent.key)?).await?;
    Ok(Label::read(label).names(id))
}
