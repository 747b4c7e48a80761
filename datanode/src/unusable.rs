//! Tells the coordinators why a node cannot use its disk. See "A disk that is not there" in `docs/machines.md`.

use std::time::Duration;

use ebb_common::{Release, Report, UnusableDisk};
use ebb_net::{Coordinators, Dialer};
use ebb_proto::internal::control_client::ControlClient;

use crate::{Config, Error};

const CALL_TIMEOUT: Duration = Duration::from_millis(500);

/// Speaks for a node that does not run. It needs nothing from the node's disk.
pub struct Complainer {
    name: String,
    coordinators: Coordinators,
}

impl Complainer {
    pub fn new(config: &Config) -> Result<Complainer, Error> {
        let dialer = Dialer::new(config.cluster.clone(), config.tls.as_ref())?;
        Ok(Complainer { name: config.name.clone(), coordinators: Coordinators::new(dialer, &config.coordinators)? })
    }

    /// Sends the cause once. The coordinators forget it within seconds, so the caller repeats it while it holds.
    pub async fn complain(&self, cause: &str) {
        let disk = UnusableDisk { name: self.name.clone(), cause: cause.to_owned() };
        let report = &Report { unusable_disk: Some(disk), release: Some(Release::this()), ..Report::default() };
        let call = |link| async move { ControlClient::new(link).heartbeat(report.clone()).await };
        // The report names no member, so the leader refuses it as a heartbeat once it has taken note of the cause.
        self.coordinators.call(CALL_TIMEOUT, Duration::ZERO, call).await.ok();
    }
}
