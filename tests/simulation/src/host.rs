//! A data node's machine: its clock, its disk, and the process that can crash or freeze.

use std::sync::Arc;
use std::time::Duration;

use ebb_common::peer_message::Body;
use ebb_common::{ClusterMap, DirtyAnswer, Key, NodeClass, NodeId, PeerMessage, Time};
use ebb_messages::v1::operate_request::Operation as Order;
use ebb_replication::{Effects, HandOverStatus, Input, Node, ReplyId, Request};
use rand::RngExt;

use crate::disk::{Disk, Image};
use crate::network::Party;
use crate::oracle::Failure;
use crate::world::Event;
use crate::{World, identity};

/// How much faster or slower than true time a clock may run. Two clocks then differ in rate by just under the 10% that
/// leases allow for.
const DRIFT: f64 = 0.047;

/// The machine of one data node.
#[derive(Default)]
pub(crate) struct Host {
    /// The node's state machine, from a boot until the next crash.
    pub process: Option<Node>,
    pub disk: Disk,
    /// Counts crashes, so that an event which was scheduled before the latest one can be ignored.
    pub run: u64,
    /// The node's class, which is set when a map lists it as an extra node.
    pub class: NodeClass,
    /// The true time of the latest boot.
    booted_at: Time,
    /// The speed of the clock relative to true time, drawn at each boot.
    clock_rate: f64,
    /// Until this time the process handles nothing, and its events are put off.
    frozen_until: Time,
    /// The longest that the disk takes for a batch, if that is more than the usual millisecond.
    slow_disk: Duration,
    /// When the node is next due to be flushed. A tick that comes before then has been superseded.
    next_tick: Time,
}

/// Something that reaches a machine. Most become the `Input` of the same name.
pub(crate) enum HostEvent {
    Peer(NodeId, PeerMessage),
    Map(Arc<ClusterMap>),
    Request(ReplyId, Request),
    Promote(Key),
    DirtyAnswer(DirtyAnswer),
    DirtyNoted {
        run: u64,
        committed: bool,
    },
    /// The disk gets on with its queue.
    DiskWork {
        run: u64,
    },
    /// It is time to flush the node, even without input.
    Tick,
}

impl Host {
    /// What the machine's clock shows at the true time `now`. It starts over at each boot, and runs on while the
    /// process is frozen.
    fn clock(&self, now: Time) -> Time {
        Time::from_origin(now.since(self.booted_at).mul_f64(self.clock_rate))
    }
}

impl World {
    pub(crate) fn host(&self, id: NodeId) -> &Host {
        &self.hosts[id.0 as usize - 1]
    }

    pub(crate) fn host_mut(&mut self, id: NodeId) -> &mut Host {
        &mut self.hosts[id.0 as usize - 1]
    }

    /// What reads see of the node's disk, whether or not it is synced.
    pub fn disk(&self, id: NodeId) -> &Image {
        &self.host(id).disk.visible
    }

    pub fn is_running(&self, id: NodeId) -> bool {
        self.host(id).process.is_some()
    }

    /// Starts a node from what its disk holds. Does nothing if it is running already.
    pub fn boot(&mut self, id: NodeId) {
        if self.is_running(id) {
            return;
        }
        let now = self.now;
        let boot = self.rng.random();
        let drift = self.rng.random_range(-1..=1);
        let host = self.host_mut(id);
        host.booted_at = now;
        host.frozen_until = now;
        host.next_tick = now;
        host.clock_rate = 1.0 + DRIFT * f64::from(drift);
        host.process = Some(Node::new(id, boot, host.disk.visible.recover(), host.clock(now)));
        self.schedule(Duration::ZERO, Event::Host(id, HostEvent::Tick));
    }

    /// Cuts the power, so some or all of what was not synced is lost.
    pub fn crash(&mut self, id: NodeId) {
        let share = self.rng.random_range(-1.0..1.0_f64).max(0.0);
        let host = self.host_mut(id);
        host.process = None;
        host.run += 1;
        host.disk.crash(share);
    }

    /// Sets the longest that the node's disk takes for a batch.
    pub fn slow_down_disk(&mut self, id: NodeId, longest: Duration) {
        self.host_mut(id).slow_disk = longest;
    }

    /// Adds a running spare to the cluster, as a fast or an extension node.
    pub fn add_extra(&mut self, id: NodeId, class: NodeClass) -> Result<(), Failure> {
        self.order(&Order::Bootstrap(ebb_common::Node { class, ..identity(id) }))
    }

    /// Drops a key from a fast node's cache, as the node may at any time. Does nothing on any other node.
    pub fn evict(&mut self, id: NodeId, key: &Key) {
        if self.is_running(id) && self.is_fast(id) {
            self.host_mut(id).disk.evict(key);
        }
    }

