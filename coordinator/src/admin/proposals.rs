//! Commits an operator's changes to the map.
//!
//! A change names the epoch that it was planned for, and the reconciler may get in first, so a stale change is planned
//! again. A caller that gets no answer sends its call again, so the audit trail is searched for an earlier try.

use ebb_common::command::Kind;
use ebb_common::map::Rejection;
use ebb_common::{Change, ClusterMap, Epoch};
use ebb_control::operations_of;
use ebb_proto::v1::operate_request::Operation as Order;
use ebb_proto::v1::{Changed, Preview};
use tonic::{Response, Status};

use super::{AdminService, Reply, refused};
use crate::audit::Author;

/// What became of a change that was not refused.
enum Proposed {
    /// It was applied, and made this epoch.
    Applied(Epoch),
    /// Another change got in first, so this one had no effect.
    Stale,
}

/// Whether one change begins the whole of this order. Accepting a loss takes a change for each node.
fn takes_one_change(order: &Order) -> bool {
    !matches!(order, Order::AcceptLoss(_))
}

impl AdminService {
    /// Commits the change that `plan` makes, planning it again whenever the reconciler gets in first.
    pub(super) async fn change_map(
        &self,
        author: &Author,
        plan: impl Fn(&ClusterMap) -> Result<Change, Rejection>,
    ) -> Reply<Changed> {
        let mut map = self.current_map().await?;
        loop {
            // An earlier try that is committed only after this look makes the change below stale.
            if let Some(epoch) = self.audit.earlier_try(author) {
                return Ok(Response::new(Changed { epoch }));
            }

            let change = plan(&map).map_err(refused)?;
            // A change that the map would refuse is kept out of the log.
            map.apply(&change).map_err(refused)?;
            match self.propose(author, change).await? {
                Proposed::Applied(epoch) => return Ok(Response::new(Changed { epoch: epoch.0 })),
                Proposed::Stale => map = self.consensus.map(),
            }
        }
    }

    /// The id of the operation that a try of this call has begun, if the audit trail shows one.
    pub(super) fn operation_begun_by(&self, author: &Author, order: &Order) -> Option<u64> {
        // For an order of several changes, one of them in the trail does not show that it is done.
        if !takes_one_change(order) {
            return None;
        }
        self.audit.earlier_try(author)
    }

    /// Previews an order and, unless this is a dry run, commits the changes that begin it.
    pub(super) async fn carry_out(&self, author: &Author, order: &Order, dry_run: bool) -> Result<Preview, Status> {
        let preview = self.leadership.as_leader(|controller, state, _| controller.preview(state, order))?;
        let preview = preview.map_err(refused)?;
        if dry_run {
            return Ok(preview);
        }

        while let Some(change) = self.next_change_for(order)? {
            // An earlier try has done the work, and the caller fills in the id of its operation.
            if self.operation_begun_by(author, order).is_some() {
                return Ok(preview);
            }

            // An operation is named by the epoch that begins it.
            let operation = change.parent.next();
            let proposed = self.propose(author, change).await?;
            if matches!(proposed, Proposed::Applied(_)) && takes_one_change(order) {
                return Ok(Preview { operation: Some(operation.0), ..preview });
            }
        }

        // The map has all that the order asks for, so the reply names the newest operation that works on it.
        let map = self.consensus.map();
        let operation = operations_of(&map, order).map(|operation| operation.id.0).max();
        Ok(Preview { operation, ..preview })
    }

    /// The next change that the order needs, if it needs any.
    fn next_change_for(&self, order: &Order) -> Result<Option<Change>, Status> {
        let planned = self.leadership.as_leader(|controller, state, _| controller.order(&state.map, order))?;
        planned.map_err(refused)
    }

    async fn propose(&self, author: &Author, change: Change) -> Result<Proposed, Status> {
        // The little room that is left is kept for the changes of a failover.
        if 2 * self.group.count_full_disks() > self.consensus.members().len() {
            return Err(Status::resource_exhausted(
                "most coordinators' disks are full, so nothing can be changed; free some space",
            ));
        }

        match self.audit.commit(author, change.reason.clone(), Kind::Change(change)).await? {
            Ok(epoch) => Ok(Proposed::Applied(epoch)),
            Err(Rejection::Stale { .. }) => Ok(Proposed::Stale),
            Err(rejection) => Err(refused(rejection)),
        }
    }
}
