//! `settings list` and `settings set`. `docs/settings.md` describes the settings.

use anyhow::Result;
use ebb_common::settings::{Amount, SETTINGS, Unit};
use ebb_proto::v1::SettingsRequest;
use serde_json::{Map, Value};

use crate::cluster::Cluster;
use crate::output::{Output, table};

pub async fn list(cluster: &Cluster, out: Output) -> Result<()> {
    let settings = cluster.map().await?.settings;

    let mut document = Map::new();
    let mut rows = Vec::new();
    for setting in SETTINGS.iter() {
        document.insert(setting.name.to_owned(), to_json(setting.value(&settings)));

        let fixed = if setting.live { "" } else { " (fixed)" };
        let meaning = format!("{}{fixed}", setting.meaning);
        rows.push([setting.name.to_owned(), setting.value(&settings).to_string(), meaning]);
    }
    out.print(&document, || table(["NAME", "VALUE", "MEANING"], rows))
}

/// In JSON, sizes are in bytes and durations are in seconds. A whole number of seconds has no fraction.
fn to_json(amount: Amount) -> Value {
    match amount.unit {
        Unit::Milliseconds if amount.number.is_multiple_of(1000) => (amount.number / 1000).into(),
        Unit::Milliseconds => (amount.number as f64 / 1000.0).into(),
        Unit::Count | Unit::Bytes | Unit::BytesPerSecond => amount.number.into(),
        Unit::Word(_) => amount.to_string().into(),
    }
}

/// Changes settings, and then shows them all.
pub async fn set(cluster: &Cluster, assignments: Vec<String>, out: Output) -> Result<()> {
    change(cluster, assignments).await?;
    list(cluster, out).await
}

/// Each assignment is `NAME=VALUE`. All of them take effect, or none does.
pub async fn change(cluster: &Cluster, assignments: Vec<String>) -> Result<()> {
    let request = &SettingsRequest { settings: assignments };
    cluster.admin(|mut admin| async move { admin.set_settings(request.clone()).await }).await?;
    Ok(())
}
