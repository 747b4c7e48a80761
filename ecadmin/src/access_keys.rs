//! `access-keys`: says who may use the S3 gateway, and on which buckets. See "Access keys" in `docs/s3.md`.

use anyhow::{Context, Result, ensure};
use clap::{ArgGroup, Subcommand};
use ebb_router::AccessKeys;
use serde_json::json;

use crate::cluster::Cluster;
use crate::output::{Output, table};

/// The subcommands of `access-keys`.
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

pub async fn run(cluster: &Cluster, command: Command, out: Output) -> Result<()> {
    match command {
        Command::Create { name, read, write } => {
            let Credentials { id, secret } = create(cluster, &name, read, write).await?;
            out.print(&json!({ "access_key": id, "secret_key": secret }), || {
                format!("AWS_ACCESS_KEY_ID={id}\nAWS_SECRET_ACCESS_KEY={secret}")
            })
        }
        Command::List => list(cluster, out).await,
        Command::Revoke { access_key } => revoke(cluster, &access_key, out).await,
    }
}

/// What a client of S3 needs in order to sign its requests.
pub struct Credentials {
    pub id: String,
    pub secret: String,
}

/// Connects to the data nodes, whose records hold the access keys.
pub async fn connect(cluster: &Cluster) -> Result<AccessKeys> {
    let router = ebb_router::connect(&cluster.config).await?;
    Ok(AccessKeys::new(&router))
}

/// Makes an access key for `name`, who may then read the buckets in `read`, and also write to those in `write`.
pub async fn create(cluster: &Cluster, name: &str, read: Vec<String>, write: Vec<String>) -> Result<Credentials> {
    ensure!(ebb_common::map::is_name(name), "{name:?} cannot name a key: use letters, digits, '.', '-' and '_'");
    let keys = connect(cluster).await?;
    let (id, key) = keys.draft(&mut rand::rng(), name.to_owned(), read, write)?;

    // The audit trail comes first, so that no key works without being in it.
    let entry = format!("access key {id} made for {name}, to read {:?} and write {:?}", key.read, key.write);
    cluster.add_to_audit_trail(entry).await?;
    keys.add(&id, &key).await?;
    Ok(Credentials { id, secret: key.secret })
}

async fn list(cluster: &Cluster, out: Output) -> Result<()> {
    let keys = connect(cluster).await?.list().await?;

    let mut document = Vec::new();
    let mut rows = Vec::new();
    for (id, key) in keys {
        document.push(json!({ "access_key": id, "name": key.name, "read": key.read, "write": key.write }));
        rows.push([id, key.name, key.read.join(","), key.write.join(",")]);
    }
    out.print(&document, || table(["ACCESS KEY", "NAME", "READ", "WRITE"], rows))
}

async fn revoke(cluster: &Cluster, id: &str, out: Output) -> Result<()> {
    let keys = connect(cluster).await?;
    let key = keys.get(id).await?.with_context(|| format!("there is no access key {id:?}"))?;

    // The audit trail comes last, since a key that has leaked must go even while the coordinators cannot agree.
    keys.revoke(id).await?;
    let recorded = cluster.add_to_audit_trail(format!("access key {id} of {} revoked", key.name)).await;
    recorded.context("the key is revoked, but the audit trail does not say so")?;

    out.print(&json!({ "access_key": id }), String::new)
}
