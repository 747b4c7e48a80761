//! A data node's machine: its clock, its disk, and the process that can crash or freeze.

use std::sync::Arc;
use std::time::Duration;

use ebb_common::peer_message::Body;
use ebb_common::{
    ClusterMap, DirtyAnswer, Epoch, Key, NodeClass, NodeId, PeerMessage, RequestId, Time, Token, Welcome,
};
use ebb_messages::v1::operate_request::Operation as Order;
use ebb_replication::{DiskBatch, Effects, HandOverStatus, Input, Node, ReplyId, Request};
use rand::RngExt;

use crate::disk::{Disk, Image};
use crate::network::Party;
use crate::objects::ProcessId;
use crate::oracle::Failure;
use crate::world::Event;
use crate::{World, identity};

/// How much a clock may run fast or slow. Two clocks then differ in rate by just under the 10% that leases allow for.
const DRIFT: f64 = 0.047;
/// The chance that a node takes an input without a flush. The real driver takes all that is queued before it flushes.
const GATHER_CHANCE: f64 = 0.2;
/// How soon the flush then comes at the latest.
const GATHER_TIME: Duration = Duration::from_micros(500);
/// A disk with more batches queued than this gets through them in one go, like the real one.
const BACKLOG: usize = 4;

#[derive(Default)]
pub(crate) struct Host {
    /// The node's state machine, while the node runs.
    pub process: Option<Node>,
    /// The node's collector, while the node runs, and if nodes have collectors in this run.
    pub collector: Option<ProcessId>,
    pub disk: Disk,
    /// How many batches have changed the disk. The collector tells by this that the disk is awake.
    pub disk_writes: u64,
    /// Goes up at each crash. An event that was meant for an earlier run of the process is void.
    pub run: u64,
    /// The mark that the disk had when the process last started.
    pub found_mark: u64,
    /// The class that the node has in the first map that has it.
    pub class: NodeClass,
    /// The process handles no event before this time.
    pub frozen_until: Time,
    booted_at: Time,
    /// The speed of its clock, where 1 is true. It is drawn at each boot.
    clock_rate: f64,
    /// The longest that a batch takes, if a fault has slowed the disk.
    slow_disk: Duration,
    /// What each sync takes on top of that.
    sync_time: Duration,
    /// How many of the queued batches share the sync that has been waited for last.
    sharing_a_sync: usize,
    /// The disk has spun down, and its next batch waits this long for it.
    spin_up_time: Duration,
    /// When the state machine is to be flushed if no input comes. An earlier tick is void.
    next_tick: Time,
}

pub(crate) enum HostEvent {
    Peer(NodeId, PeerMessage),
    Map(Arc<ClusterMap>),
    Request(ReplyId, Request),
    Promote(Key),
    DirtyAnswer(DirtyAnswer),
    Welcome {
        run: u64,
        welcome: Welcome,
    },
    DirtyNoted {
        run: u64,
        committed: bool,
    },
    /// The disk finishes its oldest batch.
    DiskWork {
        run: u64,
    },
    Tick,
}

impl Host {
    /// Reads the machine's clock. It starts over at each boot, and runs on while the process is frozen.
    pub fn clock(&self, now: Time) -> Time {
        Time::from_origin(now.since(self.booted_at).mul_f64(self.clock_rate))
    }

    /// How long the oldest queued batch waits for the disk to spin up and to sync.
    fn wait_before_next_batch(&mut self) -> Duration {
        let mut wait = std::mem::take(&mut self.spin_up_time);
        if self.sharing_a_sync == 0 && self.disk.queue.front().is_some_and(|batch| batch.sync) {
            self.sharing_a_sync = self.disk.queue.len();
            wait += self.sync_time;
        }
        self.sharing_a_sync = self.sharing_a_sync.saturating_sub(1);
        wait
    }
}

impl World {
    pub(crate) fn host(&self, id: NodeId) -> &Host {
        &self.hosts[id.0 as usize - 1]
    }

    pub(crate) fn host_mut(&mut self, id: NodeId) -> &mut Host {
        &mut self.hosts[id.0 as usize - 1]
    }

    /// What a read of the node's disk sees, whether or not it is synced.
    pub fn disk(&self, id: NodeId) -> &Image {
        &self.host(id).disk.visible
    }

    pub fn is_running(&self, id: NodeId) -> bool {
        self.host(id).process.is_some()
    }