    pub(crate) fn is_fast(&self, id: NodeId) -> bool {
        self.host(id).class == NodeClass::Fast
    }

    /// Pauses the node's process, but not its clock.
    pub fn freeze(&mut self, id: NodeId, duration: Duration) {
        self.host_mut(id).frozen_until = self.now + duration;
    }

    /// Gives a node an input that the server around the state machine would pass on, such as a signal to stop.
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
            // Events that piled up arrive in any order, so a request can overtake a newer map.
            let delay = host.frozen_until.since(now) + Duration::from_micros(self.rng.random_range(0..1000));
            self.schedule(delay, Event::Host(id, event));
            return Ok(());
        }
        let input = match event {
            HostEvent::Peer(from, message) => Some(Input::Peer(from, message)),
            HostEvent::Map(map) => Some(Input::Map(map)),
            HostEvent::Request(request_id, request) => Some(Input::Request(request_id, Default::default(), request)),
            HostEvent::Promote(key) => Some(Input::Promote(key)),
            HostEvent::DirtyAnswer(answer) => Some(Input::DirtyAnswer(answer)),
            HostEvent::DirtyNoted { run, committed } if run == host.run => Some(Input::DirtyNoted { committed }),
            HostEvent::DiskWork { run } if run == host.run => self.work_disk(id)?,
            HostEvent::Tick if now >= host.next_tick => None,
            _ => return Ok(()),
        };
        self.step(id, input)
    }

    /// Gives a node its input, if any, flushes it, and carries out the effects.
    fn step(&mut self, id: NodeId, input: Option<Input>) -> Result<(), Failure> {
        let now = self.now;
        // The real driver takes all that is queued before it flushes, so some inputs are not flushed at once.
        let defers_flush = input.is_some() && self.rng.random_bool(0.2);
        let host = self.host_mut(id);
        let clock = host.clock(now);
        let Some(node) = &mut host.process else { return Ok(()) };
        if let Some(input) = input {
            node.handle(input, clock);
        }
        let effects = if defers_flush { Effects::default() } else { node.flush(clock) };

        let patience = if defers_flush { Duration::from_micros(500) } else { node.max_flush_delay() };
        if host.next_tick <= now || now + patience < host.next_tick {
            host.next_tick = now + patience;
            self.schedule(patience, Event::Host(id, HostEvent::Tick));
        }
        self.carry_out(id, effects)
    }

    fn carry_out(&mut self, id: NodeId, effects: Effects) -> Result<(), Failure> {
        if let Some(batch) = effects.disk {
            self.inspect_batch(id, &batch)?;
            self.host_mut(id).disk.queue.push_back(batch);
            if self.host(id).disk.queue.len() == 1 {
                self.schedule_disk(id);
            }
        }
        for (to, message) in effects.messages {
            self.send_to_peer(id, to, message);
        }
        for call in effects.calls {
            self.call_coordinators(id, call);
        }
        for (request, answer) in effects.answers {
            self.on_answer(id, request, answer);
        }
        Ok(())
    }

    /// Sends a message over the network, unless the test has asked for it to be delayed or dropped.
    fn send_to_peer(&mut self, from: NodeId, to: NodeId, message: PeerMessage) {
        self.oracle.notice_message(&message);

        let is_page = matches!(message.body, Some(Body::FetchReply(_)));
        if is_page && !self.network.page_delay.is_zero() {
            self.schedule(self.network.page_delay, Event::Host(to, HostEvent::Peer(from, message)));
            return;
        }

        let is_dropped = self.network.drops.as_ref().is_some_and(|drops| drops(from, to, &message));
        if is_dropped {
            return;
        }

        self.transmit(Party::Node(from), Party::Node(to), || Event::Host(to, HostEvent::Peer(from, message.clone())));
    }

    fn schedule_disk(&mut self, id: NodeId) {
        let Host { run, slow_disk, ref disk, .. } = *self.host(id);
        // Like the real one, the disk gets through a backlog in one go.
        let most =
            if disk.queue.len() > 4 { Duration::from_micros(50) } else { slow_disk.max(Duration::from_millis(1)) };
        let delay = most.mul_f64(self.rng.random());
        self.schedule(delay, Event::Host(id, HostEvent::DiskWork { run }));
    }

    fn work_disk(&mut self, id: NodeId) -> Result<Option<Input>, Failure> {
        let done = self.host_mut(id).disk.work();
        if !self.host(id).disk.queue.is_empty() {
            self.schedule_disk(id);
        }
        self.check_coverage(id)?;
        Ok(done.map(Input::Disk))
    }
}
