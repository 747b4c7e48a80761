//! Builds a page of a listing from a set of readers that covers every partition.

use std::collections::BTreeMap;
use std::time::Duration;

use ebb_common::limits::MAX_LIST_PAGE;
use ebb_common::{ClusterMap, Epoch, Key, NodeId, Token, TokenRange};
use ebb_net::cause;
use ebb_proto::v1::{ListRequest, ListResponse, Listed};
use futures::future::try_join_all;
use tokio::time::{Instant, timeout_at};

use crate::error::{Error, invalid};
use crate::router::{Router, Tries, reader_in_turn};
use crate::{Bucket, Client};

/// A node that takes longer than this, times the number of the try, is passed over.
const PATIENCE: Duration = Duration::from_secs(2);

pub(crate) struct Listing<'a> {
    client: &'a Client,
    request: ListRequest,
    /// The one token that all the keys have, if they do.
    token: Option<Token>,
}

/// With what to pass as `after` for the next page, if there is one.
type Page = (Vec<Listed>, Option<String>);

impl<'a> Listing<'a> {
    pub fn keys(bucket: &'a Bucket, prefix: &str) -> Result<Listing<'a>, Error> {
        Key::path_of(&bucket.name, prefix).map_err(invalid)?;
        let request = ListRequest { bucket: bucket.name.clone(), prefix: prefix.to_owned(), ..ListRequest::default() };
        Ok(Listing { client: &bucket.client, request, token: None })
    }

    /// Of the buckets that hold a key.
    pub fn buckets(client: &'a Client) -> Listing<'a> {
        Listing { client, request: ListRequest { buckets: true, ..ListRequest::default() }, token: None }
    }

    pub fn at(self, token: Token) -> Listing<'a> {
        Listing { token: Some(token), ..self }
    }

    pub async fn page(&self, after: &str, limit: usize) -> Result<Page, Error> {
        if !self.request.buckets {
            Key::path_of(&self.request.bucket, after).map_err(invalid)?;
        }
        if !(1..=MAX_LIST_PAGE).contains(&limit) {
            return Err(invalid(format!("a page holds from 1 to {MAX_LIST_PAGE} keys, not {limit}")));
        }
        let request = ListRequest { after: after.to_owned(), limit: limit as u32, ..self.request.clone() };
        let (router, mut tries) = (&self.client.router, Tries::new(self.client.timeout));
        loop {
            let map = router.maps.map();
            let mut shares: BTreeMap<NodeId, Vec<TokenRange>> = BTreeMap::new();
            for partition in
                map.partitions_in(self.token.map_or(TokenRange::ALL, |it| TokenRange { start: it, end: it }))
            {
                shares.entry(reader_in_turn(&map, partition, tries.count)).or_default().push(partition.range);
            }
            let began = Instant::now();
            let deadline = tries.deadline.min(began + PATIENCE * (tries.count + 1));
            let asked = shares
                .into_iter()
                .map(|(id, ranges)| ask(router, &map, id, ListRequest { ranges, ..request.clone() }, deadline));
            match try_join_all(asked).await {
                Ok(responses) => return Ok(merge(responses, limit)),
                Err(reason) => {
                    router.ask_around(&map, &tries, began);
                    tries.pause(&reason).await?;
                }
            }
        }
    }

    /// For a listing that is known to be short.
    pub async fn all(&self) -> Result<Vec<Listed>, Error> {
        let (mut all, mut next) = (Vec::new(), Some(String::new()));
        while let Some(after) = next {
            let listed;
            (listed, next) = self.page(&after, MAX_LIST_PAGE).await?;
            all.extend(listed);
        }
        Ok(all)
    }
}

async fn ask(
    router: &Router,
    map: &ClusterMap,
    id: NodeId,
    request: ListRequest,
    deadline: Instant,
) -> Result<ListResponse, String> {
    let node = map.node(id).ok_or("the map has no node for a partition")?;
    let unreachable = |cause: String| format!("cannot reach {}: {cause}", node.name);
    let mut client = router.data_client(node).map_err(|failure| unreachable(failure.cause))?;
    let response =
        timeout_at(deadline, client.list(request)).await.map_err(|_| unreachable("no answer in time".to_owned()))?;
    let mut response = response.map_err(|status| unreachable(cause(&status)))?.into_inner();
    let Some(refused) = response.refused.take() else { return Ok(response) };
    router.learn_from(node, Epoch(refused.epoch)).await;
    Err(refused.reason)
}

/// A node with more to give has given `limit` keys, so the first `limit` of them all have no gap.
fn merge(responses: Vec<ListResponse>, limit: usize) -> Page {
    let more = responses.iter().any(|response| response.more);
    let mut listed: Vec<Listed> = responses.into_iter().flat_map(|response| response.entries).collect();
    listed.sort_by(|one, other| one.key.cmp(&other.key));
    listed.dedup_by(|one, other| one.key == other.key);
    let more = more || listed.len() > limit;
    listed.truncate(limit);
    let next = listed.last().filter(|_| more).map(|last| last.key.clone());
    (listed, next)
}
