//! The simulated coordinators: one copy of the real state and planners. A random delay before each commit stands in
//! for Raft.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ebb_common::change::Action;
use ebb_common::command::Kind;
use ebb_common::map::Rejection;
use ebb_common::{ClusterMap, Command, DirtyAnswer, Epoch, NodeId, NodeState, Release, Report, SetStates, Time};
use ebb_control::state::State;
use ebb_control::{Calendar, Controller, Hook, Scope, Switch};
use ebb_messages::v1::Status;
use ebb_messages::v1::operate_request::Operation as Order;
use ebb_replication::{Call, Input};
use rand::RngExt;

use crate::host::HostEvent;
use crate::network::Party;
use crate::oracle::Failure;
use crate::world::Event;
use crate::{Path, World};

/// How often the leader plans.
const TICK: Duration = Duration::from_millis(50);
/// How long a node waits for the coordinators to answer a call.
const CALL_TIMEOUT: Duration = Duration::from_millis(500);

/// The whole group of coordinators, and its current leader.
pub(crate) struct Coordinator {
    /// The replicated state, which changes at each commit.
    pub state: State,
    /// Every map so far, for clients that are behind.
    pub maps: Vec<Arc<ClusterMap>>,
    /// The leader's planners and what they have observed. Each new leader starts with a fresh one.
    controller: Controller,
    /// Counts the changes of leader.
    term: u64,
    /// Whether a planned change is waiting to commit.
    is_proposing: bool,
    /// When the latest leader takes, or took, office.
    leaderless_until: Time,
    /// The share of power hooks that fail.
    hook_failures: f64,
}

pub(crate) enum CoordinatorEvent {
    /// It is time for the leader to plan.
    Tick,
    /// A call arrives that a data node has made in one of its runs.
    Call { from: NodeId, run: u64, call: Call },
    /// The leader's proposal reaches the log.
    Commit(Box<Command>),
    /// A power hook, which the leader of `term` started, takes effect.
    Hook { term: u64, hook: Hook },
}

impl Coordinator {
    /// Starts with a cluster that has just been formed with the map `first`.
    pub fn new(first: ClusterMap) -> Result<Coordinator, Rejection> {
        let mut state = State::default();
        state.apply(&Command::from(Kind::Change(state.map.change("formed", Action::Form(first)))))?;
        let maps = vec![state.map.clone()];
        let controller = Controller::new(Time::default());
        Ok(Coordinator {
            state,
            maps,
            controller,
            term: 0,
            is_proposing: false,
            leaderless_until: Time::default(),
            hook_failures: 0.0,
        })
    }
}

impl World {
    pub fn status(&self) -> Status {
        self.coordinator.controller.status(&self.coordinator.state, self.now)
    }

    /// Commits a change at once, as an operator's command or in place of a planner.
    pub fn change(&mut self, action: Action) -> Result<(), Failure> {
        self.commit(&Command::from(Kind::Change(self.map().change("by hand", action))))
    }

    pub fn set_states(&mut self, nodes: &[NodeId], state: NodeState) -> Result<(), Failure> {
        self.change(Action::SetStates(SetStates { nodes: nodes.to_vec(), state }))
    }

    /// Sets the power level, and runs until the cluster has settled.
    pub fn set_power(&mut self, level: u32) -> Result<(), Failure> {
        self.change(Action::SetPowerLevel(level))?;
        self.settle()
    }

    /// Sets the share of power hooks that fail from here on.
    pub fn set_hook_failures(&mut self, share: f64) {
        self.coordinator.hook_failures = share;
    }

    /// Has the leader replicate the tallies that are due, which the simulated one does not do by itself.
    pub fn save_tallies(&mut self) -> Result<(), Failure> {
        let Coordinator { controller, state, .. } = &mut self.coordinator;
        let Some(tallies) = controller.tallies_to_save(state, self.now) else { return Ok(()) };
        self.commit(&Command::from(Kind::SaveTallies(tallies)))
    }

    /// The leader is lost, and after `outage` another starts from a snapshot.
    pub fn depose_coordinator(&mut self, outage: Duration) {
        let coordinator = &mut self.coordinator;
        coordinator.leaderless_until = self.now + outage;
        coordinator.controller = Controller::new(coordinator.leaderless_until);
        coordinator.state = State::from_image(coordinator.state.image());
        coordinator.term += 1;
    }

