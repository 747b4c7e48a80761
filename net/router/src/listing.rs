//! Builds a page of a listing from a set of readers that covers every partition.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use ebb_common::{ClusterMap, Epoch, Node, NodeId, RequestId, TokenRange};
use ebb_net::cause;
use ebb_objects::Error;
use ebb_objects::cluster::{Call, Listed, ListedPage, Listing};
use ebb_proto::v1::{ListRequest, ListResponse};
use futures::future::try_join_all;
use tokio::time::{Instant, timeout_at};
use tracing::debug;

use crate::nodes::Nodes;
use crate::session::NoAnswer;
use crate::tries::{Setback, Tries, reader_in_turn};

/// A node that takes longer than this, times the number of the try, is passed over.
const PATIENCE: Duration = Duration::from_secs(2);

/// Asks one reader of each partition. If any of them fails, the whole page is tried again with the next readers.
pub(crate) async fn page(
    nodes: &Arc<Nodes>,
    call: Call,
    listing: Listing,
    after: String,
    limit: usize,
) -> Result<ListedPage, Error> {
    let mut request = ListRequest { after, limit: limit as u32, request_id: call.request.0, ..ListRequest::default() };
    let mut tokens = TokenRange::ALL;
    match listing {
        Listing::Buckets => request.buckets = true,
        Listing::Records { bucket, prefix, token } => {
            request.bucket = bucket;
            request.prefix = prefix;
            if let Some(token) = token {
                tokens = TokenRange { start: token, end: token };
            }
        }
    }

    let mut tries = Tries::new(call.timeout);
    loop {
        let map = nodes.map();
        let shares = share_out(&map, tokens, tries.failed);
        let began = Instant::now();
        let deadline = tries.deadline_of_try(began, PATIENCE);
        let ask_for_share = |(id, ranges)| ask(nodes, &map, id, ListRequest { ranges, ..request.clone() }, deadline);
        let setback = match try_join_all(shares.into_iter().map(ask_for_share)).await {
            Ok(responses) => {
                let page = merge(responses, limit);
                debug!(request = %call.request, keys = page.records.len(), "listed");
                return Ok(page);
            }
            Err(setback) => setback,
        };

        nodes.ask_around(&map, &tries, began);
        if let Err(error) = tries.pause(setback).await {
            debug!(request = %call.request, %error, "failed");
            return Err(error);
        }
        debug!(request = %call.request, "failing over to the next readers");
    }
}

/// Picks a reader for each partition that has some of `tokens`, and gives the partitions' ranges by reader.
fn share_out(map: &ClusterMap, tokens: TokenRange, turn: u32) -> BTreeMap<NodeId, Vec<TokenRange>> {
    let mut shares: BTreeMap<NodeId, Vec<TokenRange>> = BTreeMap::new();
    for partition in map.partitions_in(tokens) {
        let reader = reader_in_turn(map, partition, turn);
        shares.entry(reader).or_default().push(partition.range);
    }
    shares
}

async fn ask(
    nodes: &Nodes,
    map: &ClusterMap,
    id: NodeId,
    request: ListRequest,
    deadline: Instant,
) -> Result<ListResponse, Setback> {
    let node = map.node(id).ok_or(Setback::NoNode)?;
    let request_id = RequestId(request.request_id);
    let ListRequest { bucket, prefix, .. } = &request;
    debug!(request = %request_id, operation = "list", bucket, prefix, node = node.name, "trying");

    let setback = match call(nodes, node, request, deadline).await {
        Ok(ListResponse { refused: Some(refused), .. }) => {
            nodes.learn_from(node, Epoch(refused.epoch)).await;
            Setback::Refused(refused.reason)
        }
        Ok(response) => return Ok(response),
        Err(cause) => Setback::Unreachable { node: node.name.clone(), cause },
    };
    debug!(request = %request_id, node = node.name, reason = %setback, "the try has failed");
    Err(setback)
}

async fn call(nodes: &Nodes, node: &Node, request: ListRequest, deadline: Instant) -> Result<ListResponse, NoAnswer> {
    let mut client = nodes.data_client(node)?;
    match timeout_at(deadline, client.list(request)).await {
        Ok(Ok(response)) => Ok(response.into_inner()),
        Ok(Err(status)) => Err(NoAnswer::Connection(cause(&status))),
        Err(_) => Err(NoAnswer::TimedOut),
    }
}

/// Joins the nodes' pages into one. A node with more to give has given `limit` keys, so there is no gap among the
/// first `limit` keys of them all.
fn merge(responses: Vec<ListResponse>, limit: usize) -> ListedPage {
    let a_node_has_more = responses.iter().any(|response| response.more);
    let entries = responses.into_iter().flat_map(|response| response.entries);
    let mut records: Vec<Listed> = entries
        .map(|entry| Listed {
            name: entry.key,
            version: entry.version.unwrap_or_default(),
            size: entry.size,
            label: entry.label,
        })
        .collect();
    records.sort_by(|one, other| one.name.cmp(&other.name));
    // In a listing of buckets, several nodes give the same name.
    records.dedup_by(|one, other| one.name == other.name);

    let has_more = a_node_has_more || records.len() > limit;
    records.truncate(limit);
    let next = match records.last() {
        Some(last) if has_more => Some(last.name.clone()),
        _ => None,
    };
    ListedPage { records, next }
}