    /// Starts a node from what its disk has. Does nothing to a node that runs.
    pub fn boot(&mut self, id: NodeId) {
        if self.is_running(id) {
            return;
        }
        let now = self.now;
        let boot_id = self.rng.random();
        let drift = DRIFT * f64::from(self.rng.random_range(-1..=1));

        let host = self.host_mut(id);
        host.found_mark = host.disk.durable.mark;
        host.booted_at = now;
        host.frozen_until = now;
        host.next_tick = now;
        host.clock_rate = 1.0 + drift;
        host.process = Some(Node::new(id, boot_id, host.disk.visible.recover(), host.clock(now)));
        self.schedule(Duration::ZERO, Event::Host(id, HostEvent::Tick));
        self.start_collector(id);
    }

    /// Cuts the power, so some or all of what was not synced is lost.
    pub fn crash(&mut self, id: NodeId) {
        // Half of all crashes keep nothing.
        let kept_share = self.rng.random_range(-1.0..1.0_f64).max(0.0);
        let host = self.host_mut(id);
        host.process = None;
        host.run += 1;
        host.sharing_a_sync = 0;
        host.disk.crash(kept_share);
        if let Some(collector) = host.collector.take() {
            self.kill_process(collector);
        }
    }

    /// Sets the longest that a batch takes from now on.
    pub fn slow_down_disk(&mut self, id: NodeId, longest: Duration) {
        self.host_mut(id).slow_disk = longest;
    }

    /// Sets what each sync takes from now on. The batches that wait together share one.
    pub fn slow_down_syncs(&mut self, id: NodeId, each: Duration) {
        self.host_mut(id).sync_time = each;
    }

    /// Has the disk take this long over the next batch that it begins.
    pub fn spin_down_disk(&mut self, id: NodeId, spin_up_time: Duration) {
        self.host_mut(id).spin_up_time = spin_up_time;
    }

    /// Adds a running spare to the cluster, as a fast or an extension node.
    pub fn add_extra(&mut self, id: NodeId, class: NodeClass) -> Result<(), Failure> {
        self.install(id, None);
        self.order(&Order::Bootstrap(ebb_common::Node { class, ..identity(id) }))
    }

    /// Drops a key from a fast node's disk, as such a node may at any time. Does nothing on any other node.
    pub fn evict(&mut self, id: NodeId, key: &Key) {
        if self.is_running(id) && self.is_fast(id) {
            self.host_mut(id).disk.evict(key);
        }
    }

    pub(crate) fn is_fast(&self, id: NodeId) -> bool {
        self.host(id).class == NodeClass::Fast
    }

    /// The generation of the partition of `token` by the node's own map, if the node runs.
    pub(crate) fn generation_on(&self, id: NodeId, token: Token) -> Option<Epoch> {
        let map = self.host(id).process.as_ref()?.map();
        Some(map.partition_of(token)?.generation)
    }

    /// Stops a node's process for a while. Its clock runs on.
    pub fn freeze(&mut self, id: NodeId, duration: Duration) {
        self.host_mut(id).frozen_until = self.now + duration;
    }

    /// Gives a node an input that the server around its state machine would pass on, such as a signal to stop.
    pub fn tell(&mut self, id: NodeId, input: Input) -> Result<(), Failure> {
        self.step(id, Some(input))
    }

    /// How far a hand-over has come, by the node's own map.
    pub fn hand_over_status(&self, id: NodeId) -> Option<HandOverStatus> {
        self.host(id).process.as_ref().map(|node| HandOverStatus::of(node.map(), id))
    }

    pub(crate) fn on_host_event(&mut self, id: NodeId, event: HostEvent) -> Result<(), Failure> {
        let now = self.now;
        let host = self.host_mut(id);
        if host.process.is_none() {
            return Ok(());
        }

        if now < host.frozen_until {
            // What piled up comes in any order, so a request can get in ahead of the news.
            let delay = host.frozen_until.since(now) + Duration::from_micros(self.rng.random_range(0..1000));
            self.schedule(delay, Event::Host(id, event));
            return Ok(());
        }

        let input = match event {
            HostEvent::Peer(from, message) => Some(Input::Peer(from, message)),
            HostEvent::Map(map) => Some(Input::Map(map)),
            HostEvent::Request(reply_id, request) => Some(Input::Request(reply_id, RequestId::default(), request)),
            HostEvent::Promote(key) => Some(Input::Promote(key)),
            HostEvent::DirtyAnswer(answer) => Some(Input::DirtyAnswer(answer)),
            HostEvent::DirtyNoted { run, committed } if run == host.run => Some(Input::DirtyNoted { committed }),
            HostEvent::Welcome { run, welcome } if run == host.run => Some(Input::Welcome(welcome)),
            HostEvent::DiskWork { run } if run == host.run => self.work_disk(id)?,
            HostEvent::Tick if now >= host.next_tick => None,
            // These are void.
            HostEvent::DirtyNoted { .. } | HostEvent::Welcome { .. } | HostEvent::DiskWork { .. } | HostEvent::Tick => {
                return Ok(());
            }
        };
        self.step(id, input)
    }

