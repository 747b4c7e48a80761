//! Runs async tasks on the simulation's one thread, in an order that depends only on the seed.
//!
//! A task belongs to a process, which is a client or a node's collector. A process can freeze or die as a whole. A
//! task cannot borrow the [`World`], so it leaves closures in its process's [`Mailbox`], and those are run on the
//! world as soon as the task has yielded.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use ebb_common::{ClusterMap, NodeId, Time};
use futures::FutureExt;
use futures::future::BoxFuture;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::{ObjectEvent, Process};
use crate::world::Event;
use crate::{Failure, World};

/// What the wall clocks show, give or take, when a run begins.
const WALL_CLOCK_START_MS: u64 = 1_700_000_000_000;
/// The wall clocks of two processes differ by up to this.
const WALL_CLOCK_SPREAD_MS: u64 = 500;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ProcessId(u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct TaskId {
    process: ProcessId,
    number: u64,
}

/// Something that a task wants done to the world.
pub(super) type Errand = Box<dyn FnOnce(&mut World) + Send>;

/// What a process's tasks share with the executor. The executor refreshes the readings before each poll.
pub(super) struct Mailbox {
    /// The process's own monotonic clock.
    pub now: Time,
    pub wall_ms: u64,
    /// For a collector, its node's map. For a client, the coordinators'.
    pub map: Arc<ClusterMap>,
    /// For a collector, how often its node's disk has been written.
    pub store_changes: u64,
    /// For a collector, whether the cluster is short of space.
    pub is_short_of_space: bool,
    pub rng: SmallRng,
    /// What the task that is being polled has asked for.
    pub errands: Vec<Errand>,
    /// The tasks that it has started.
    pub spawned: Vec<BoxFuture<'static, ()>>,
}

struct Running {
    /// The node whose collector this is, or `None` for a client.
    node: Option<NodeId>,
    mailbox: Arc<Mutex<Mailbox>>,
    /// What its wall clock showed when the run began.
    wall_start_ms: u64,
    /// Until when a client is frozen. A collector freezes with its node.
    frozen_until: Time,
    /// The tasks that have not ended, by number. One that is being polled is taken out meanwhile.
    tasks: BTreeMap<u64, BoxFuture<'static, ()>>,
    /// The tasks that became ready while it was frozen.
    held: Vec<TaskId>,
}

#[derive(Default)]
pub(super) struct Executor {
    processes: BTreeMap<ProcessId, Running>,
    /// The tasks to poll, in the order that they were woken in.
    ready: Arc<Mutex<VecDeque<TaskId>>>,
    /// The number of the latest process or task.
    last_number: u64,
}

struct TaskWaker {
    task: TaskId,
    ready: Arc<Mutex<VecDeque<TaskId>>>,
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        locked(&self.ready).push_back(self.task);
    }
}

/// The work of a process, and its result once it has one.
pub struct Job<T> {
    pub(crate) process: ProcessId,
    result: Arc<Mutex<Option<T>>>,
}

impl<T> Job<T> {
    /// The result, if the work has ended and the result has not been taken yet.
    pub fn take_result(&self) -> Option<T> {
        locked(&self.result).take()
    }
}

pub(super) fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Executor {
    /// Makes the tasks ready that were held while the process was frozen.
    pub fn resume(&mut self, process: ProcessId) {
        if let Some(running) = self.processes.get_mut(&process) {
            locked(&self.ready).extend(running.held.drain(..));
        }
    }

    fn next_number(&mut self) -> u64 {
        self.last_number += 1;
        self.last_number
    }

    fn next_ready(&self) -> Option<TaskId> {
        locked(&self.ready).pop_front()
    }

    /// Adds a task, which is first polled when its process next resumes.
    fn add_task(&mut self, process: ProcessId, task: BoxFuture<'static, ()>) {
        let number = self.next_number();
        if let Some(running) = self.processes.get_mut(&process) {
            running.tasks.insert(number, task);
            running.held.push(TaskId { process, number });
        }
    }

    /// Polls a task once, and returns its errands.
    fn poll(&mut self, id: TaskId) -> Vec<Errand> {
        let Some(running) = self.processes.get_mut(&id.process) else { return Vec::new() };
        let Some(mut task) = running.tasks.remove(&id.number) else { return Vec::new() };
        let waker = Waker::from(Arc::new(TaskWaker { task: id, ready: self.ready.clone() }));
        if task.poll_unpin(&mut Context::from_waker(&waker)).is_pending() {
            running.tasks.insert(id.number, task);
        }

        let spawned = std::mem::take(&mut locked(&running.mailbox).spawned);
        let errands = std::mem::take(&mut locked(&running.mailbox).errands);
        for task in spawned {
            self.add_task(id.process, task);
        }
        self.resume(id.process);
        errands
    }
}

