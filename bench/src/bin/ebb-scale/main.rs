//! Drives three real coordinators with simulated data nodes. `docs/performance.md` has the method and the results.

mod fleet;
mod group;

use std::collections::BTreeMap;
use std::hint::black_box;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use clap::{Parser, value_parser};
use ebb_bench::{MIB, Spread, cpu_seconds, heading, increases, peak_mib};
use ebb_common::change::Action;
use ebb_common::{ClusterMap, DirtyKey, DirtyList, DirtyLists, Key, NodeState, Span, TokenRange, Version};
use ebb_net::sized;
use ebb_proto::internal::control_client::ControlClient;
use ebb_proto::v1::admin_client::AdminClient;
use ebb_proto::v1::map_update::Update;
use ebb_proto::v1::maps_client::MapsClient;
use ebb_proto::v1::{PowerRequest, StatusRequest, WatchRequest};
use fleet::Fleet;
use futures::{StreamExt, TryStreamExt};
use group::Group;
use prost::Message;

const ROUNDS: usize = 3;
/// How long the cluster is watched at rest.
const REST: Duration = Duration::from_secs(6);
/// The most that `dirty_limit` allows.
const DIRTY_KEYS: u64 = 1_000_000;
/// About this many keys fill one of a node's shipments to the dirty table.
const KEYS_PER_SHIPMENT: u64 = 2500;
const SHIPMENTS_IN_FLIGHT: usize = 8;

#[derive(Parser)]
struct Options {
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(10..))]
    nodes: u32,
    #[arg(long, default_value_t = 100_000)]
    partitions: u32,
    /// The default of 1s is too short for so many nodes, if they share their processors with the coordinators
    #[arg(long, default_value = "10s")]
    failure_timeout: String,
}

fn row(what: &str, figure: impl std::fmt::Display) {
    println!("| {what} | {figure} |");
}

/// How long `work` takes, over several rounds.
fn milliseconds<T>(work: impl Fn() -> T) -> Spread {
    let once = |_| {
        let start = Instant::now();
        black_box(work());
        start.elapsed().as_secs_f64() * 1000.0
    };
    (0..ROUNDS).map(once).collect()
}

/// Measures the map, the heartbeats and the leader's load while nothing changes.
async fn at_rest(group: &Group, fleet: &Fleet) -> Result<()> {
    let map = fleet.maps.map();
    row("the map, MiB", format!("{:.1}", map.encoded_len() as f64 / MIB as f64));
    let change = map.change("", Action::SetPowerLevel(map.power_floor()));
    row("applying a change to it, ms", milliseconds(|| map.apply(&change).map(|next| next.digest())));

    let pids = group.pids();
    let processor_seconds = || pids.iter().map(|&pid| cpu_seconds(pid)).collect::<Result<Vec<f64>>>();
    let before = fleet.traffic();
    let used_before = processor_seconds()?;
    tokio::time::sleep(REST).await;
    let after = fleet.traffic();
    let used = increases(&used_before, &processor_seconds()?);

    let per_second = |count: u64| count as f64 / REST.as_secs_f64();
    let heartbeats = per_second(after.heartbeats - before.heartbeats);
    let mib = per_second(after.bytes - before.bytes) / MIB as f64;
    let failed = per_second(after.failed - before.failed);
    row("heartbeats a second", format!("{heartbeats:.0}, of {mib:.1} MiB; {failed:.0} fail"));

    // The busiest coordinator is the leader.
    let most_used = used.into_iter().fold(0.0, f64::max);
    row("the leader's processors at rest", format!("{:.2}", most_used / REST.as_secs_f64()));
    Ok(())
}

/// How one change of the power level went. Times count from the request.
struct PowerChange {
    /// When the first change that switches nodes was committed.
    committed: Duration,
    settled: Duration,
    /// The size of all the changes to the map, which every node is sent.
    bytes: usize,
}

/// Sets the power level, and follows the changes to the map as one node would.
async fn change_power(group: &Group, fleet: &Fleet, level: u32) -> Result<PowerChange> {
    let start = Instant::now();
    let counted_epoch = tokio::sync::watch::Sender::new(fleet.maps.map().epoch);
    let mut committed = None;
    let mut bytes = 0;

    // This ends only with an error.
    let count_changes = async {
        loop {
            let request =
                WatchRequest { epoch: counted_epoch.borrow().0, feature_level: ebb_common::FeatureLevel::CURRENT.0 };
            let call = |link| async move { sized!(MapsClient::new(link)).watch(request).await };
            let mut updates = group.call(call).await?;
            while let Some(update) = updates.message().await? {
                bytes += update.encoded_len();
                let Some(Update::Change(change)) = update.update else { bail!("the watch fell too far behind") };
                if let Some(Action::SetStates(states)) = change.action {
                    ensure!(!states.state.is_down(), "nodes were given up: {}", change.reason);
                    committed.get_or_insert(start.elapsed());
                }
                counted_epoch.send_modify(|epoch| *epoch = epoch.next());
            }
        }
    };

    let settle = async {
        let request = PowerRequest { level, dry_run: false };
        group.call(|link| async move { AdminClient::new(link).set_power(request).await }).await?;
        fleet.settled_at(level).await?;
        let settled = start.elapsed();

        // The fleet has a stream of its own, which may be ahead of the one that is counted.
        let last_epoch = fleet.maps.map().epoch;
        counted_epoch.subscribe().wait_for(|&epoch| epoch >= last_epoch).await?;
        anyhow::Ok(settled)
    };

    let settled = tokio::select! {
        failed = count_changes => failed,
        settled = settle => settled,
    }?;
    Ok(PowerChange { committed: committed.context("no node was switched")?, settled, bytes })
}

