//! `dev s3`: the dev cluster's gateway, with one access key for every bucket.

use anyhow::{Result, anyhow};
use ebb_router::AccessKeys;
use serde_json::json;

use super::layout::{self, DevDir};
use crate::access_keys;
use crate::cluster::Cluster;
use crate::output::Output;
use ebbd::files::write_toml;

const KEY_NAME: &str = "dev";

pub async fn run(dev: &DevDir, out: Output) -> Result<()> {
    let _lock = layout::lock(&dev.root, layout::COMMAND_LOCK, false)?;
    let (cluster, gateway) = (Cluster::load(Some(&dev.client_config()))?, dev.gateway());
    let keys = AccessKeys::new(&ebb_router::connect(&cluster.config).await?).list().await?;
    let (id, key) = match keys.into_iter().find(|(_, key)| key.name == KEY_NAME && key.write == ["*"]) {
        Some(found) => found,
        None => access_keys::create(&cluster, KEY_NAME, Vec::new(), vec!["*".to_owned()]).await?,
    };
    if !gateway.config().exists() {
        let name = cluster.config.cluster.clone().try_into().map_err(|error: String| anyhow!(error))?;
        let mut config = ebb_gateway::Config::new(name, cluster.config.coordinators.clone());
        (config.listen, config.domains) = (Some(dev.spare_address()?.to_string()), vec!["localhost".to_owned()]);
        write_toml(&gateway.config(), &config)?;
    }
    gateway.start().await?;

    let config: ebb_gateway::Config = ebb_net::config::read(&gateway.config())?;
    let endpoint = format!("{}://{}", if config.https.is_some() { "https" } else { "http" }, gateway.address()?);
    let (region, secret) = (config.region(), key.secret);
    out.print(&json!({ "endpoint": endpoint, "region": region, "access_key": id, "secret_key": secret }), || {
        format!(
            "export AWS_ENDPOINT_URL={endpoint}\nexport AWS_DEFAULT_REGION={region}\n\
             export AWS_ACCESS_KEY_ID={id}\nexport AWS_SECRET_ACCESS_KEY={secret}"
        )
    })
}