impl World {
    /// Runs the world until a job has ended.
    pub fn finish<T>(&mut self, job: &Job<T>) -> Result<T, Failure> {
        self.run_until("a client has finished", |_| locked(&job.result).is_some())?;
        job.take_result().ok_or_else(|| Failure::Broken("a job's result has vanished".to_owned()))
    }

    /// Starts a process with one task. `node` is the node that it runs on, if it is a collector.
    pub(super) fn start_process<T, F>(&mut self, node: Option<NodeId>, work: impl FnOnce(Process) -> F) -> Job<T>
    where
        T: Send + 'static,
        F: Future<Output = T> + Send + 'static,
    {
        let id = ProcessId(self.objects.executor.next_number());
        let mailbox = Arc::new(Mutex::new(Mailbox {
            now: Time::default(),
            wall_ms: 0,
            map: self.coordinator.state.map.clone(),
            store_changes: 0,
            is_short_of_space: false,
            rng: SmallRng::seed_from_u64(self.objects.rng.random()),
            errands: Vec::new(),
            spawned: Vec::new(),
        }));
        let running = Running {
            node,
            mailbox: mailbox.clone(),
            wall_start_ms: WALL_CLOCK_START_MS + self.objects.rng.random_range(0..WALL_CLOCK_SPREAD_MS),
            frozen_until: self.now,
            tasks: BTreeMap::new(),
            held: Vec::new(),
        };
        self.objects.executor.processes.insert(id, running);

        let job = Job { process: id, result: Arc::default() };
        let result = job.result.clone();
        let task = work(Process { id, node, mailbox }).map(move |value| *locked(&result) = Some(value));
        self.objects.executor.add_task(id, task.boxed());
        self.schedule(Duration::ZERO, Event::Object(ObjectEvent::Resume(id)));
        job
    }

    /// Drops all the tasks of a process. The requests that it has sent still arrive.
    pub(crate) fn kill_process(&mut self, process: ProcessId) {
        self.objects.executor.processes.remove(&process);
    }

    /// Sets the wall clock of every running collector forward.
    pub fn step_collectors_wall_clocks(&mut self, step: Duration) {
        for running in self.objects.executor.processes.values_mut().filter(|running| running.node.is_some()) {
            running.wall_start_ms += step.as_millis() as u64;
        }
    }

    /// Has a client do nothing until `duration` from now, in place of any freeze that it was in.
    pub(super) fn freeze_process(&mut self, process: ProcessId, duration: Duration) {
        if let Some(running) = self.objects.executor.processes.get_mut(&process) {
            running.frozen_until = self.now + duration;
            self.schedule(duration, Event::Object(ObjectEvent::Resume(process)));
        }
    }

    /// Polls tasks and runs their errands until every task waits for an event.
    pub(super) fn run_ready_tasks(&mut self) {
        while let Some(task) = self.objects.executor.next_ready() {
            if self.hold_if_frozen(task) {
                continue;
            }
            self.refresh_readings(task.process);
            for errand in self.objects.executor.poll(task) {
                errand(self);
            }
        }
    }

    /// Puts a task aside until its process thaws. Returns false if the process is not frozen.
    fn hold_if_frozen(&mut self, task: TaskId) -> bool {
        let Some(running) = self.objects.executor.processes.get(&task.process) else { return false };
        let frozen_until = match running.node {
            Some(node) => self.host(node).frozen_until,
            None => running.frozen_until,
        };
        if self.now >= frozen_until {
            return false;
        }

        if let Some(running) = self.objects.executor.processes.get_mut(&task.process) {
            running.held.push(task);
        }
        self.schedule(frozen_until.since(self.now), Event::Object(ObjectEvent::Resume(task.process)));
        true
    }

    fn refresh_readings(&self, process: ProcessId) {
        let Some(running) = self.objects.executor.processes.get(&process) else { return };
        let mut mailbox = locked(&running.mailbox);
        mailbox.wall_ms = running.wall_start_ms + self.now.since(Time::default()).as_millis() as u64;
        match running.node {
            Some(node) => {
                let host = self.host(node);
                mailbox.now = host.clock(self.now);
                mailbox.store_changes = host.disk_writes;
                mailbox.is_short_of_space = self.objects.collectors.is_short_of_space;
                if let Some(state_machine) = &host.process {
                    mailbox.map = state_machine.map().clone();
                }
            }
            None => {
                mailbox.now = self.now;
                mailbox.map = self.coordinator.state.map.clone();
            }
        }
    }
}