    /// Gives the state machine its input, if there is one. Mostly it is then flushed, and its effects are carried out.
    fn step(&mut self, id: NodeId, input: Option<Input>) -> Result<(), Failure> {
        let now = self.now;
        let gathers = input.is_some() && self.rng.random_bool(GATHER_CHANCE);
        let host = self.host_mut(id);
        let clock = host.clock(now);
        let Some(node) = &mut host.process else { return Ok(()) };

        let losses = host.disk.take_loss_changes();
        if !losses.is_empty() {
            node.handle(Input::Losses(losses), clock);
        }
        if let Some(input) = input {
            node.handle(input, clock);
        }
        let effects = if gathers { Effects::default() } else { node.flush(clock) };

        let patience = if gathers { GATHER_TIME } else { node.max_flush_delay() };
        let has_tick_in_time = now < host.next_tick && host.next_tick <= now + patience;
        if !has_tick_in_time {
            host.next_tick = now + patience;
            self.schedule(patience, Event::Host(id, HostEvent::Tick));
        }
        self.carry_out(id, effects)
    }

    fn carry_out(&mut self, id: NodeId, effects: Effects) -> Result<(), Failure> {
        if let Some(batch) = effects.disk {
            self.queue_batch(id, batch)?;
        }
        for (to, message) in effects.messages {
            self.send_to_peer(id, to, message);
        }
        for call in effects.calls {
            self.call_coordinators(id, call);
        }
        for (reply_id, answer) in effects.answers {
            self.on_answer(id, reply_id, answer);
        }
        Ok(())
    }

    fn send_to_peer(&mut self, from: NodeId, to: NodeId, message: PeerMessage) {
        self.oracle.notice_message(&message);
        let is_page = matches!(message.body, Some(Body::FetchReply(_)));
        if is_page && !self.network.page_delay.is_zero() {
            return self.schedule(self.network.page_delay, Event::Host(to, HostEvent::Peer(from, message)));
        }

        let is_dropped = self.network.drops.as_ref().is_some_and(|drops| drops(from, to, &message));
        if !is_dropped {
            let arrival = || Event::Host(to, HostEvent::Peer(from, message.clone()));
            self.transmit(Party::Node(from), Party::Node(to), arrival);
        }
    }

    fn queue_batch(&mut self, id: NodeId, batch: DiskBatch) -> Result<(), Failure> {
        self.inspect_batch(id, &batch)?;
        self.inspect_object_writes(&batch)?;

        let queue = &mut self.host_mut(id).disk.queue;
        let was_idle = queue.is_empty();
        queue.push_back(batch);
        if was_idle {
            self.schedule_disk(id);
        }
        Ok(())
    }

    fn schedule_disk(&mut self, id: NodeId) {
        let host = self.host(id);
        let run = host.run;
        let longest = if host.disk.queue.len() > BACKLOG {
            Duration::from_micros(50)
        } else {
            host.slow_disk.max(Duration::from_millis(1))
        };
        let delay = longest.mul_f64(self.rng.random()) + self.host_mut(id).wait_before_next_batch();
        self.schedule(delay, Event::Host(id, HostEvent::DiskWork { run }));
    }

    /// Has the disk do its oldest batch, and gives the input that tells the state machine so.
    fn work_disk(&mut self, id: NodeId) -> Result<Option<Input>, Failure> {
        self.notice_next_batch(id);
        let host = self.host_mut(id);
        if host.disk.queue.front().is_some_and(|batch| !batch.operations.is_empty()) {
            host.disk_writes += 1;
        }
        let done = host.disk.work();
        if !host.disk.queue.is_empty() {
            self.schedule_disk(id);
        }
        self.check_coverage(id)?;
        self.check_good_copies()?;
        Ok(done.map(Input::Disk))
    }
}
