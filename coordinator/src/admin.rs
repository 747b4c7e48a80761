//! The service that operators call.

use std::sync::Arc;
use std::time::Duration;

use ebb_common::change::Action;
use ebb_common::command::Kind;
use ebb_common::map::Rejection;
use ebb_common::{Change, ClusterMap, Epoch, Layout, Nothing, PowerMode, PowerPolicy, Schedule, StateImage, Token};
use ebb_proto::v1::admin_server::Admin;
use ebb_proto::v1::operate_request::Operation as Order;
use ebb_proto::v1::{self as pb, Changed};
use jiff::tz::TimeZone;
use tonic::{Request, Response, Status};

use crate::audit::Author;
use crate::group::{ASK_TIMEOUT, check_release};
use crate::{Shared, views};
use ebb_control::operations_of;

/// Three heartbeats. A node that has not reported by then shows as not answering.
const FRESH_WAIT: Duration = Duration::from_millis(600);
const FRESH_POLL: Duration = Duration::from_millis(10);
const FRESH_SURVEY: Duration = Duration::from_millis(500);
const MAX_DIRTY_SHOWN: u32 = 10_000;

pub(crate) struct AdminService(pub Arc<Shared>);

type Reply<T> = Result<Response<T>, Status>;

fn refused(rejection: Rejection) -> Status {
    match rejection {
        Rejection::AlreadyFormed => Status::already_exists(rejection.to_string()),
        _ => Status::failed_precondition(rejection.to_string()),
    }
}

/// Reads an enum of a request, which protobuf gives as a number.
fn known<T: TryFrom<i32>>(what: &str, number: i32) -> Result<T, Status> {
    T::try_from(number)
        .map_err(|_| Status::invalid_argument(format!("{number} is not a {what} that this release knows")))
}

impl AdminService {
    /// The map with every change that was committed before the call.
    async fn current_map(&self) -> Result<Arc<ClusterMap>, Status> {
        self.0.consensus.confirm().await?;
        Ok(self.0.consensus.replicated.state().map.clone())
    }

    async fn formed_map(&self) -> Result<Arc<ClusterMap>, Status> {
        Some(self.current_map().await?).filter(|map| map.is_formed()).ok_or_else(|| refused(Rejection::NotFormed))
    }

    async fn wait_for_heartbeats(&self) -> Result<(), Status> {
        let asked = self.0.now();
        while !self.0.as_leader(|controller, state, now| {
            now >= asked + FRESH_WAIT || controller.has_heard_all(&state.map, asked)
        })? {
            tokio::time::sleep(FRESH_POLL).await;
        }
        Ok(())
    }

    /// Gives the reconciler a moment to record the releases that have just been heard, so that the level is up to date.
    async fn wait_for_releases(&self) -> Result<(), Status> {
        let deadline = self.0.now() + FRESH_WAIT;
        while self
            .0
            .as_leader(|controller, state, now| now < deadline && controller.has_releases_to_record(&state.map))?
        {
            self.0.wake.notify_one();
            tokio::time::sleep(FRESH_POLL).await;
        }
        Ok(())
    }

    /// Commits the change that `plan` makes, planning it again whenever the reconciler gets in first.
    async fn change(&self, author: &Author, plan: impl Fn(&ClusterMap) -> Result<Change, Rejection>) -> Reply<Changed> {
        let mut map = self.current_map().await?;
        loop {
            // A try that is committed after this look makes the change below stale.
            if let Some(epoch) = self.0.earlier_try(author) {
                return Ok(Response::new(Changed { epoch }));
            }
            let change = plan(&map).map_err(refused)?;
            map.apply(&change).map_err(refused)?;
            if let Some(epoch) = self.propose(author, change).await? {
                return Ok(Response::new(Changed { epoch: epoch.0 }));
            }
            map = self.0.consensus.replicated.state().map.clone();
        }
    }

    /// The operation that an earlier try began. A loss takes a change for each node, so one does not show it done.
    fn begun_earlier(&self, author: &Author, order: &Order) -> Option<u64> {
        self.0.earlier_try(author).filter(|_| !matches!(order, Order::AcceptLoss(_)))
    }

    async fn carry_out(&self, author: &Author, order: &Order, dry_run: bool) -> Result<pb::Preview, Status> {
        let preview = self.0.as_leader(|controller, state, _| controller.preview(state, order))?.map_err(refused)?;
        if dry_run {
            return Ok(preview);
        }
        while let Some(change) =
            self.0.as_leader(|controller, state, _| controller.order(&state.map, order))?.map_err(refused)?
        {
            if let operation @ Some(_) = self.begun_earlier(author, order) {
                return Ok(pb::Preview { operation, ..preview });
            }
            let parent = change.parent;
            if self.propose(author, change).await?.is_some() && !matches!(order, Order::AcceptLoss(_)) {
                return Ok(pb::Preview { operation: Some(parent.next().0), ..preview });
            }
        }
        let map = self.0.consensus.replicated.state().map.clone();
        let operation = operations_of(&map, order).map(|operation| operation.id.0).max();
        Ok(pb::Preview { operation, ..preview })
    }

