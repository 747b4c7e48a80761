//! `backup` and `restore`: the coordinators' state.

mod file;
mod restore;

use std::path::Path;

use anyhow::Result;
use ebb_proto::v1::BackupRequest;
use file::Backup;
pub use restore::{Options, restore};
use serde_json::json;

use crate::cluster::Cluster;
use crate::output::Output;

pub async fn backup(cluster: &Cluster, path: &Path, out: Output) -> Result<()> {
    let image = cluster.admin(|mut admin| async move { admin.backup(BackupRequest {}).await }).await?;
    let epoch = image.map.epoch;
    ebbd::files::write(path, Backup { cluster: cluster.config.cluster.clone(), image }.to_bytes())?;
    out.print(&json!({ "epoch": epoch.0 }), || {
        format!("the coordinators' state at epoch {epoch} is in {}; it holds no keys or values", path.display())
    })
}
