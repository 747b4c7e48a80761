//! The service that operators call, through the commands of `docs/cli.md`. Only the leader answers it.
//!
//! This file reads the requests and makes the replies. `proposals` commits the changes, and `views` puts the state in
//! the form that operators see.

mod proposals;
mod views;

use std::sync::Arc;
use std::time::Duration;

use ebb_common::change::Action;
use ebb_common::command::Kind;
use ebb_common::map::Rejection;
use ebb_common::{
    Change, ClusterMap, Epoch, FeatureLevel, Layout, Nothing, PowerMode, PowerPolicy, Schedule, StateImage, Token,
};
use ebb_proto::v1::admin_server::Admin;
use ebb_proto::v1::{self as pb, Changed};
use jiff::tz::TimeZone;
use tokio::time::sleep;
use tonic::{Request, Response, Status};

use crate::audit::{AuditTrail, Author};
use crate::group::{DESCRIBE_TIMEOUT, Group, GroupChanges, check_all_support};
use crate::leadership::Leadership;
use crate::raft::{Consensus, NotLeader};
use crate::status::cluster_status;

/// How long a call waits for fresh reports, which is three heartbeats. A node that has not reported by then shows as
/// not answering.
const FRESH_WAIT: Duration = Duration::from_millis(600);
/// How often a call that waits for fresh reports looks whether they have come.
const FRESH_POLL: Duration = Duration::from_millis(10);
/// How long a fresh status waits for the other coordinators.
const FRESH_SURVEY: Duration = Duration::from_millis(500);
/// The most entries of the dirty table that one reply lists.
const MAX_DIRTY_SHOWN: u32 = 10_000;

/// Answers `ecadmin` and the dashboard.
pub(crate) struct AdminService {
    pub consensus: Consensus,
    pub leadership: Arc<Leadership>,
    pub audit: Arc<AuditTrail>,
    pub group: Arc<Group>,
    pub group_changes: Arc<GroupChanges>,
}

type Reply<T> = Result<Response<T>, Status>;

impl AdminService {
    /// The map with every change that was committed before the call.
    async fn current_map(&self) -> Result<Arc<ClusterMap>, Status> {
        self.consensus.confirm().await?;
        Ok(self.consensus.map())
    }

    /// The same as [`Self::current_map`], but it refuses the call until the cluster is formed.
    async fn formed_map(&self) -> Result<Arc<ClusterMap>, Status> {
        let map = self.current_map().await?;
        if !map.is_formed() {
            return Err(refused(Rejection::NotFormed));
        }
        Ok(map)
    }

    fn status(&self) -> Result<pb::Status, NotLeader> {
        cluster_status(&self.consensus, &self.leadership, &self.group)
    }

    /// Waits for a report from the nodes that is no older than this call, for up to [`FRESH_WAIT`].
    async fn wait_for_heartbeats(&self) -> Result<(), Status> {
        let asked = self.leadership.now();
        loop {
            let is_over = self.leadership.as_leader(|controller, state, now| {
                now >= asked + FRESH_WAIT || controller.has_heard_all(&state.map, asked)
            })?;
            if is_over {
                return Ok(());
            }
            sleep(FRESH_POLL).await;
        }
    }

    /// Gives the reconciler a moment to record the releases that have just been heard, so that the level is up to date.
    async fn wait_for_releases(&self) -> Result<(), Status> {
        let deadline = self.leadership.now() + FRESH_WAIT;
        loop {
            let is_over = self.leadership.as_leader(|controller, state, now| {
                now >= deadline || !controller.has_releases_to_record(&state.map)
            })?;
            if is_over {
                return Ok(());
            }
            self.leadership.wake_reconciler();
            sleep(FRESH_POLL).await;
        }
    }
}

#[tonic::async_trait]
impl Admin for AdminService {
    async fn form(&self, request: Request<pb::FormRequest>) -> Reply<Changed> {
        let author = Author::of(&request);
        let pb::FormRequest { nodes, replicas, settings, layout, .. } = request.into_inner();
        let layout: Layout = decode_enum("layout", layout)?;
        let first = ClusterMap::form(nodes, replicas, layout, &settings);

        // Machines and some settings need more than the first feature level, which every coordinator must then know.
        let level = first.as_ref().map_or(FeatureLevel::FIRST, ClusterMap::level_to_apply);
        if level > FeatureLevel::FIRST && !self.current_map().await?.is_formed() {
            check_all_support(&self.group.survey(DESCRIBE_TIMEOUT).await, level)?;
        }

        self.change_map(&author, |map| {
            if map.is_formed() {
                return Err(Rejection::AlreadyFormed);
            }
            let first = ClusterMap { coordinators: self.consensus.addresses(), ..first.clone()? };
            Ok(map.change("the cluster is formed", Action::Form(first)))
        })
        .await
    }