    /// Loses the coordinators' state, and restores it as `ecadmin restore` does. At first the restore hears only from
    /// the nodes `within_reach`. The operator then starts further nodes until it has heard from enough.
    pub fn lose_and_restore_coordinators(&mut self, within_reach: &[NodeId]) -> Result<(), Failure> {
        let floor = self.map().seal_above(Epoch::ZERO);
        self.depose_coordinator(Duration::from_secs(3600));
        let newest = self.seal_and_find_newest_map(within_reach, floor)?;
        self.oracle.count(Path::RestoreBehindTheLog, newest.epoch < self.map().epoch);
        let mut state = State::default();
        let restore = Action::Restore(ClusterMap { epoch: floor, ..ClusterMap::clone(&newest) });
        state.apply(&Command::from(Kind::Change(state.map.change("restored", restore))))?;
        self.coordinator.maps.push(state.map.clone());
        self.coordinator.state = state;
        self.depose_coordinator(Duration::ZERO);
        Ok(())
    }

    /// Seals more and more nodes at `floor`, until there is no doubt that their newest map is safe to restore.
    fn seal_and_find_newest_map(&mut self, within_reach: &[NodeId], floor: Epoch) -> Result<Arc<ClusterMap>, Failure> {
        let mut asked = within_reach.to_vec();
        loop {
            for &id in &asked {
                self.tell(id, Input::Seal(floor))?;
            }
            self.run_for(TICK)?;

            let running = asked.iter().filter_map(|&id| Some((id, self.host(id).process.as_ref()?)));
            let sealed: BTreeMap<_, _> = running.filter(|(_, node)| node.sealed() == floor).collect();
            // The backup holds the cluster's first map, which is the worst case.
            let maps = sealed.values().map(|node| node.map()).chain([&self.coordinator.maps[0]]);
            if let Some(map) = maps.max_by_key(|map| map.epoch)
                && map.doubt(&sealed.keys().copied().collect(), &[]).is_none()
            {
                return Ok(map.clone());
            }

            let another = NodeId(self.rng.random_range(1..=self.hosts.len() as u64));
            asked.push(another);
            self.boot(another);
        }
    }

    fn has_leader(&self) -> bool {
        self.now >= self.coordinator.leaderless_until
    }

    /// Starts a long operation, as the admin service does.
    pub fn order(&mut self, order: &Order) -> Result<(), Failure> {
        while let Some(change) = self.coordinator.controller.order(self.map(), order)? {
            self.commit(&Command::from(Kind::Change(change)))?;
            if !matches!(order, Order::AcceptLoss(_)) {
                break;
            }
        }
        Ok(())
    }

    /// Sends a node's call over the network, and schedules the moment at which the node sees it end.
    pub(crate) fn call_coordinators(&mut self, from: NodeId, mut call: Call) {
        if let Call::Report(report) = &mut call {
            report.address = from.to_string();
            report.release = Some(Release::this());
            self.disk(from).measure(report);
            if let Some(run) = &mut report.run {
                run.found_mark = self.host(from).found_mark;
                run.synced_mark = self.host(from).disk.durable.mark;
            }
        }
        let run = self.host(from).run;
        let event = || Event::Coordinator(CoordinatorEvent::Call { from, run, call: call.clone() });
        let arrives = self.has_leader() && self.transmit(Party::Node(from), Party::Coordinators, event);
        // A node always learns that a call is over. Dirty keys may have committed even if it is told that they did not.
        let (delay, outcome) = match call {
            Call::NoteDirty(_) => {
                let committed = arrives && !self.rng.random_bool(self.network.loss);
                (CALL_TIMEOUT / 25, HostEvent::DirtyNoted { run, committed })
            }
            Call::ReadDirty(query) => {
                (CALL_TIMEOUT, HostEvent::DirtyAnswer(DirtyAnswer { query, list: None, pending: false }))
            }
            Call::Report(_) => return,
        };
        self.schedule(delay, Event::Host(from, outcome));
    }

    pub(crate) fn on_coordinator_event(&mut self, event: CoordinatorEvent) -> Result<(), Failure> {
        match event {
            CoordinatorEvent::Tick => self.reconcile()?,
            CoordinatorEvent::Call { call: Call::NoteDirty(lists), .. } => {
                self.commit(&Command::from(Kind::NoteDirty(lists)))?
            }
            CoordinatorEvent::Call { .. } if !self.has_leader() => {}
            CoordinatorEvent::Call { from, run, call: Call::Report(report) } => self.on_report(from, run, *report),
            CoordinatorEvent::Call { from, call: Call::ReadDirty(query), .. } => {
                let answer = self.coordinator.state.dirty.answer(query);
                self.transmit(Party::Coordinators, Party::Node(from), || {
                    Event::Host(from, HostEvent::DirtyAnswer(answer.clone()))
                });
            }
            CoordinatorEvent::Commit(command) => {
                self.coordinator.is_proposing = false;
                match self.commit(&command) {
                    Ok(()) | Err(Failure::Rejected(Rejection::Stale { .. })) => self.start_hooks()?,
                    Err(failure) => return Err(failure),
                }
            }
            CoordinatorEvent::Hook { term, hook } => self.run_hook(term, &hook)?,
        }
        Ok(())
    }