    /// `None` if the change has gone stale.
    async fn propose(&self, author: &Author, change: Change) -> Result<Option<Epoch>, Status> {
        // What room is left is for failing over.
        if 2 * self.0.group.count_full() > self.0.consensus.seats().len() {
            return Err(Status::resource_exhausted(
                "most coordinators' disks are full, so nothing can be changed; free some space",
            ));
        }
        match self.0.record(author, change.reason.clone(), Kind::Change(change)).await? {
            Err(Rejection::Stale { .. }) => Ok(None),
            applied => applied.map(Some).map_err(refused),
        }
    }
}

#[tonic::async_trait]
impl Admin for AdminService {
    async fn form(&self, request: Request<pb::FormRequest>) -> Reply<Changed> {
        let author = Author::of(&request);
        let layout: Layout = known("layout", request.get_ref().layout)?;
        let pb::FormRequest { nodes, replicas, settings, .. } = request.into_inner();
        self.change(&author, |map| {
            if map.is_formed() {
                return Err(Rejection::AlreadyFormed);
            }
            let first = ClusterMap::form(nodes.clone(), replicas, layout, &settings)?;
            let first = ClusterMap { coordinators: self.0.addresses(), ..first };
            Ok(map.change("the cluster is formed", Action::Form(first)))
        })
        .await
    }

    async fn get_status(&self, request: Request<pb::StatusRequest>) -> Reply<pb::Status> {
        self.formed_map().await?;
        if request.into_inner().fresh {
            tokio::join!(self.wait_for_heartbeats(), self.0.survey(FRESH_SURVEY)).0?;
            self.wait_for_releases().await?;
        }
        Ok(Response::new(self.0.status()?))
    }

    async fn get_partitions(&self, request: Request<pb::PartitionsRequest>) -> Reply<pb::Partitions> {
        self.formed_map().await?;
        self.wait_for_heartbeats().await?;
        let (map, loads) =
            self.0.as_leader(|controller, state, _| (state.map.clone(), controller.loads(&state.map)))?;
        Ok(Response::new(pb::Partitions {
            partitions: views::partitions(&map, &loads, request.into_inner().token.map(Token)),
        }))
    }

    async fn get_epochs(&self, _: Request<pb::EpochsRequest>) -> Reply<pb::Epochs> {
        self.formed_map().await?;
        let epochs = self.0.consensus.replicated.state().membership.iter().map(views::epoch).collect();
        Ok(Response::new(pb::Epochs { epochs }))
    }

    async fn get_dirty(&self, request: Request<pb::DirtyRequest>) -> Reply<pb::Dirty> {
        self.formed_map().await?;
        self.wait_for_heartbeats().await?;
        let limit = request.into_inner().limit.min(MAX_DIRTY_SHOWN) as usize;
        Ok(Response::new(views::dirty(&self.0.consensus.replicated.state(), limit)))
    }

    async fn set_power(&self, request: Request<pb::PowerRequest>) -> Reply<pb::PowerPlan> {
        let author = Author::of(&request);
        let pb::PowerRequest { level, dry_run } = request.into_inner();
        let change = |map: &ClusterMap| map.change(format!("power level set to {level}"), Action::SetPowerLevel(level));
        let map = self.formed_map().await?;
        let plan = views::power_plan(&self.0.consensus.replicated.state(), level);
        if !dry_run && (level != map.power_level || map.power_mode() != PowerMode::Manual) {
            self.change(&author, |map| Ok(change(map))).await?;
        } else {
            map.apply(&change(&map)).map_err(refused)?;
        }
        Ok(Response::new(plan))
    }

