//! `backup` and `restore`: save the coordinators' state, and give it back to them. See `docs/coordinators.md`.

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

/// `backup`: writes the coordinators' state to a file, whole or not at all.
pub async fn backup(cluster: &Cluster, path: &Path, out: Output) -> Result<()> {
    let image = cluster.admin(|mut admin| async move { admin.backup(BackupRequest {}).await }).await?;
    let epoch = image.map.epoch;
    let backup = Backup { cluster: cluster.config.cluster.clone(), image };
    ebbd::files::write(path, backup.to_bytes())?;

    out.print(&json!({ "epoch": epoch.0 }), || {
        format!("the coordinators' state at epoch {epoch} is in {}; it holds no keys or values", path.display())
    })
}
