//! The loop that feeds the state machine and carries out what it asks for. `docs/protocol.md` says what it decides.

use std::sync::Arc;
use std::time::{Duration, Instant};

use ebb_common::peer_message::Body;
use ebb_common::{ClusterMap, PeerMessage, Release, Time, TooOld};
use ebb_net::MapFollower;
use ebb_replication::{DiskBatch, Effects, Input, Node, Recovered, ReplyId};
use rustc_hash::FxHashMap;
use rustix::time::{ClockId, clock_gettime};
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval};

use crate::Error;
use crate::control::{Control, Heartbeats};
use crate::gauges::Gauges;
use crate::inbox::{self, Event, Inbox, Responder, Submission};
use crate::links::Links;
use crate::page_reader;
use crate::storage::Storage;
use crate::view::View;
use crate::vitals::Vitals;

/// A request that the state machine has had for this long no longer counts against its session. Otherwise the writes
/// that wait for one slow disk could keep a client from sending any other request.
const HELD_UP: Duration = Duration::from_millis(100);

/// What the driver needs for itself, and for the disk thread and the calls to the coordinators that it starts.
pub(crate) struct DriverParts {
    pub view: Arc<View>,
    pub store: Storage,
    pub inbox: Inbox,
    pub vitals: Arc<Vitals>,
    pub gauges: Arc<Gauges>,
}

/// The state machine, with the means to carry out each kind of its effects.
struct Driver {
    node: Node,
    /// Shows the state machine's map and seal to the rest of the node.
    view: Arc<View>,
    gauges: Arc<Gauges>,
    /// The driver only takes its changes to the lost values, which never waits for the disk.
    store: Storage,
    links: Links,
    control: Control,
    /// The queue of the disk thread. It needs no bound of its own, since both the logs and catch-up take no more
    /// until the disk has caught up.
    disk: std::sync::mpsc::Sender<DiskBatch>,
    /// Who waits for each request that the state machine has not answered yet.
    responders: FxHashMap<ReplyId, Responder>,
    /// The key in `responders` of the latest request.
    last_reply: ReplyId,
    /// When the requests were last searched for those that are held up.
    last_search: Instant,
}

/// Unlike `Instant`, this clock runs while the machine is suspended, so a lease cannot outlive a sleep.
fn now() -> Time {
    Time::from_origin(Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap_or_default())
}

/// Fails on a map of a higher feature level. The node must neither act on it nor save the part that it understands.
fn check_level(map: &ClusterMap) -> Result<(), TooOld> {
    Release::this().supports(map.feature_level())
}

/// Runs the state machine. Returns only if the disk fails, or if this release is too old for the cluster.
pub(crate) async fn drive(
    parts: DriverParts,
    recovered: Recovered,
    mut queue: mpsc::Receiver<Event>,
    maps: MapFollower,
) -> Result<(), Error> {
    let mut driver = Driver::start(parts, recovered, maps)?;
    let mut events = Vec::new();
    let mut ticks = interval(driver.node.max_flush_delay());
    loop {
        if ticks.period() != driver.node.max_flush_delay() {
            ticks = interval(driver.node.max_flush_delay());
            ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
            ticks.reset();
        }
        tokio::select! {
            _ = queue.recv_many(&mut events, inbox::CAPACITY) => {}
            _ = ticks.tick() => {}
        }

        // The clock is read after the events arrived, so a lease that is good at this time was good during each request.
        let now = now();
        // The losses are taken after the events too, so they include those of every batch that is reported as done.
        driver.pass_on_losses(now);
        for event in events.drain(..) {
            driver.handle(event, now)?;
        }
        let effects = driver.node.flush(now);
        driver.carry_out(effects)?;
        driver.free_slots_of_held_up_requests();
    }
}