    fn on_report(&mut self, from: NodeId, run: u64, report: Report) {
        if report.epoch < self.map().epoch {
            self.send_map(from);
        }

        let is_owed_a_welcome = report.run.is_some_and(|run| run.wants_welcome) && self.map().node(from).is_some();
        let Coordinator { controller, state, .. } = &mut self.coordinator;
        let observed = controller.observe(state, report, self.now);
        assert_eq!(observed, Ok(()), "every simulated node runs this release");

        if is_owed_a_welcome {
            let welcome = controller.welcome(state, from);
            self.oracle.count(Path::PutBackNoticedByMark, welcome.was_put_back);
            let arrival = || Event::Host(from, HostEvent::Welcome { run, welcome });
            self.transmit(Party::Coordinators, Party::Node(from), arrival);
        }
    }

    /// One pass of the leader's loop. Like the real loop, it waits for its proposal to commit before it runs any hook
    /// or plans again.
    fn reconcile(&mut self) -> Result<(), Failure> {
        self.schedule(TICK, Event::Coordinator(CoordinatorEvent::Tick));
        if !self.has_leader() || self.coordinator.is_proposing {
            return Ok(());
        }
        let Coordinator { controller, state, is_proposing, .. } = &mut self.coordinator;
        let Some(change) = controller.plan(state, Calendar::default(), self.now) else { return self.start_hooks() };
        *is_proposing = true;
        let delay = Duration::from_millis(self.rng.random_range(1..60));
        let command = Command::from(Kind::Change(change));
        self.schedule(delay, Event::Coordinator(CoordinatorEvent::Commit(Box::new(command))));
        Ok(())
    }

    fn start_hooks(&mut self) -> Result<(), Failure> {
        if !self.has_leader() {
            return Ok(());
        }
        let Coordinator { controller, state, term, .. } = &mut self.coordinator;
        let term = *term;
        for hook in controller.start_hooks(&state.map, self.now) {
            self.check_hook(&hook)?;
            let delay = Duration::from_millis(self.rng.random_range(1..300));
            self.schedule(delay, Event::Coordinator(CoordinatorEvent::Hook { term, hook }));
        }
        Ok(())
    }

    /// Applies a command, sends the new map, if any, to every node, and has the oracle check the result.
    fn commit(&mut self, command: &Command) -> Result<(), Failure> {
        let before = self.coordinator.state.map.clone();
        self.coordinator.state.apply(command)?;
        if self.map().epoch != before.epoch {
            self.coordinator.maps.push(self.coordinator.state.map.clone());
            for node in self.map().extra_nodes.clone() {
                self.host_mut(node.id).class = node.class;
            }
            for id in self.node_ids() {
                self.send_map(id);
            }
        }
        self.inspect_commit(command, &before)
    }

    fn send_map(&mut self, to: NodeId) {
        let map = self.coordinator.state.map.clone();
        self.transmit(Party::Coordinators, Party::Node(to), || Event::Host(to, HostEvent::Map(map.clone())));
    }

    /// Switches a machine on or off. A hook that a deposed leader began still acts, though nobody hears how it went.
    fn run_hook(&mut self, term: u64, hook: &Hook) -> Result<(), Failure> {
        let own = hook.nodes.iter().map(|node| node.id);
        let switched: Vec<NodeId> = match hook.scope {
            Scope::Nothing => Vec::new(),
            Scope::Disks => own.collect(),
            Scope::Machine | Scope::MachineOrDisks => self.machine_of(hook.nodes[0].id),
        };

        for then in &hook.nodes {
            // An operator may have replaced the node since the hook began, which renames it.
            let node = self.map().node(then.id).filter(|node| node.name == then.name);
            let may_be_switched_off = node.is_none_or(|node| match node.state {
                NodeState::Stopping => true,
                // A disk that sleeps is spun down a second time.
                NodeState::Off => hook.scope == Scope::Disks,
                _ => false,
            });
            if hook.switch == Switch::Off && term == self.coordinator.term && !may_be_switched_off {
                return Err(Failure::Broken(format!("the leader switched off {}, which is not stopping", then.name)));
            }
        }

        let fails = self.rng.random_bool(self.coordinator.hook_failures);
        if !fails {
            self.oracle.count(Path::MachineSwitched, hook.scope != Scope::Disks && switched.len() > 1);
            for id in switched {
                match hook.switch {
                    Switch::On => self.boot(id),
                    Switch::Off => self.crash(id),
                }
            }
        }
        if term == self.coordinator.term {
            let outcome = if fails { Err("the simulated hook failed".to_owned()) } else { Ok(()) };
            self.coordinator.controller.hook_finished(hook, Some(outcome), self.now);
        }
        Ok(())
    }
}
