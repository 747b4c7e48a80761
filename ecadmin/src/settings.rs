//! `settings list` and `settings set`.

use anyhow::Result;
use ebb_common::settings::{Amount, SETTINGS, Unit};
use ebb_proto::v1::SettingsRequest;
use serde_json::{Map, Value};

use crate::cluster::Cluster;
use crate::output::{Output, table};

/// Bytes and seconds.
fn to_json(amount: Amount) -> Value {
    match amount.unit {
        Unit::Milliseconds if amount.number.is_multiple_of(1000) => (amount.number / 1000).into(),
        Unit::Milliseconds => (amount.number as f64 / 1000.0).into(),
        Unit::Count | Unit::Bytes | Unit::BytesPerSecond => amount.number.into(),
    }
}

pub async fn list(cluster: &Cluster, out: Output) -> Result<()> {
    let settings = cluster.map().await?.settings;
    let document: Map<_, _> = SETTINGS.iter().map(|it| (it.name.to_owned(), to_json(it.value(&settings)))).collect();
    let rows = SETTINGS.iter().map(|it| {
        let fixed = if it.live { "" } else { " (fixed)" };
        [it.name.to_owned(), it.value(&settings).to_string(), format!("{}{fixed}", it.meaning)]
    });
    out.print(&document, || table(["NAME", "VALUE", "MEANING"], rows))
}

pub async fn change(cluster: &Cluster, settings: Vec<String>) -> Result<()> {
    let request = &SettingsRequest { settings };
    cluster.admin(|mut admin| async move { admin.set_settings(request.clone()).await }).await?;
    Ok(())
}

pub async fn set(cluster: &Cluster, assignments: Vec<String>, out: Output) -> Result<()> {
    change(cluster, assignments).await?;
    list(cluster, out).await
}
