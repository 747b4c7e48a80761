//! `restore`: gives empty coordinators the newest map that the data nodes have, and the rest of a backup.
//!
//! "Restore" in `docs/coordinators.md` gives the steps, and says why they are safe.

use std::collections::BTreeSet;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use clap::Args;
use ebb_common::map::Doubt;
use ebb_common::{ClusterMap, Epoch, NodeId, StateImage};
use ebb_net::{CallError, sized};
use ebb_proto::internal::peer_client::PeerClient;
use ebb_proto::internal::{SealRequest, Sealed};
use futures::future::join_all;
use serde_json::json;
use tonic::Code;

use super::file::Backup;
use crate::cluster::Cluster;
use crate::form::found_group;
use crate::output::{Output, note};

/// The arguments of `restore`.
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
    /// The nodes that `--without` names.
    fn nodes_gone(&self, map: &ClusterMap) -> Result<Vec<NodeId>> {
        let mut gone = Vec::new();
        for name in &self.without {
            gone.push(map.node_named(name)?.id);
        }
        Ok(gone)
    }

    /// Fails if the nodes that have not answered may know of more than `map`, unless the user accepts that loss.
    fn check_enough_answered(&self, map: &ClusterMap, answered: &BTreeSet<NodeId>) -> Result<()> {
        match map.doubt(answered, &self.nodes_gone(map)?) {
            None => Ok(()),
            Some(Doubt::Loss(_)) if self.accept_loss => Ok(()),
            Some(doubt) => Err(doubt.into()),
        }
    }
}

pub async fn restore(cluster: &Cluster, options: Options, out: Output) -> Result<()> {
    let mut image = read_image(cluster, &options)?;
    found_group(cluster).await?;
    check_coordinators_are_empty(cluster).await?;

    let backup_epoch = image.map.epoch;
    let mut survey = Survey {
        addresses: options.nodes.iter().cloned().collect(),
        newest_map: std::mem::take(&mut image.map),
        highest_seal: Epoch::ZERO,
    };

    // The first round only looks, so that a restore that cannot be made changes nothing.
    let answered = survey.ask_every_node(cluster, Round::Look).await;
    ensure!(survey.newest_map.is_formed(), "no data node that has been in a cluster answers");
    options.check_enough_answered(&survey.newest_map, &answered)?;

    // The second round has the nodes promise to ignore the maps of the lost coordinators.
    let seal = survey.newest_map.seal_above(survey.highest_seal);
    let answered = survey.ask_every_node(cluster, Round::Seal { below: seal }).await;
    options.check_enough_answered(&survey.newest_map, &answered)?;
    ensure!(survey.newest_map.epoch < seal && survey.highest_seal <= seal, "another restore is under way");

    // The restored map takes the epoch of the seal, which is the first that the nodes do not ignore.
    let found_epoch = survey.newest_map.epoch;
    let gone = options.nodes_gone(&survey.newest_map)?;
    image.map = survey.newest_map.without_doubtful_extras(&answered, &gone)?;
    image.map.epoch = seal;
    let image = &image;
    let epoch = cluster.admin(|mut admin| async move { admin.restore(image.clone()).await }).await?.epoch;

    out.print(&json!({ "epoch": epoch, "found_epoch": found_epoch.0, "backup_epoch": backup_epoch.0 }), || {
        let source = if found_epoch > backup_epoch { "the data nodes'" } else { "the backup's" };
        format!(
            "restored from {source} map of epoch {found_epoch}; `ecadmin wait` returns when the cluster has settled"
        )
    })
}

/// Reads the coordinators' state from the backup. With no backup, the state is empty.
fn read_image(cluster: &Cluster, options: &Options) -> Result<StateImage> {
    let Some(path) = &options.file else { return Ok(StateImage::default()) };
    let backup = Backup::read(path)?;
    ensure!(backup.cluster == cluster.config.cluster, "the backup is of another cluster, {:?}", backup.cluster);
    Ok(backup.image)
}

async fn check_coordinators_are_empty(cluster: &Cluster) -> Result<()> {
    match cluster.status().await {
        // This is how coordinators say that they hold no cluster.
        Err(CallError::Refused(refusal)) if refusal.code() == Code::FailedPrecondition => Ok(()),
        Err(error) => bail!("{error}; for a restore, start every coordinator on an empty directory"),
        Ok(_) => bail!("the coordinators hold a cluster; a restore is for ones that start on empty directories"),
    }
}

/// What a round of calls asks of the data nodes. In either kind, each answers with its map and its seal.
#[derive(Clone, Copy, PartialEq)]
enum Round {
    /// The nodes change nothing.
    Look,
    /// Each node promises, on disk, to ignore maps with an epoch below this one.
    Seal { below: Epoch },
}

/// What the backup and the data nodes have told so far. Each answer may add to it.
struct Survey {
    /// The addresses to ask: those that the user has given, and the members of each map that has been the newest.
    addresses: BTreeSet<String>,
    newest_map: ClusterMap,
    /// The highest epoch below which any node has promised to ignore maps.
    highest_seal: Epoch,
}

impl Survey {
    /// Asks each address once, those that turn up in the answers too. Returns the nodes that have answered.
    async fn ask_every_node(&mut self, cluster: &Cluster, round: Round) -> BTreeSet<NodeId> {
        let mut asked = BTreeSet::new();
        let mut answered = BTreeSet::new();
        loop {
            self.addresses.extend(self.newest_map.members().map(|node| node.address.clone()));
            let unasked: Vec<String> = self.addresses.difference(&asked).cloned().collect();
            if unasked.is_empty() {
                return answered;
            }

            let answers = join_all(unasked.iter().map(|address| ask_node(cluster, address, round))).await;
            for answer in answers {
                match answer {
                    Ok(answer) => {
                        if let Some(node) = answer.node {
                            answered.insert(node);
                        }
                        self.learn_from(answer);
                    }
                    // The user is told of a node that does not answer only in the first round.
                    Err(error) if round == Round::Look => note(error.to_string()),
                    Err(_) => {}
                }
            }
            asked.extend(unasked);
        }
    }

    fn learn_from(&mut self, answer: Sealed) {
        self.highest_seal = self.highest_seal.max(Epoch(answer.below));
        // A map that has passed through an earlier release has lost its newer fields, so of two of one epoch the
        // one of the higher level is the whole one.
        let newness = |map: &ClusterMap| (map.epoch, map.level_to_apply());
        if let Some(map) = answer.map
            && newness(&map) > newness(&self.newest_map)
        {
            self.newest_map = map;
        }
    }
}

async fn ask_node(cluster: &Cluster, address: &str, round: Round) -> Result<Sealed> {
    let below = match round {
        // No map has an epoch below zero, so this seal promises nothing.
        Round::Look => Epoch::ZERO,
        Round::Seal { below } => below,
    };
    let request = SealRequest { below: below.0 };
    cluster.ask("data node", address, |link| async move { sized!(PeerClient::new(link)).seal(request).await }).await
}