impl Driver {
    fn start(parts: DriverParts, recovered: Recovered, maps: MapFollower) -> Result<Driver, Error> {
        let DriverParts { view, store, inbox, vitals, gauges } = parts;
        check_level(&recovered.map)?;
        let node = Node::new(view.id(), rand::random(), recovered, now());
        let mut links = Links::new(maps.coordinators().dialer().clone(), view.id());
        links.set_addresses(node.map());
        let heartbeats = Heartbeats { view: view.clone(), store: store.clone(), vitals };
        let control = Control::start(heartbeats, inbox.clone(), maps);
        let disk = start_disk_thread(store.clone(), inbox)?;
        Ok(Driver {
            node,
            view,
            gauges,
            store,
            links,
            control,
            disk,
            responders: FxHashMap::default(),
            last_reply: ReplyId(0),
            last_search: Instant::now(),
        })
    }

    fn pass_on_losses(&mut self, now: Time) {
        let changes = self.store.take_loss_changes();
        if !changes.is_empty() {
            self.node.handle(Input::Losses(changes), now);
        }
    }

    fn handle(&mut self, event: Event, now: Time) -> Result<(), Error> {
        match event {
            Event::TooOld(cause) => return Err(cause.into()),
            Event::Input(input) => {
                if let Input::Map(map) = &input {
                    check_level(map)?;
                }
                self.node.handle(input, now);
            }
            Event::Disk(done) => self.node.handle(Input::Disk(done?), now),
            Event::Peer(from, messages) => {
                for message in messages {
                    if let Some(Body::Map(map)) = &message.body {
                        check_level(map)?;
                    }
                    self.gauges.take_from(&message);
                    self.node.handle(Input::Peer(from, message), now);
                }
            }
            Event::Requests(submissions) => {
                for Submission { id, request, responder } in submissions {
                    self.last_reply.0 += 1;
                    self.responders.insert(self.last_reply, responder);
                    self.node.handle(Input::Request(self.last_reply, id, request), now);
                }
            }
        }
        Ok(())
    }

    fn carry_out(&mut self, effects: Effects) -> Result<(), Error> {
        self.publish_map();
        // The seal is published after the map, so that whoever sees the seal also sees the last map from before it.
        self.view.publish_seal(self.node.sealed());

        // The disk is written after the map is published, so that a read cannot miss that its copy is being dropped.
        if let Some(batch) = effects.disk {
            self.disk.send(batch).map_err(|_| Error::DiskThread(std::io::ErrorKind::BrokenPipe.into()))?;
        }
        for (to, mut message) in effects.messages {
            self.add_gauge(&mut message);
            self.links.send(to, message);
        }
        for (reply, answer) in effects.answers {
            if let Some(responder) = self.responders.remove(&reply) {
                responder.respond(answer);
            }
        }
        for call in effects.calls {
            self.control.call(call);
        }
        Ok(())
    }

    fn free_slots_of_held_up_requests(&mut self) {
        if self.last_search.elapsed() < HELD_UP {
            return;
        }
        for responder in self.responders.values_mut() {
            responder.free_slot_if_from_before(self.last_search);
        }
        self.last_search = Instant::now();
    }

    /// Shows the rest of the node the state machine's map, if it has adopted another.
    fn publish_map(&mut self) {
        let map = self.node.map();
        if map.epoch != self.view.epoch() {
            tracing::debug!(epoch = %map.epoch, "adopted a map");
            self.view.publish_map(map.clone());
            self.links.set_addresses(map);
        }
    }

    /// A probe's reply carries this node's gauge, of which the state machine knows nothing.
    fn add_gauge(&self, message: &mut PeerMessage) {
        if let Some(Body::ProbeReply(reply)) = &mut message.body {
            reply.gauge = Some(self.gauges.own());
        }
    }
}

/// Starts the thread that does the state machine's disk batches in order, and returns its queue.
fn start_disk_thread(store: Storage, inbox: Inbox) -> Result<std::sync::mpsc::Sender<DiskBatch>, Error> {
    let (sender, batches) = std::sync::mpsc::channel();
    let work = move || {
        if let Err(failure) = page_reader::write_beside_pages(&store, &batches, &inbox) {
            inbox.send_blocking(Event::Disk(Err(failure))).ok();
        }
        // Later batches assume the one that failed, so none may be written. The queue stays open, so that the driver
        // ends with the disk's error and not with that of a closed queue.
        while batches.recv().is_ok() {}
    };
    std::thread::Builder::new().name("disk".to_owned()).spawn(work).map_err(Error::DiskThread)?;
    Ok(sender)
}
