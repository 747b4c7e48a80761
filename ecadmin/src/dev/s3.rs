//! `dev s3`: starts the dev cluster's gateway, with an access key that may use every bucket. See `docs/s3.md`.

use anyhow::{Result, anyhow};
use ebb_net::ClusterId;
use ebbd::files::write_toml;
use serde_json::json;

use super::directory::DevDir;
use super::locks;
use crate::access_keys::{self, Credentials};
use crate::cluster::Cluster;
use crate::output::Output;

/// The name of the access key that this command makes, and finds again on later runs.
const KEY_NAME: &str = "dev";
const ALL_BUCKETS: &str = "*";

pub async fn run(dev: &DevDir, out: Output) -> Result<()> {
    let _lock = locks::exclude_other_commands(&dev.root)?;
    let cluster = Cluster::load(Some(&dev.client_config()))?;
    let Credentials { id, secret } = find_or_create_key(&cluster).await?;

    let gateway = dev.gateway();
    if !gateway.config().exists() {
        write_toml(&gateway.config(), &new_gateway_config(dev, &cluster)?)?;
    }
    gateway.start().await?;

    // The file is read back, since the user may have edited it.
    let config: ebb_gateway::Config = ebb_net::config::read(&gateway.config())?;
    let scheme = if config.https.is_some() { "https" } else { "http" };
    let endpoint = format!("{scheme}://{}", gateway.address()?);
    let region = config.region();
    out.print(&json!({ "endpoint": endpoint, "region": region, "access_key": id, "secret_key": secret }), || {
        format!(
            "export AWS_ENDPOINT_URL={endpoint}\nexport AWS_DEFAULT_REGION={region}\n\
             export AWS_ACCESS_KEY_ID={id}\nexport AWS_SECRET_ACCESS_KEY={secret}"
        )
    })
}

async fn find_or_create_key(cluster: &Cluster) -> Result<Credentials> {
    let keys = access_keys::connect(cluster).await?.list().await?;
    for (id, key) in keys {
        if key.name == KEY_NAME && key.write == [ALL_BUCKETS] {
            return Ok(Credentials { id, secret: key.secret });
        }
    }
    access_keys::create(cluster, KEY_NAME, Vec::new(), vec![ALL_BUCKETS.to_owned()]).await
}

fn new_gateway_config(dev: &DevDir, cluster: &Cluster) -> Result<ebb_gateway::Config> {
    let cluster_id = ClusterId::try_from(cluster.config.cluster.clone()).map_err(|error| anyhow!(error))?;
    let mut config = ebb_gateway::Config::new(cluster_id, cluster.config.coordinators.clone());
    config.listen = Some(dev.spare_address()?.to_string());
    config.domains = vec!["localhost".to_owned()];
    Ok(config)
}