    async fn get_status(&self, request: Request<pb::StatusRequest>) -> Reply<pb::Status> {
        self.formed_map().await?;
        if request.into_inner().fresh {
            let (heard, _members) = tokio::join!(self.wait_for_heartbeats(), self.group.survey(FRESH_SURVEY));
            heard?;
            self.wait_for_releases().await?;
        }
        Ok(Response::new(self.status()?))
    }

    async fn get_partitions(&self, request: Request<pb::PartitionsRequest>) -> Reply<pb::Partitions> {
        self.formed_map().await?;
        self.wait_for_heartbeats().await?;
        // Both are taken in one look, so that the loads are those of this map's partitions.
        let (map, loads) =
            self.leadership.as_leader(|controller, state, _| (state.map.clone(), controller.loads(&state.map)))?;
        let token = request.into_inner().token.map(Token);
        Ok(Response::new(pb::Partitions { partitions: views::partitions(&map, &loads, token) }))
    }

    async fn get_epochs(&self, _: Request<pb::EpochsRequest>) -> Reply<pb::Epochs> {
        self.formed_map().await?;
        let epochs = self.consensus.replicated.state().membership.iter().map(views::epoch).collect();
        Ok(Response::new(pb::Epochs { epochs }))
    }

    async fn get_dirty(&self, request: Request<pb::DirtyRequest>) -> Reply<pb::Dirty> {
        self.formed_map().await?;
        self.wait_for_heartbeats().await?;
        let limit = request.into_inner().limit.min(MAX_DIRTY_SHOWN) as usize;
        Ok(Response::new(views::dirty(&self.consensus.replicated.state(), limit)))
    }

    async fn set_power(&self, request: Request<pb::PowerRequest>) -> Reply<pb::PowerPlan> {
        let author = Author::of(&request);
        let pb::PowerRequest { level, dry_run } = request.into_inner();
        let map = self.formed_map().await?;
        let plan = views::power_plan(&self.consensus.replicated.state(), level);

        let is_set_already = level == map.power_level && map.power_mode() == PowerMode::Manual;
        if dry_run || is_set_already {
            // Nothing is committed, but a level that the map would refuse is refused all the same.
            map.apply(&power_level_change(&map, level)).map_err(refused)?;
        } else {
            self.change_map(&author, |map| Ok(power_level_change(map, level))).await?;
        }
        Ok(Response::new(plan))
    }

    async fn set_power_policy(&self, request: Request<pb::PowerPolicyRequest>) -> Reply<Changed> {
        let author = Author::of(&request);
        let pb::PowerPolicyRequest { mode, mut schedule } = request.into_inner();
        if let Some(schedule) = &mut schedule
            && !schedule.shifts.is_empty()
        {
            schedule.time_zone = canonical_time_zone(&schedule.time_zone)?;
        }
        let mode = mode.map(|number| decode_enum("power mode", number)).transpose()?;

        self.formed_map().await?;
        self.change_map(&author, |map| Ok(power_policy_change(map, mode, schedule.as_ref()))).await
    }

    async fn set_settings(&self, request: Request<pb::SettingsRequest>) -> Reply<Changed> {
        let author = Author::of(&request);
        let assignments = request.into_inner().settings;
        self.formed_map().await?;
        self.change_map(&author, |map| {
            let settings = map.settings.with(&assignments, map.shape())?;
            let reason = format!("settings changed: {}", assignments.join(" "));
            Ok(map.change(reason, Action::SetSettings(settings)))
        })
        .await
    }

    async fn operate(&self, request: Request<pb::OperateRequest>) -> Reply<pb::Preview> {
        let author = Author::of(&request);
        let pb::OperateRequest { dry_run, operation } = request.into_inner();
        let Some(order) = operation else {
            return Err(Status::invalid_argument("the operation is not one that this release knows"));
        };
        self.formed_map().await?;
        self.wait_for_heartbeats().await?;

        let outcome = self.carry_out(&author, &order, dry_run).await;
        // Once a try of this call has begun the operation the call has succeeded, even if this try was refused.
        if let Some(operation) = self.operation_begun_by(&author, &order) {
            return Ok(Response::new(pb::Preview { operation: Some(operation), ..outcome.unwrap_or_default() }));
        }
        outcome.map(Response::new)
    }

    async fn cancel(&self, request: Request<pb::CancelRequest>) -> Reply<Changed> {
        let author = Author::of(&request);
        let id = Epoch(request.into_inner().operation);
        self.change_map(&author, |map| Ok(map.change(format!("operation {id} is cancelled"), Action::Cancel(id)))).await
    }