    async fn set_power_policy(&self, request: Request<pb::PowerPolicyRequest>) -> Reply<Changed> {
        let (author, mut request) = (Author::of(&request), request.into_inner());
        if let Some(Schedule { time_zone, .. }) = request.schedule.as_mut().filter(|it| !it.shifts.is_empty()) {
            let name = TimeZone::get(time_zone).ok().and_then(|zone| zone.iana_name().map(str::to_owned));
            let unknown = || format!("{time_zone:?} is not a time zone; use a name such as Europe/Berlin or UTC");
            *time_zone = name.ok_or_else(|| Status::invalid_argument(unknown()))?;
        }
        let asked_mode = request.mode.map(|number| known("power mode", number)).transpose()?;
        self.formed_map().await?;
        self.change(&author, |map| {
            let schedule = request.schedule.as_ref().or(map.schedule()).filter(|it| !it.shifts.is_empty()).cloned();
            let mode = asked_mode.unwrap_or(match map.power_mode() {
                PowerMode::Auto => PowerMode::Auto,
                _ if schedule.is_some() => PowerMode::Schedule,
                _ => PowerMode::Manual,
            });
            let shifts = schedule.as_ref().map_or(0, |schedule| schedule.shifts.len());
            let reason = format!("power mode set to {}, with {shifts} scheduled shifts", mode.word());
            Ok(map.change(reason, Action::SetPowerPolicy(PowerPolicy { mode, schedule })))
        })
        .await
    }

    async fn set_settings(&self, request: Request<pb::SettingsRequest>) -> Reply<Changed> {
        let author = Author::of(&request);
        let assignments = request.into_inner().settings;
        self.formed_map().await?;
        self.change(&author, |map| {
            Ok(map.change(
                format!("settings changed: {}", assignments.join(" ")),
                Action::SetSettings(map.settings.with(&assignments, map.shape())?),
            ))
        })
        .await
    }

    async fn operate(&self, request: Request<pb::OperateRequest>) -> Reply<pb::Preview> {
        let author = Author::of(&request);
        let pb::OperateRequest { dry_run, operation } = request.into_inner();
        let order =
            operation.ok_or_else(|| Status::invalid_argument("the operation is not one that this release knows"))?;
        self.formed_map().await?;
        self.wait_for_heartbeats().await?;
        let outcome = self.carry_out(&author, &order, dry_run).await;
        match self.begun_earlier(&author, &order) {
            None => outcome.map(Response::new),
            operation => Ok(Response::new(pb::Preview { operation, ..outcome.unwrap_or_default() })),
        }
    }

    async fn cancel(&self, request: Request<pb::CancelRequest>) -> Reply<Changed> {
        let author = Author::of(&request);
        let id = Epoch(request.into_inner().operation);
        self.change(&author, |map| Ok(map.change(format!("operation {id} is cancelled"), Action::Cancel(id)))).await
    }

    async fn get_overview(&self, _: Request<pb::OverviewRequest>) -> Reply<pb::Overview> {
        self.formed_map().await?;
        let timeline = self.0.as_leader(|controller, state, _| controller.chronicle.timeline(&state.timeline))?;
        Ok(Response::new(pb::Overview { status: Some(self.0.status()?), timeline: Some(timeline) }))
    }

    async fn get_audit(&self, _: Request<pb::AuditRequest>) -> Reply<pb::Audit> {
        self.current_map().await?;
        Ok(Response::new(pb::Audit { acts: self.0.consensus.replicated.state().audit.iter().cloned().collect() }))
    }

    async fn note(&self, request: Request<pb::NoteRequest>) -> Reply<Changed> {
        let (author, what) = (Author::of(&request), format!("noted: {}", request.into_inner().what));
        let epoch = self.0.record(&author, what, Kind::Nothing(Nothing {})).await?.map_err(refused)?;
        Ok(Response::new(Changed { epoch: epoch.0 }))
    }

    async fn reseat(&self, request: Request<pb::ReseatRequest>) -> Reply<pb::Reseated> {
        let waiting = self.0.reseat(&Author::of(&request), request.get_ref()).await?;
        Ok(Response::new(pb::Reseated { waiting }))
    }

    async fn backup(&self, _: Request<pb::BackupRequest>) -> Reply<StateImage> {
        self.formed_map().await?;
        Ok(Response::new(self.0.consensus.replicated.state().backup()))
    }

    async fn restore(&self, request: Request<StateImage>) -> Reply<Changed> {
        let (author, mut records) = (Author::of(&request), request.into_inner());
        let found = ClusterMap { coordinators: self.0.addresses(), ..std::mem::take(&mut records.map) };
        let restore = |map: &ClusterMap| map.change("the coordinators are restored", Action::Restore(found.clone()));
        let map = self.current_map().await?;
        for (seat, answer) in self.0.survey(ASK_TIMEOUT).await {
            if let Some(coordinator) = answer {
                check_release(&seat.address, &coordinator, found.level_to_apply())?;
            }
        }
        // If the cluster is formed, or is by now, `change` finds whether this call did that.
        if map.apply(&restore(&map)).is_ok() {
            self.0.consensus.propose(Kind::RestoreRecords(records).into()).await?.ok();
        }
        self.change(&author, |map| Ok(restore(map))).await
    }
}
