//! `restore`: gives empty coordinators the newest map that the data nodes have, and a backup's records.

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use clap::Args;
use ebb_common::map::Doubt;
use ebb_common::{ClusterMap, Epoch, NodeId, StateImage};
use ebb_net::{CallError, sized};
use ebb_proto::internal::SealRequest;
use ebb_proto::internal::peer_client::PeerClient;
use futures::future::join_all;
use serde_json::json;
use tonic::Code;

use super::file::Backup;
use crate::cluster::Cluster;
use crate::form::found_group;
use crate::output::{Output, note};

#[derive(Args)]
pub struct Options {
    /// What `ecadmin backup` wrote. Without it the audit trail and the history are lost, but no data
    #[arg(required_unless_present = "nodes")]
    file: Option<PathBuf>,
    /// A data node that the backup does not have at this address; may be repeated
    #[arg(long = "node", value_name = "ADDRESS")]
    nodes: Vec<String>,
    /// A data node that will never run again; may be repeated
    #[arg(long, value_name = "NAME")]
    without: Vec<String>,
    /// Go on even if the nodes that are gone may have taken writes that no other knows of
    #[arg(long, requires = "without")]
    accept_loss: bool,
}

impl Options {
    fn gone(&self, map: &ClusterMap) -> Result<Vec<NodeId>> {
        self.without.iter().map(|name| Ok(map.node_named(name)?.id)).collect()
    }

    fn accepts(&self, map: &ClusterMap, answered: &BTreeSet<NodeId>) -> Result<()> {
        match map.doubt(answered, &self.gone(map)?) {
            Some(Doubt::Loss(_)) if self.accept_loss => Ok(()),
            doubt => doubt.map_or(Ok(()), |doubt| Err(doubt.into())),
        }
    }
}

/// What the data nodes have said.
struct Inquiry {
    addresses: BTreeSet<String>,
    newest: ClusterMap,
    highest_seal: Epoch,
}

impl Inquiry {
    /// Seals every node that any map names, and returns those that have answered.
    async fn seal(&mut self, cluster: &Cluster, below: Epoch) -> BTreeSet<NodeId> {
        let (mut asked, mut answered) = (BTreeSet::new(), BTreeSet::new());
        loop {
            self.addresses.extend(self.newest.members().map(|node| node.address.clone()));
            let due: Vec<String> = self.addresses.difference(&asked).cloned().collect();
            if due.is_empty() {
                return answered;
            }
            let seal = |link| async move { sized!(PeerClient::new(link)).seal(SealRequest { below: below.0 }).await };
            for answer in join_all(due.iter().map(|address| cluster.ask("data node", address, seal))).await {
                match answer {
                    Ok(sealed) => {
                        answered.extend(sealed.node);
                        self.highest_seal = self.highest_seal.max(Epoch(sealed.below));
                        if let Some(map) = sealed.map.filter(|map| map.epoch > self.newest.epoch) {
                            self.newest = map;
                        }
                    }
                    Err(error) if below == Epoch::ZERO => note(error.to_string()),
                    Err(_) => {}
                }
            }
            asked.extend(due);
        }
    }
}

pub async fn restore(cluster: &Cluster, options: Options, out: Output) -> Result<()> {
    let mut image = StateImage::default();
    if let Some(path) = &options.file {
        let backup = Backup::read(path)?;
        ensure!(backup.cluster == cluster.config.cluster, "the backup is of another cluster, {:?}", backup.cluster);
        image = backup.image;
    }
    found_group(cluster).await?;
    match cluster.status(false).await {
        Err(CallError::Refused(refusal)) if refusal.code() == Code::FailedPrecondition => {}
        Err(error) => bail!("{error}; for a restore, start every coordinator on an empty directory"),
        Ok(_) => bail!("the coordinators hold a cluster; a restore is for ones that start on empty directories"),
    }

    let (saved, addresses) = (image.map.epoch, options.nodes.iter().cloned().collect());
    let mut inquiry = Inquiry { addresses, newest: std::mem::take(&mut image.map), highest_seal: Epoch::ZERO };
    // The first round only looks, so that a restore that cannot be made changes nothing.
    let answered = inquiry.seal(cluster, Epoch::ZERO).await;
    ensure!(inquiry.newest.is_formed(), "no data node that has been in a cluster answers");
    options.accepts(&inquiry.newest, &answered)?;
    let floor = inquiry.newest.seal_above(inquiry.highest_seal);
    let answered = inquiry.seal(cluster, floor).await;
    options.accepts(&inquiry.newest, &answered)?;
    ensure!(inquiry.newest.epoch < floor && inquiry.highest_seal <= floor, "another restore is under way");

    let found = inquiry.newest.epoch;
    let gone = options.gone(&inquiry.newest)?;
    let map = inquiry.newest.without_doubtful_extras(&answered, &gone)?;
    let image = &StateImage { map: ClusterMap { epoch: floor, ..map }, ..image };
    let epoch = cluster.admin(|mut admin| async move { admin.restore(image.clone()).await }).await?.epoch;
    out.print(&json!({ "epoch": epoch, "found_epoch": found.0, "backup_epoch": saved.0 }), || {
        let source = if found > saved { "the data nodes'" } else { "the backup's" };
        format!("restored from {source} map of epoch {found}; `ecadmin wait` returns when the cluster has settled")
    })
}
