//! Three nodes with a perfect network and instant disks, for what the simulation does not look at: the log's lines,
//! and messages that no correct peer sends.

use std::collections::VecDeque;
use std::fmt::{Debug, Write as _};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use ebb_common::peer_message::Body;
use ebb_common::replication::Step;
use ebb_common::{
    Ack, Append, ClusterMap, Epoch, Key, Layout, NodeId, Partition, PeerMessage, Replication, RequestId, Time, Value,
    Version, Write,
};
use ebb_replication::{
    Answer, Change, Condition, DiskBatch, DiskDone, Effects, Input, LEASE_PERIOD, Node, Recovered, Refusal, ReplyId,
    Request,
};
use tracing::field::Field;
use tracing::span::{Attributes, Id, Record};
use tracing::{Event, Metadata, Subscriber};

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

const IDS: [NodeId; 3] = [NodeId(1), NodeId(2), NodeId(3)];
const VALUE: &str = "a value that no log may show";

struct Cluster {
    nodes: Vec<Node>,
    now: Time,
    key: Key,
    /// The partition of `key`.
    partition: Partition,
}

impl Cluster {
    /// Forms a cluster, and runs it until its generations have started.
    fn start() -> Outcome<Cluster> {
        let member = |id: NodeId| ebb_common::Node {
            id,
            name: format!("n{id}"),
            address: format!("a:{id}"),
            capacity: 1,
            ..Default::default()
        };
        let map = Arc::new(ClusterMap::form(IDS.map(member).to_vec(), 3, Layout::EqualWork, &[])?);
        let key = Key::new("bucket", "key")?;
        let partition = map.partition_of(key.token()).ok_or("the key has no partition")?.clone();

        let now = Time::default();
        let nodes = IDS.iter().map(|&id| Node::new(id, id.0, Recovered::default(), now)).collect();
        let mut cluster = Cluster { nodes, now, key, partition };
        for _ in 0..200 {
            cluster.now = cluster.now + Duration::from_millis(10);
            for id in IDS {
                cluster.give(id, Input::Map(map.clone()));
            }
        }
        Ok(cluster)
    }

    /// Gives a node an input, and carries out all that follows from it. Returns the answers to clients.
    fn give(&mut self, id: NodeId, input: Input) -> Vec<Answer> {
        let mut answers = Vec::new();
        let mut inputs = VecDeque::from([(id, input)]);
        while let Some((id, input)) = inputs.pop_front() {
            let effects = self.step(id, input);
            answers.extend(effects.answers.into_iter().map(|(_, answer)| answer));
            for (to, message) in effects.messages {
                inputs.push_back((to, Input::Peer(id, message)));
            }
            if let Ok(done) = done(effects.disk) {
                inputs.push_back((id, done));
            }
        }
        answers
    }

    /// Gives a node an input, and carries out nothing of what follows from it.
    fn step(&mut self, id: NodeId, input: Input) -> Effects {
        let node = &mut self.nodes[id.0 as usize - 1];
        node.handle(input, self.now);
        node.flush(self.now)
    }

    fn put(&mut self, on: NodeId, request: RequestId) -> Outcome<Vec<Answer>> {
        let value = Some(Value::new(VALUE.into())?);
        let change = Change { key: self.key.clone(), value, condition: Condition::Always, guard: None };
        Ok(self.give(on, Input::Request(ReplyId(1), request, Request::Write(change))))
    }

    /// Delivers a message of the partition's generation, as if `from` had sent it.
    fn deliver(&mut self, from: NodeId, to: NodeId, step: Step) {
        let generation = self.partition.generation;
        let body =
            Body::Replication(Replication { partition: self.partition.range.start, generation, step: Some(step) });
        self.give(to, Input::Peer(from, PeerMessage { epoch: generation, body: Some(body) }));
    }

    fn a_follower(&self) -> NodeId {
        if self.partition.leader == IDS[0] { IDS[1] } else { IDS[0] }
    }

    fn version(&self, sequence: u64) -> Version {
        Version { generation: self.partition.generation, sequence }
    }
}

/// The disk's word that it has done the batch. It fails if there is no batch.
fn done(batch: Option<DiskBatch>) -> Outcome<Input> {
    let batch = batch.ok_or("nothing was written")?;
    Ok(Input::Disk(DiskDone { ticket: batch.ticket, synced: batch.sync, results: Vec::new() }))
}

/// Keeps each event as a line of `name=value` pairs.
#[derive(Clone, Default)]
struct Lines(Arc<Mutex<Vec<String>>>);

impl Lines {
    fn containing(&self, text: &str) -> Vec<String> {
        let lines = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        lines.iter().filter(|line| line.contains(text)).cloned().collect()
    }
}

impl Subscriber for Lines {
    fn event(&self, event: &Event<'_>) {
        let mut line = String::new();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            write!(line, "{field}={value:?} ").ok();
        });
        self.0.lock().unwrap_or_else(PoisonError::into_inner).push(line);
    }

    fn enabled(&self, _: &Metadata<'_>) -> bool {
        true
    }

    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }

    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

