//! The loop that feeds the state machine and carries out what it asks for.

use std::sync::Arc;
use std::time::Duration;

use ebb_common::peer_message::Body;
use ebb_common::{NodeId, PeerMessage, Time};
use ebb_disk::DiskError;
use ebb_net::MapFollower;
use rustc_hash::FxHashMap;
use rustix::time::{ClockId, clock_gettime};
use tokio::sync::mpsc;
use tokio::time::{MissedTickBehavior, interval};

use crate::control::Control;
use crate::links::Links;
use crate::session::Responder;
use crate::{EVENT_QUEUE, Error, Shared};
use ebb_replication::{DiskBatch, DiskDone, Effects, Input, Node, Recovered, ReplyId, Request};
use ebb_store::Store;

#[allow(clippy::large_enum_variant, reason = "the queue is short, and a box would cost an allocation each")]
pub(crate) enum Event {
    Input(Input),
    Peer(NodeId, Vec<PeerMessage>),
    Requests(Vec<(Request, Responder)>),
    Disk(Result<DiskDone, DiskError>),
}

/// Unlike `Instant`, this clock runs while the machine is suspended, so a lease cannot outlive a sleep.
fn now() -> Time {
    Time::from_origin(Duration::try_from(clock_gettime(ClockId::Boottime)).unwrap_or_default())
}

struct Driver {
    node: Node,
    shared: Arc<Shared>,
    links: Links,
    control: Control,
    /// Bounded, since both the logs and catch-up take no more until the disk has caught up.
    disk: std::sync::mpsc::Sender<DiskBatch>,
    responders: FxHashMap<ReplyId, Responder>,
    last_request: ReplyId,
}

pub(crate) async fn drive(
    shared: Arc<Shared>,
    recovered: Recovered,
    mut queue: mpsc::Receiver<Event>,
    maps: MapFollower,
) -> Result<(), Error> {
    let mut driver = Driver {
        node: Node::new(shared.identity.id, rand::random(), recovered, now()),
        links: Links::new(maps.coordinators().dialer().clone(), shared.identity.id),
        control: Control::start(shared.clone(), maps),
        disk: start_disk(shared.store.clone(), shared.events.clone())?,
        shared,
        responders: FxHashMap::default(),
        last_request: ReplyId(0),
    };
    driver.links.set_addresses(driver.node.map());
    let mut events = Vec::new();
    let mut ticks = interval(driver.node.patience());
    loop {
        if ticks.period() != driver.node.patience() {
            ticks = interval(driver.node.patience());
            ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
            ticks.reset();
        }
        tokio::select! {
            _ = queue.recv_many(&mut events, EVENT_QUEUE) => {}
            _ = ticks.tick() => {}
        }
        // Read after the events arrived: a lease that was good now was good during each request.
        let now = now();
        events.drain(..).try_for_each(|event| driver.handle(event, now))?;
        let effects = driver.node.flush(now);
        driver.carry_out(effects)?;
    }
}

fn start_disk(store: Arc<Store>, events: mpsc::Sender<Event>) -> Result<std::sync::mpsc::Sender<DiskBatch>, Error> {
    let (sender, batches) = std::sync::mpsc::channel();
    let work = move || {
        while let Ok(first) = batches.recv() {
            let done = store.commit(first, || batches.try_recv().ok());
            let failed = done.is_err();
            if events.blocking_send(Event::Disk(done)).is_err() || failed {
                // Later batches assume this one, so none may be written.
                batches.iter().for_each(drop);
            }
        }
    };
    std::thread::Builder::new().name("disk".to_owned()).spawn(work).map_err(Error::DiskThread)?;
    Ok(sender)
}

impl Driver {
    fn handle(&mut self, event: Event, now: Time) -> Result<(), DiskError> {
        match event {
            Event::Input(input) => self.node.handle(input, now),
            Event::Disk(done) => self.node.handle(Input::Disk(done?), now),
            Event::Peer(from, messages) => {
                messages.iter().for_each(|message| self.shared.gauges.take_from(message));
                messages.into_iter().for_each(|message| self.node.handle(Input::Peer(from, message), now));
            }
            Event::Requests(requests) => {
                for (request, responder) in requests {
                    self.last_request.0 += 1;
                    self.responders.insert(self.last_request, responder);
                    self.node.handle(Input::Request(self.last_request, Default::default(), request), now);
                }
            }
        }
        Ok(())
    }

    fn carry_out(&mut self, effects: Effects) -> Result<(), Error> {
        let map = self.node.map();
        if map.epoch != self.shared.map.borrow().epoch {
            tracing::debug!(epoch = %map.epoch, "adopted a map");
            self.shared.map.send_replace(map.clone());
            self.links.set_addresses(map);
        }
        // After the map, which a seal is the last word on.
        if self.node.sealed() != *self.shared.sealed.borrow() {
            self.shared.sealed.send_replace(self.node.sealed());
        }
        // After the map is shown, so that a read cannot miss that its copy is being dropped.
        if let Some(batch) = effects.disk {
            self.disk.send(batch).map_err(|_| Error::DiskThread(std::io::ErrorKind::BrokenPipe.into()))?;
        }
        for (to, mut message) in effects.messages {
            if let Some(Body::ProbeReply(reply)) = &mut message.body {
                reply.gauge = Some(*self.shared.gauge.borrow());
            }
            self.links.send(to, message);
        }
        for (id, answer) in effects.answers {
            if let Some(responder) = self.responders.remove(&id) {
                responder.respond(answer);
            }
        }
        effects.calls.into_iter().for_each(|call| self.control.call(call));
        Ok(())
    }
}