fn print_power_changes(level: u32, changes: &[PowerChange]) {
    let print = |what: &str, figure: fn(&PowerChange) -> f64| {
        row(&format!("going to {level} nodes: {what}"), Spread::of(changes, figure));
    };
    print("planned and committed, s", |change| change.committed.as_secs_f64());
    print("settled, s", |change| change.settled.as_secs_f64());
    print("sent to each node, MiB", |change| change.bytes as f64 / MIB as f64);
}

/// Makes up enough dirty keys to fill the table. Each partition has all its keys in one list.
fn shipments(map: &ClusterMap) -> Result<Vec<DirtyLists>> {
    let mut lists = BTreeMap::<TokenRange, DirtyList>::new();
    for number in 0..DIRTY_KEYS {
        let key = Key::new("load", &format!("record/{number:010}"))?;
        let partition = map.partition_of(key.token()).context("there is no partition")?;
        let range = partition.range;
        let after = Version::new(partition.generation.0, 0);
        let span = Span { after, through: after };
        let list = lists.entry(range).or_insert(DirtyList { range, span, ..DirtyList::default() });
        list.span.through.sequence += 1;
        list.keys.push(DirtyKey { key, version: list.span.through });
    }

    let lists_per_shipment = (KEYS_PER_SHIPMENT * lists.len() as u64).div_ceil(DIRTY_KEYS) as usize;
    let lists = Vec::from_iter(lists.into_values());
    Ok(lists.chunks(lists_per_shipment).map(|lists| DirtyLists { lists: lists.to_vec() }).collect())
}

/// Fills the dirty table, and measures how fast that goes and what it costs.
async fn dirty_table(group: &Group, fleet: &Fleet) -> Result<()> {
    let shipments = shipments(&fleet.maps.map())?;
    let before = peak_mib(&group.pids())?;
    let ship = async |lists: &DirtyLists| {
        group.call(|link| async move { ControlClient::new(link).note_dirty(lists.clone()).await }).await.map(drop)
    };
    let start = Instant::now();
    futures::stream::iter(&shipments).map(Ok).try_for_each_concurrent(SHIPMENTS_IN_FLIGHT, &ship).await?;
    let shipped = start.elapsed();

    let request = StatusRequest { fresh: false };
    let status = group.call(|link| async move { sized!(AdminClient::new(link)).get_status(request).await }).await?;
    row("status, ms", (start.elapsed() - shipped).as_millis());
    row("dirty keys taken a second", format!("{:.0}", status.dirty_entries as f64 / shipped.as_secs_f64()));
    let after = peak_mib(&group.pids())?;
    row("a coordinator's peak memory, MiB", format!("{before:.0}, and {after:.0} with {} keys", status.dirty_entries));
    Ok(())
}

#[tokio::main(worker_threads = 1)]
async fn main() -> Result<()> {
    let Options { nodes, partitions, failure_timeout } = Options::parse();
    let group = Group::start().await?;
    let settings = [
        format!("initial_partitions={partitions}"),
        format!("dirty_limit={DIRTY_KEYS}"),
        format!("failure_timeout={failure_timeout}"),
    ];
    let fleet = Fleet::form(&group, nodes, &settings).await?;
    let floor = fleet.maps.map().power_floor();
    heading(&[&format!("{nodes} nodes and {partitions} partitions"), ""]);
    at_rest(&group, &fleet).await?;

    let mut going_down = Vec::new();
    let mut going_up = Vec::new();
    for _ in 0..ROUNDS {
        going_down.push(change_power(&group, &fleet, floor).await?);
        going_up.push(change_power(&group, &fleet, nodes).await?);
    }
    print_power_changes(floor, &going_down);
    print_power_changes(nodes, &going_up);

    // Keys are dirty only while homes are absent.
    change_power(&group, &fleet, floor).await?;
    dirty_table(&group, &fleet).await?;
    let map = fleet.maps.map();
    ensure!(map.nodes.iter().all(|node| node.is_on() || node.state == NodeState::Off), "nodes were given up");
    Ok(())
}