#[test]
fn a_request_can_be_followed_through_the_log_by_its_id() -> Outcome {
    let lines = Lines::default();
    tracing::subscriber::set_global_default(lines.clone()).map_err(|error| error.to_string())?;
    let mut cluster = Cluster::start()?;
    let assert_story = |request: RequestId, expected: &[&str]| {
        let story = lines.containing(&format!("request={request}"));
        assert_eq!(story.len(), expected.len(), "{story:#?}");
        assert!(story.iter().zip(expected).all(|(line, text)| line.contains(text)), "{story:#?}");
    };

    let written = RequestId(0xa1);
    cluster.put(cluster.partition.leader, written)?;
    assert_story(
        written,
        &["write arrived", "write logged", "write logged", "write logged", "write committed", "request answered"],
    );

    let refused = RequestId(0xa2);
    cluster.put(cluster.a_follower(), refused)?;
    assert_story(refused, &["write arrived", "reason=NotLeader"]);

    assert!(lines.containing(VALUE).is_empty());
    Ok(())
}

#[test]
fn a_follower_takes_an_append_without_request_ids() -> Outcome {
    let mut cluster = Cluster::start()?;
    let write = Write { key: cluster.key.clone(), version: cluster.version(1), value: None };
    let append = Append { writes: vec![write], ..Append::default() };
    let message = Replication {
        partition: cluster.partition.range.start,
        generation: cluster.partition.generation,
        step: Some(Step::Append(append)),
    };
    let message = PeerMessage { epoch: cluster.partition.generation, body: Some(Body::Replication(message)) };

    let index = cluster.a_follower().0 as usize - 1;
    let follower = &mut cluster.nodes[index];
    follower.handle(Input::Peer(cluster.partition.leader, message), cluster.now);
    let batch = follower.flush(cluster.now).disk.ok_or("nothing was written")?;
    assert!(matches!(batch.operations[..], [ebb_replication::Operation::Log(_)]));
    Ok(())
}

#[test]
fn malformed_messages_are_dropped_and_the_partition_goes_on() -> Outcome {
    let mut cluster = Cluster::start()?;
    let leader = cluster.partition.leader;
    let follower = cluster.a_follower();

    let write = Write { key: cluster.key.clone(), version: cluster.version(1), value: None };
    let same_version_twice = Append { writes: vec![write.clone(), write], ..Append::default() };
    cluster.deliver(leader, follower, Step::Append(same_version_twice));

    let settled_beyond_last = Ack { last: Version::ZERO, settled: cluster.version(9), complete: true };
    cluster.deliver(follower, leader, Step::Ack(settled_beyond_last));

    assert_eq!(cluster.put(leader, RequestId(0xb1))?, [Answer::Written(cluster.version(1))]);
    Ok(())
}

#[test]
fn a_listing_of_a_share_waits_for_a_committed_write_to_reach_the_store_and_gets_one_answer() -> Outcome {
    let mut cluster = Cluster::start()?;
    let lister = cluster.partition.lister();
    let epoch = cluster.partition.generation;
    let listing = || Input::Request(ReplyId(2), RequestId(0xc1), Request::ScanShare(epoch));
    assert_eq!(cluster.give(lister, listing()), [Answer::Readable(epoch)]);

    // The lister leads the partition, so it knows that nobody has seen a write which it has only logged.
    assert_eq!(lister, cluster.partition.leader);
    let change = Change { key: cluster.key.clone(), value: None, condition: Condition::Always, guard: None };
    let logged = cluster.step(lister, Input::Request(ReplyId(1), RequestId(0xc2), Request::Write(change)));
    cluster.step(lister, done(logged.disk)?);
    assert_eq!(cluster.give(lister, listing()), [Answer::Readable(epoch)]);

    // The last acknowledgement commits the write, and the batch that settles it is held back.
    let mut committed = Effects::default();
    for (follower, append) in logged.messages {
        let batch = cluster.step(follower, Input::Peer(lister, append)).disk;
        for (_, ack) in cluster.step(follower, done(batch)?).messages {
            committed = cluster.step(lister, Input::Peer(follower, ack));
        }
    }
    assert_eq!(committed.answers, [(ReplyId(1), Answer::Written(cluster.version(1)))]);
    assert_eq!(cluster.give(lister, listing()), []);
    assert_eq!(cluster.give(lister, done(committed.disk)?), [Answer::Readable(epoch)]);
    Ok(())
}

#[test]
fn a_listing_of_a_share_needs_the_nodes_own_map_and_its_leases() -> Outcome {
    let mut cluster = Cluster::start()?;
    let lister = cluster.partition.lister();
    let epoch = cluster.partition.generation;
    let listing = |epoch| Input::Request(ReplyId(1), RequestId(0xd1), Request::ScanShare(epoch));
    assert!(matches!(cluster.give(lister, listing(Epoch(epoch.0 + 1)))[..], [Answer::Refused(_)]));
    assert_eq!(cluster.give(lister, listing(epoch)), [Answer::Readable(epoch)]);

    // The node hears nothing more from its peers, though nothing happens to any of its replicas.
    let later = cluster.now + LEASE_PERIOD;
    let node = &mut cluster.nodes[lister.0 as usize - 1];
    node.handle(listing(epoch), later);
    assert!(node.flush(later).answers.is_empty());
    let answers = node.flush(later + Duration::from_secs(600)).answers;
    assert!(matches!(answers[..], [(_, Answer::Refused(Refusal::NoLease(_)))]), "{answers:?}");
    Ok(())
}
