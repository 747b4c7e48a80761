//! `access-keys`: who may use the S3 gateway, and on which buckets.

use anyhow::{Context, Result, ensure};
use clap::{ArgGroup, Subcommand};
use ebb_objects::AccessKey;
use ebb_router::AccessKeys;
use serde_json::json;

use crate::cluster::Cluster;
use crate::output::{Output, table};

#[derive(Subcommand)]
pub enum Command {
    /// Make a key. Its secret is shown this once
    #[command(group = ArgGroup::new("rights").required(true).multiple(true))]
    Create {
        /// Whose it is
        name: String,
        /// The buckets that it may read and list, or * for all
        #[arg(long, group = "rights", value_delimiter = ',', value_name = "BUCKET,...")]
        read: Vec<String>,
        /// The buckets that it may also write to, make and delete, or * for all
        #[arg(long, group = "rights", value_delimiter = ',', value_name = "BUCKET,...")]
        write: Vec<String>,
    },
    /// Show the keys, without their secrets
    List,
    /// Have every gateway refuse a key from now on, and the URLs that were presigned with it
    Revoke { access_key: String },
}

pub async fn create(
    cluster: &Cluster,
    name: &str,
    read: Vec<String>,
    write: Vec<String>,
) -> Result<(String, AccessKey)> {
    ensure!(ebb_common::map::is_name(name), "{name:?} cannot name a key: use letters, digits, '.', '-' and '_'");
    let keys = AccessKeys::new(&ebb_router::connect(&cluster.config).await?);
    let (id, key) = keys.draft(&mut rand::rng(), name.to_owned(), read, write)?;
    cluster.note(format!("access key {id} made for {name}, to read {:?} and write {:?}", key.read, key.write)).await?;
    keys.add(&id, &key).await?;
    Ok((id, key))
}

pub async fn run(cluster: &Cluster, command: Command, out: Output) -> Result<()> {
    match command {
        Command::Create { name, read, write } => {
            let (id, AccessKey { secret, .. }) = create(cluster, &name, read, write).await?;
            out.print(&json!({ "access_key": id, "secret_key": secret }), || {
                format!("AWS_ACCESS_KEY_ID={id}\nAWS_SECRET_ACCESS_KEY={secret}")
            })
        }
        Command::List => {
            let keys = AccessKeys::new(&ebb_router::connect(&cluster.config).await?).list().await?;
            let document = keys
                .iter()
                .map(|(id, it)| json!({ "access_key": id, "name": it.name, "read": it.read, "write": it.write }));
            let rows = keys.iter().map(|(id, it)| [id.clone(), it.name.clone(), it.read.join(","), it.write.join(",")]);
            out.print(&Vec::from_iter(document), || table(["ACCESS KEY", "NAME", "READ", "WRITE"], rows))
        }
        Command::Revoke { access_key: id } => {
            let keys = AccessKeys::new(&ebb_router::connect(&cluster.config).await?);
            let key = keys.get(&id).await?.with_context(|| format!("there is no access key {id:?}"))?;
            // A key that has leaked must go even while the coordinators cannot agree.
            keys.revoke(&id).await?;
            let noted = cluster.note(format!("access key {id} of {} revoked", key.name)).await;
            noted.context("the key is revoked, but the audit trail does not say so")?;
            out.print(&json!({ "access_key": id }), String::new)
        }
    }
}
