//! Makes the state that a node's services and tasks share, and hands each of them the parts that it uses.

use std::convert::Infallible;
use std::sync::Arc;

use ebb_store::Store;
use tokio::sync::{Semaphore, watch};

use crate::admission::Admission;
use crate::data::DataService;
use crate::disk_reads::SpareReaders;
use crate::driver::DriverParts;
use crate::ending::Shutdown;
use crate::fast::FastTier;
use crate::gauges::Gauges;
use crate::inbox::Inbox;
use crate::listing::{Lister, ListingCounters};
use crate::monitoring::{Monitor, RequestTimes};
use crate::peer::PeerService;
use crate::responses::ResponseBuilder;
use crate::scrubber::{ScrubProgress, Scrubber};
use crate::session::Intake;
use crate::storage::Storage;
use crate::upkeep::Upkeep;
use crate::view::View;
use crate::vitals::Vitals;

/// Everything that more than one service or task uses. Only `run` holds it whole.
pub(crate) struct Parts {
    view: Arc<View>,
    store: Storage,
    inbox: Inbox,
    vitals: Arc<Vitals>,
    gauges: Arc<Gauges>,
    fast_tier: Arc<FastTier>,
    request_times: RequestTimes,
    listing_counters: Arc<ListingCounters>,
    scrub_progress: Arc<ScrubProgress>,
    /// Becomes true to end the clients' sessions, each of which holds a receiver.
    closing: watch::Sender<bool>,
}

impl Parts {
    pub fn new(view: Arc<View>, store: Arc<Store>, inbox: Inbox) -> Parts {
        let store = Storage::new(store);
        Parts {
            fast_tier: Arc::new(FastTier::new(view.clone(), store.clone(), inbox.clone())),
            view,
            store,
            inbox,
            vitals: Arc::default(),
            gauges: Arc::default(),
            request_times: RequestTimes::new(),
            listing_counters: Arc::default(),
            scrub_progress: Arc::default(),
            closing: watch::Sender::new(false),
        }
    }

    pub fn data_service(&self, max_sessions: usize) -> DataService {
        let intake = Intake { view: self.view.clone(), inbox: self.inbox.clone(), admission: Admission::new() };
        let responses = ResponseBuilder {
            view: self.view.clone(),
            store: self.store.clone(),
            vitals: self.vitals.clone(),
            gauges: self.gauges.clone(),
            fast_tier: self.fast_tier.clone(),
            request_times: self.request_times.clone(),
            spare_readers: SpareReaders::default(),
        };
        DataService {
            view: self.view.clone(),
            intake: Arc::new(intake),
            responses: Arc::new(responses),
            lister: Lister::new(
                self.view.clone(),
                self.store.clone(),
                self.inbox.clone(),
                self.listing_counters.clone(),
            ),
            session_slots: Arc::new(Semaphore::new(max_sessions.min(Semaphore::MAX_PERMITS))),
            closing: self.closing.clone(),
        }
    }

    pub fn peer_service(&self) -> PeerService {
        PeerService { view: self.view.clone(), store: self.store.clone(), inbox: self.inbox.clone() }
    }

    pub fn driver_parts(&self) -> DriverParts {
        DriverParts {
            view: self.view.clone(),
            store: self.store.clone(),
            inbox: self.inbox.clone(),
            vitals: self.vitals.clone(),
            gauges: self.gauges.clone(),
        }
    }

    pub fn monitor(&self) -> Monitor {
        Monitor {
            view: self.view.clone(),
            store: self.store.clone(),
            vitals: self.vitals.clone(),
            fast_tier: self.fast_tier.clone(),
            request_times: self.request_times.clone(),
            listing_counters: self.listing_counters.clone(),
            scrub_progress: self.scrub_progress.clone(),
        }
    }

    pub fn upkeep(&self) -> Upkeep {
        Upkeep {
            view: self.view.clone(),
            store: self.store.clone(),
            inbox: self.inbox.clone(),
            vitals: self.vitals.clone(),
            gauges: self.gauges.clone(),
        }
    }

    pub fn scrubber(&self) -> Scrubber {
        Scrubber {
            view: self.view.clone(),
            store: self.store.clone(),
            vitals: self.vitals.clone(),
            progress: self.scrub_progress.clone(),
        }
    }

    pub async fn compact_markers(&self) -> Infallible {
        crate::markers::compact(self.store.clone()).await
    }

    pub async fn keep_up_fast_tier(&self) -> Infallible {
        self.fast_tier.run(&self.vitals).await
    }

    pub fn shutdown(&self) -> Shutdown {
        Shutdown {
            view: self.view.clone(),
            store: self.store.clone(),
            inbox: self.inbox.clone(),
            vitals: self.vitals.clone(),
            fast_tier: self.fast_tier.clone(),
            closing: self.closing.clone(),
        }
    }
}
