//! One round: start a cluster, run the workloads under faults, and demand that it recovers.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::cluster::{Cluster, nodes_in};
use crate::history::{Demand, Entry, Plan, Recorder};
use crate::nemesis::{self, Fault};
use crate::workload::Workloads;

/// Once the faults have ended, every partition must be served within this time, with no operator.
const SERVE_WITHIN: Duration = Duration::from_secs(30);
/// The time that is allowed for emptying the dirty table, and again for collecting the unused chunks.
const SETTLE_WITHIN: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(100);

/// Carries out the plan in `dir`, and writes the history there. The current directory is
/// scratch space for the servers' data.
pub fn run(dir: &Path) -> Result<()> {
    tokio::runtime::Runtime::new()?.block_on(async {
        let plan = Plan::load(dir)?;
        let mut rng = SmallRng::seed_from_u64(plan.seed);
        let cluster = Cluster::start(&plan, dir, &mut rng).await?;
        let recorder = Arc::new(Recorder::create(dir)?);
        let outcome = exercise(&plan, &cluster, recorder, &mut rng).await;
        cluster.stop();
        outcome
    })
}

/// A demand that is not met goes into the history, and does not end the round.
async fn exercise(plan: &Plan, cluster: &Cluster, recorder: Arc<Recorder>, rng: &mut SmallRng) -> Result<()> {
    let mut workloads = Workloads::start(&cluster.config, recorder.clone(), rng).await?;
    nemesis::run(plan, cluster, &recorder, rng).await?;

    let demand = |name: &str, outcome: Result<String>| {
        let demand = Demand { name: name.to_owned(), outcome: outcome.map_err(|error| format!("{error:#}")) };
        recorder.record(&Entry::Demand(demand));
    };
    demand("serves again", within(SERVE_WITHIN, || workloads.probe()).await);
    workloads.stop().await;
    demand("drains its dirty table", within(SETTLE_WITHIN, || drain(cluster)).await);
    demand("collects unused chunks", within(SETTLE_WITHIN, || workloads.check_collected()).await);
    demand("answers the final reads", workloads.read_everything().await);
    demand("passes verify", verify(plan, cluster).await);
    demand("ends healthy", check_healthy(cluster).await);
    demand("no server ends by itself", cluster.check_no_crash());
    recorder.finish()
}

/// Repeats `attempt` until it succeeds, which must be within `bound`. Returns how long it took, in words.
async fn within<Fut: Future<Output = Result<()>>>(bound: Duration, mut attempt: impl FnMut() -> Fut) -> Result<String> {
    let start = Instant::now();
    loop {
        let outcome = attempt().await;
        let elapsed = start.elapsed();
        match outcome {
            Ok(()) if elapsed <= bound => return Ok(format!("after {:.1} s", elapsed.as_secs_f64())),
            Ok(()) => bail!("only after {:.1} s", elapsed.as_secs_f64()),
            Err(error) if elapsed > bound => return Err(error.context(format!("not within {} s", bound.as_secs()))),
            Err(_) => tokio::time::sleep(POLL).await,
        }
    }
}

/// Ends the loans and wakes every ranked node. Succeeds if the dirty table is then empty.
async fn drain(cluster: &Cluster) -> Result<()> {
    let status = cluster.ecadmin(&["status"]).await?;
    let nodes = nodes_in(&status);

    // The off hook of a coordinator that was killed can land late, on a node that is wanted again.
    for node in nodes.iter().filter(|node| node["state"] == "down") {
        cluster.switch_on(node["name"].as_str().unwrap_or_default())?;
    }

    let full_power = &status["ranks"];
    cluster.ecadmin(&["settings", "set", "node_capacity=1000000"]).await?;
    cluster.ecadmin(&["power", "set", &full_power.to_string(), "--timeout", "10s"]).await?;
    let settled = cluster.ecadmin(&["wait", "--timeout", "10s"]).await?;
    ensure!(settled["dirty_entries"] == 0, "{} entries are left", settled["dirty_entries"]);
    Ok(())
}

/// Damage that nobody has read yet is no fault of the store's, provided that it is healed once it is found.
async fn verify(plan: &Plan, cluster: &Cluster) -> Result<String> {
    let may_be_damaged = plan.faults.contains(&Fault::Flip);
    let found = cluster.ecadmin(if may_be_damaged { &["verify", "--repair"] } else { &["verify"] }).await?;
    let healed = &cluster.ecadmin(&["status"]).await?["healed_values"];
    Ok(format!("{} keys in {} copies, with {healed} values healed", found["checked"], found["copies"]))
}

async fn check_healthy(cluster: &Cluster) -> Result<String> {
    let status = cluster.ecadmin(&["status"]).await?;
    ensure!(status["health"] == "healthy", "{}", status["summary"]);
    Ok(format!(
        "at epoch {}, with {} partitions and {} bytes copied",
        status["epoch"], status["partitions"], status["copied_bytes"]
    ))
}