    async fn get_overview(&self, _: Request<pb::OverviewRequest>) -> Reply<pb::Overview> {
        self.formed_map().await?;
        let timeline =
            self.leadership.as_leader(|controller, state, _| controller.recent_samples.timeline(&state.timeline))?;
        Ok(Response::new(pb::Overview { status: Some(self.status()?), timeline: Some(timeline) }))
    }

    async fn get_audit(&self, _: Request<pb::AuditRequest>) -> Reply<pb::Audit> {
        self.current_map().await?;
        let acts = self.consensus.replicated.state().audit.iter().cloned().collect();
        Ok(Response::new(pb::Audit { acts }))
    }

    async fn note(&self, request: Request<pb::NoteRequest>) -> Reply<Changed> {
        let author = Author::of(&request);
        let what = format!("noted: {}", request.into_inner().what);
        let epoch = self.audit.commit(&author, what, Kind::Nothing(Nothing {})).await?.map_err(refused)?;
        Ok(Response::new(Changed { epoch: epoch.0 }))
    }

    async fn reseat(&self, request: Request<pb::ReseatRequest>) -> Reply<pb::Reseated> {
        let progress = self.group_changes.advance(&Author::of(&request), request.get_ref()).await?;
        Ok(Response::new(pb::Reseated { waiting: progress.waiting_for().to_owned() }))
    }

    async fn backup(&self, _: Request<pb::BackupRequest>) -> Reply<StateImage> {
        self.formed_map().await?;
        Ok(Response::new(self.consensus.replicated.state().backup()))
    }

    /// The image's map is committed as a change, and the rest of it goes before in an entry of its own.
    async fn restore(&self, request: Request<StateImage>) -> Reply<Changed> {
        let author = Author::of(&request);
        let mut records = request.into_inner();
        let mut restored = std::mem::take(&mut records.map);
        restored.coordinators = self.consensus.addresses();

        let map = self.current_map().await?;
        if !map.is_formed() {
            check_all_support(&self.group.survey(DESCRIBE_TIMEOUT).await, restored.level_to_apply())?;
        }

        // A cluster that is formed keeps its records. `change_map` then finds whether a try of this call formed it.
        if map.apply(&restore_change(&map, &restored)).is_ok() {
            self.consensus.propose(Kind::RestoreRecords(records).into()).await?.ok();
        }
        self.change_map(&author, |map| Ok(restore_change(map, &restored))).await
    }
}

/// The reply to a change that the map does not allow.
fn refused(rejection: Rejection) -> Status {
    match rejection {
        Rejection::AlreadyFormed => Status::already_exists(rejection.to_string()),
        _ => Status::failed_precondition(rejection.to_string()),
    }
}

/// Reads an enum of a request, which protobuf gives as a number.
fn decode_enum<T: TryFrom<i32>>(what: &str, number: i32) -> Result<T, Status> {
    T::try_from(number)
        .map_err(|_| Status::invalid_argument(format!("{number} is not a {what} that this release knows")))
}

/// The name of a time zone as the IANA database spells it.
fn canonical_time_zone(name: &str) -> Result<String, Status> {
    if let Ok(zone) = TimeZone::get(name)
        && let Some(canonical) = zone.iana_name()
    {
        return Ok(canonical.to_owned());
    }
    Err(Status::invalid_argument(format!("{name:?} is not a time zone; use a name such as Europe/Berlin or UTC")))
}

fn power_level_change(map: &ClusterMap, level: u32) -> Change {
    map.change(format!("power level set to {level}"), Action::SetPowerLevel(level))
}

/// Without a `schedule` the map keeps its own, and one with no shifts removes it. Without a `mode` the autopilot stays
/// on if it is, and otherwise the schedule is followed if there is one.
fn power_policy_change(map: &ClusterMap, mode: Option<PowerMode>, schedule: Option<&Schedule>) -> Change {
    let schedule = schedule.or(map.schedule()).filter(|schedule| !schedule.shifts.is_empty());
    let mode = match mode {
        Some(mode) => mode,
        None if map.power_mode() == PowerMode::Auto => PowerMode::Auto,
        None if schedule.is_some() => PowerMode::Schedule,
        None => PowerMode::Manual,
    };
    let shifts = schedule.map_or(0, |schedule| schedule.shifts.len());
    let reason = format!("power mode set to {}, with {shifts} scheduled shifts", mode.word());
    map.change(reason, Action::SetPowerPolicy(PowerPolicy { mode, schedule: schedule.cloned() }))
}

fn restore_change(map: &ClusterMap, restored: &ClusterMap) -> Change {
    map.change("the coordinators are restored", Action::Restore(restored.clone()))
}
