//! Names the objects that lost chunks belong to. The servers know a chunk only by its own key, which tells a user nothing.

use std::time::Duration;

use anyhow::{Context, Result};
use ebb_objects::names::{CHUNKS, INTENTS};
use ebb_objects::{Intent, UploadId};
use ebb_proto::v1::{LostKey, Status};

use crate::cluster::Cluster;

/// How long the status waits for the objects' names, since it must answer while data nodes do not.
const PATIENCE: Duration = Duration::from_secs(3);

/// Puts each lost chunk's object in its place in `lost_keys`, and warns of it. A chunk whose object cannot be found
/// out stays as it is.
pub async fn name_objects(cluster: &Cluster, status: &mut Status) {
    if status.lost_keys.iter().all(|lost| lost.bucket != CHUNKS) {
        return;
    }
    tokio::time::timeout(PATIENCE, replace_chunks(cluster, status)).await.ok();
}

async fn replace_chunks(cluster: &Cluster, status: &mut Status) -> Result<()> {
    let intents = ebb_router::connect(&cluster.config).await?.any_bucket(INTENTS);
    let object_of = async |chunk: &str| -> Result<LostKey> {
        let upload = UploadId::of_record(chunk).context("the chunk's name has no upload")?;
        let record = intents.get(&upload.intent_name()).await?.context("the upload is gone")?;
        let Intent { bucket, key, .. } = Intent::decode(record.value)?;
        Ok(LostKey { bucket, key })
    };

    for lost in status.lost_keys.iter_mut().filter(|lost| lost.bucket == CHUNKS) {
        let Ok(object) = object_of(&lost.key).await else { continue };
        let warning = format!("{}/{} has lost a chunk, so write it again or delete it", object.bucket, object.key);
        if !status.warnings.contains(&warning) {
            status.warnings.push(warning);
        }
        *lost = object;
    }
    Ok(())
}
