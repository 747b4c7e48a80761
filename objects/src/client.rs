//! The handle from which every operation starts.

use std::sync::Arc;
use std::time::Duration;

use ebb_common::{Backoff, Key, RequestId};
use futures::FutureExt;
use futures::future::RemoteHandle;

use crate::catalog::RecentSettings;
use crate::error::invalid;
use crate::{Bucket, Cluster, Error};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
/// A longer timeout could overflow the clock.
const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);
const RETRY: Backoff = Backoff { first: Duration::from_millis(10), longest: Duration::from_millis(500) };

/// A cluster, and the terms on which requests are made to it. Clones are cheap and share the cluster.
pub struct Client<C> {
    shared: Arc<Shared<C>>,
    /// How long each request to a node may take, retries included. With `None`, the default applies.
    timeout: Option<Duration>,
    /// The id of every request that is made through this client. With `None`, each operation draws its own.
    request: Option<RequestId>,
}

struct Shared<C> {
    cluster: C,
    recent_settings: RecentSettings,
}

impl<C> Clone for Client<C> {
    fn clone(&self) -> Client<C> {
        Client { shared: self.shared.clone(), timeout: self.timeout, request: self.request }
    }
}

impl<C: Cluster> Client<C> {
    pub fn new(cluster: C) -> Client<C> {
        let shared = Shared { cluster, recent_settings: RecentSettings::default() };
        Client { shared: Arc::new(shared), timeout: None, request: None }
    }

    /// A clone that gives each request to a node this long and no longer, retries included. The default is 10 seconds,
    /// and up to the cluster's `disk_timeout` more while the nodes are alive and wait for their disks.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Client<C> {
        Client { timeout: Some(timeout.min(MAX_TIMEOUT)), ..self.clone() }
    }

    /// A clone whose requests all carry this id. So do those of every bucket, upload and object that comes from it,
    /// and of their tasks in the background.
    #[must_use]
    pub fn with_request_id(&self, request: RequestId) -> Client<C> {
        Client { request: Some(request), ..self.clone() }
    }

    /// The id that [`Client::with_request_id`] has set, or else a new one. A new one is never zero, which on the
    /// wire means that there is none.
    pub fn request_id(&self) -> RequestId {
        self.request.unwrap_or_else(|| RequestId(self.cluster().random().max(1)))
    }

    /// A user's bucket. Its name is 1 to 63 of `a-z`, `0-9`, `.`, `-` and `_`.
    pub fn bucket(&self, name: &str) -> Result<Bucket<C>, Error> {
        Key::check_bucket(name).map_err(invalid)?;
        Ok(self.any_bucket(name))
    }

    /// A bucket whose name is not checked here, so it may be one of the internal buckets in [`crate::names`].
    pub fn any_bucket(&self, name: &str) -> Bucket<C> {
        Bucket { client: self.clone(), name: name.to_owned(), policy: None, choices: None }
    }

    /// The cluster that was given to [`Client::new`].
    pub fn cluster(&self) -> &C {
        &self.shared.cluster
    }

    /// A clone for an operation that takes several requests, which then share one id.
    pub(crate) fn for_one_operation(&self) -> Client<C> {
        self.with_request_id(self.request_id())
    }

    pub(crate) fn timeout(&self) -> Duration {
        self.timeout.unwrap_or(DEFAULT_TIMEOUT)
    }

    /// A timeout that the caller has chosen is never drawn out.
    pub(crate) fn waits_for_disks(&self) -> bool {
        self.timeout.is_none()
    }

    /// Pauses before another try of something that has just failed, and had failed this often before.
    pub(crate) async fn back_off(&self, earlier_failures: u32) {
        self.cluster().sleep(RETRY.pause(earlier_failures, self.cluster().random())).await;
    }

    pub(crate) fn recent_settings(&self) -> &RecentSettings {
        &self.shared.recent_settings
    }

    /// Starts `work`, which runs whether or not the handle is polled, and stops when the handle is dropped.
    pub(crate) fn in_background<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> RemoteHandle<T> {
        let (task, handle) = work.remote_handle();
        self.cluster().spawn(task);
        handle
    }
}
