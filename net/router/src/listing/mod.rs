//! Builds a page of a listing from a set of readers that covers every partition. See "A listing" in
//! `docs/protocol.md`.

mod gathering;
mod shares;

use std::time::Duration;

use ebb_common::{ClusterMap, Epoch, Node, NodeId, RequestId, TokenRange};
use ebb_net::cause;
use ebb_objects::Error;
use ebb_objects::cluster::{Call, ListedPage, Listing};
use ebb_proto::v1::{ListRequest, ListResponse};
use futures::future::try_join_all;
use tokio::time::{Instant, timeout_at};
use tracing::debug;

use self::gathering::{Gathering, Question, Wanted};
pub(crate) use self::shares::CachedShares;
use self::shares::Shares;
use crate::Router;
use crate::nodes::Nodes;
use crate::session::NoAnswer;
use crate::tries::{Setback, Tries};

/// A node that takes longer than this, times the number of the try, is passed over.
const PATIENCE: Duration = Duration::from_secs(2);

/// Asks one reader of each partition. If any of them fails, the whole page is tried again with the next readers.
pub(crate) async fn page(
    router: &Router,
    call: Call,
    listing: Listing,
    after: String,
    limit: usize,
) -> Result<ListedPage, Error> {
    let mut request = ListRequest { request_id: call.request.0, may_stop_early: true, ..ListRequest::default() };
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
        Listing::Folded { bucket, prefix, delimiter } => {
            request.bucket = bucket;
            request.prefix = prefix;
            request.delimiter = delimiter;
        }
    }
    let names_repeat = request.buckets || !request.delimiter.is_empty();
    let wanted = Wanted { prefix: &request.prefix, delimiter: &request.delimiter, after: &after, limit, names_repeat };

    let nodes = &router.nodes;
    let mut tries = Tries::new(call, &nodes.map());
    loop {
        let map = nodes.map();
        let shares = router.listing_shares.share_out(&map, tokens, tries.failed);
        let began = Instant::now();
        let setback = match try_page(nodes, &map, &shares, &request, &wanted, &tries).await {
            Ok(page) => {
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

/// Asks the nodes of `shares` in rounds, until the page is done. `template` has what all the requests have in common.
async fn try_page(
    nodes: &Nodes,
    map: &ClusterMap,
    shares: &Shares,
    template: &ListRequest,
    wanted: &Wanted<'_>,
    tries: &Tries,
) -> Result<ListedPage, Setback> {
    let mut gathering = Gathering::new(wanted, shares.iter().map(|(&node, share)| (node, share.part)));
    loop {
        let questions = gathering.questions();
        if questions.is_empty() {
            return Ok(gathering.into_page());
        }

        let deadline = tries.deadline_of_try(Instant::now(), PATIENCE);
        let mut asked = Vec::new();
        let mut answers = Vec::new();
        for Question { node, after, limit } in questions {
            let share = shares.get(&node).ok_or(Setback::NoNode)?;
            let request = ListRequest {
                after,
                limit: limit as u32,
                ranges: share.ranges.clone(),
                share_in_epoch: share.epoch.map(|epoch| epoch.0),
                ..template.clone()
            };
            asked.push(node);
            answers.push(ask(nodes, map, node, request, deadline));
        }

        for (node, response) in asked.into_iter().zip(try_join_all(answers).await?) {
            gathering.take(node, response);
        }
    }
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
            Setback::from(refused)
        }
        Ok(response) => return Ok(response),
        Err(cause) => nodes.setback(node, cause),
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
