//! Runs the code of `ebb-objects` in the simulation: the clients that upload and read objects, and the collector of
//! each data node. `docs/objects.md` has the rules that are checked here.
//!
//! That code is async. `executor` polls it in a fixed order, `cluster` is the cluster as it sees it, and `requests`
//! carries its requests to the simulated nodes. `collectors` is a node as its collector sees it. `load` is what random
//! seeds do with it all, and `checks` watches.

mod checks;
mod cluster;
mod collectors;
mod executor;
pub(crate) mod load;
mod requests;

use std::time::Duration;

pub use checks::OBJECT_BUCKET;
pub use cluster::Process;
use ebb_replication::Request;
pub use executor::Job;
pub(crate) use executor::ProcessId;
use futures::channel::oneshot;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::World;

/// A client of `ebb-objects` in the simulation. Its chunks have only a few bytes.
pub type ObjectClient = ebb_objects::Client<Process>;

/// Says how much longer than usual a request takes to reach its node.
pub type Delay = Box<dyn FnMut(&Request) -> Duration>;

/// The part of the world that is about objects.
pub(crate) struct Objects {
    executor: executor::Executor,
    requests: requests::Requests,
    records: checks::Records,
    collectors: collectors::Collectors,
    /// Objects draw their own random numbers, so they change no other draw of a seed.
    rng: SmallRng,
}

impl Objects {
    pub fn new(seed: u64) -> Objects {
        Objects {
            executor: executor::Executor::default(),
            requests: requests::Requests::default(),
            records: checks::Records::default(),
            collectors: collectors::Collectors::default(),
            rng: SmallRng::seed_from_u64(seed.rotate_left(32)),
        }
    }
}

pub(crate) enum ObjectEvent {
    /// A task's sleep is over.
    Alarm(oneshot::Sender<()>),
    /// A node's reply reaches the task that asked.
    Reply(oneshot::Sender<requests::Reply>, requests::Reply),
    /// A process goes on with the tasks that had to wait, unless it is still frozen.
    Resume(ProcessId),
    /// A process dies, in the middle of whatever it does.
    Kill(ProcessId),
}

impl World {
    /// Runs `work` in a client process of its own.
    pub fn start_client<T, F>(&mut self, work: impl FnOnce(ObjectClient) -> F) -> Job<T>
    where
        T: Send + 'static,
        F: Future<Output = T> + Send + 'static,
    {
        self.start_process(None, |process| work(ObjectClient::new(process)))
    }

    pub(crate) fn on_object_event(&mut self, event: ObjectEvent) {
        // A task that is no longer waiting has timed out, or its process has died.
        match event {
            ObjectEvent::Alarm(sleeper) => sleeper.send(()).unwrap_or(()),
            ObjectEvent::Reply(asker, reply) => asker.send(reply).unwrap_or(()),
            ObjectEvent::Resume(process) => self.objects.executor.resume(process),
            ObjectEvent::Kill(process) => self.kill_process(process),
        }
        self.run_ready_tasks();
    }
}
