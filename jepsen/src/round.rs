//! One round: start a cluster, run the workloads under faults, and demand that it recovers.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::cluster::Cluster;
use crate::history::{Demand, Entry, Plan, Recorder};
use crate::nemesis;
use crate::workload::Workloads;

/// From the end of the faults until every partition is served, with no operator.
const SERVE_WITHIN: Duration = Duration::from_secs(30);
const SETTLE_WITHIN: Duration = Duration::from_secs(120);
const POLL: Duration = Duration::from_millis(100);

/// The current directory is scratch space for the servers' data.
pub fn run(dir: &Path) -> Result<()> {
    tokio::runtime::Runtime::new()?.block_on(async {
        let plan = Plan::load(dir)?;
        let mut rng = SmallRng::seed_from_u64(plan.seed);
        let cluster = Cluster::start(&plan, dir, &mut rng).await?;
        let outcome = exercise(&plan, &cluster, Arc::new(Recorder::create(dir)?), &mut rng).await;
        cluster.stop();
        outcome
    })
}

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
    let verified = cluster.ecadmin(&["verify"]).await;
    demand("passes verify", verified.map(|found| format!("{} keys in {} copies", found["checked"], found["copies"])));
    let status = cluster.ecadmin(&["status"]).await;
    demand(
        "ends healthy",
        status.and_then(|status| {
            ensure!(status["health"] == "healthy", "{}", status["summary"]);
            Ok(format!(
                "at epoch {}, with {} partitions and {} bytes copied",
                status["epoch"], status["partitions"], status["copied_bytes"]
            ))
        }),
    );
    demand("no server ends by itself", cluster.check_no_crash());
    recorder.finish()
}

async fn within<Fut: Future<Output = Result<()>>>(bound: Duration, mut attempt: impl FnMut() -> Fut) -> Result<String> {
    let start = Instant::now();
    loop {
        match attempt().await {
            Ok(()) if start.elapsed() <= bound => return Ok(format!("after {:.1} s", start.elapsed().as_secs_f64())),
            Ok(()) => return Err(anyhow!("only after {:.1} s", start.elapsed().as_secs_f64())),
            Err(error) if start.elapsed() > bound => {
                return Err(error.context(format!("not within {} s", bound.as_secs())));
            }
            Err(_) => tokio::time::sleep(POLL).await,
        }
    }
}

async fn drain(cluster: &Cluster) -> Result<()> {
    // The off hook of a coordinator that was killed can land late, on a node that is wanted again.
    let status = cluster.ecadmin(&["status"]).await?;
    for node in status["nodes"].as_array().into_iter().flatten().filter(|node| node["state"] == "down") {
        cluster.switch(node["name"].as_str().unwrap_or_default(), true)?;
    }
    let nodes = status["nodes"].as_array().into_iter().flatten().filter(|node| node["rank"] != 0).count();
    cluster.ecadmin(&["settings", "set", "node_capacity=1000000"]).await?;
    cluster.ecadmin(&["power", "set", &nodes.to_string(), "--timeout", "10s"]).await?;
    let settled = cluster.ecadmin(&["wait", "--timeout", "10s"]).await?;
    ensure!(settled["dirty_entries"] == 0, "{} entries are left", settled["dirty_entries"]);
    Ok(())
}
