//! `verify`: reads every powered copy, checks it against its CRCs, and compares it with the others.

use std::collections::{BTreeMap, HashMap};
use std::sync::OnceLock;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use ebb_common::{ClusterMap, Key, NodeId, Partition, Token, TokenRange, Version};
use ebb_net::{Link, cause, sized};
use ebb_proto::internal::peer_client::PeerClient;
use ebb_proto::internal::{InspectRequest, Inspected, Inspection};
use ebb_proto::v1::data_client::DataClient;
use ebb_proto::v1::request::Operation;
use ebb_proto::v1::response::Outcome;
use ebb_proto::v1::{Request, Stat};
use futures::StreamExt;
use futures::future::try_join_all;
use serde::Serialize;

use crate::cluster::Cluster;
use crate::output::{Output, counted, note, plain, progress};

const PARTITIONS_AT_ONCE: usize = 4;
const MAX_DETAILS: usize = 100;
/// A key that differs in the same way this many times running is not just being written.
const RECHECKS: usize = 3;
const STAT_TRIES: usize = 20;
const STAT_PAUSE: Duration = Duration::from_millis(100);

#[derive(Default, Serialize)]
struct Findings {
    /// Keys.
    checked: u64,
    copies: u64,
    mismatches: u64,
    details: Vec<String>,
}

/// A node with a copy of the partition in hand.
struct Copy<'a> {
    name: String,
    link: &'a Link,
    /// It must have every key. Any other copy only has to be right about those it has.
    is_current: bool,
}

pub async fn run(cluster: &Cluster, out: Output) -> Result<()> {
    let map = cluster.map().await?;
    let links = map.members_on().map(|node| Ok((node.id, cluster.link(&node.address)?)));
    let links: HashMap<NodeId, Link> = links.collect::<Result<_>>()?;

    let (mut all, bar) = (Findings::default(), progress(Some(map.partitions.len() as u64), "partitions"));
    // A node that meets damage leaves, so what was found must outlast the failures that follow.
    let failure = OnceLock::new();
    let check = async |partition| {
        let mut found = Findings::default();
        if let Err(error) = check_partition(&map, partition, &links, &mut found).await {
            failure.set(error).ok();
        }
        found
    };
    let partitions = map.partitions.iter().take_while(|_| failure.get().is_none());
    let mut checks = futures::stream::iter(partitions).map(check).buffer_unordered(PARTITIONS_AT_ONCE);
    while let Some(found) = checks.next().await {
        all.checked += found.checked;
        all.copies += found.copies;
        all.mismatches += found.mismatches;
        all.details.extend(found.details.into_iter().take(MAX_DETAILS - all.details.len()));
        bar.inc(1);
    }
    drop((bar, checks));
    all.details.iter().for_each(|detail| note(plain(detail)));
    failure.into_inner().map_or(Ok(()), Err)?;
    out.print(&all, || {
        format!("checked {} in {}: {} wrong", counted(all.checked, "key"), counted(all.copies, "copy"), all.mismatches)
    })?;
    ensure!(all.mismatches == 0, "the replicas of {} differ or are damaged", counted(all.mismatches, "key"));
    Ok(())
}

async fn check_partition(
    map: &ClusterMap,
    partition: &Partition,
    links: &HashMap<NodeId, Link>,
    findings: &mut Findings,
) -> Result<()> {
    let powered = links.iter().filter(|(id, _)| partition.has_records_on(**id));
    let copies: Vec<Copy> = powered
        .map(|(id, link)| Copy { name: map.name(*id), link, is_current: partition.is_current_on(*id) })
        .collect();
    let start: Token = partition.range.start;
    ensure!(copies.iter().any(|copy| copy.is_current), "cannot verify partition {start}: no current copy is on");

    let mut after = None;
    loop {
        let pages = try_join_all(copies.iter().map(|copy| copy.inspect(partition.range, after.clone()))).await?;
        // The pages end at different keys. What lies past the shortest comes again in the next round.
        let end = pages.iter().filter_map(|page| page.stopped_at.clone()).min();
        let mut keys: BTreeMap<Key, Vec<Option<Inspected>>> = BTreeMap::new();
        for (index, page) in pages.into_iter().enumerate() {
            for record in page.records.into_iter().filter(|record| end.is_none() || record.key <= end) {
                let key = record.key.clone().unwrap_or_default();
                keys.entry(key).or_insert_with(|| vec![None; copies.len()])[index] = Some(record);
            }
        }
        for (key, records) in keys {
            findings.checked +=
                u64::from(copies.iter().zip(&records).any(|(copy, it)| copy.is_current && it.is_some()));
            findings.copies += records.iter().flatten().count() as u64;
            if let Some(fault) = fault(&key, &copies, &records).await? {
                findings.mismatches += 1;
                findings.details.push(format!("{}/{}: {fault}", key.bucket(), key.name()));
                findings.details.truncate(MAX_DETAILS);
            }
        }
        if end.is_none() {
            return Ok(());
        }
        after = end;
    }
}

async fn fault(key: &Key, copies: &[Copy<'_>], records: &[Option<Inspected>]) -> Result<Option<String>> {
    let held = || copies.iter().zip(records).filter_map(|(copy, record)| Some((copy, record.as_ref()?)));
    for (copy, record) in held() {
        if !record.intact {
            return Ok(Some(format!("damaged on {}", copy.name)));
        }
        if let Some((other, _)) =
            held().find(|(_, it)| it.intact && it.version == record.version && it.crc != record.crc)
        {
            return Ok(Some(format!("{} and {} have different bytes for one version", copy.name, other.name)));
        }
    }
    let current = || copies.iter().zip(records).filter(|(copy, _)| copy.is_current);
    let agree = |versions: &[Option<Version>]| versions.windows(2).all(|pair| pair[0] == pair[1]);
    if agree(&current().map(|(_, record)| record.as_ref().and_then(|it| it.version)).collect::<Vec<_>>()) {
        return Ok(None);
    }
    let stat_all = || try_join_all(current().map(|(copy, _)| copy.stat(key)));
    let versions = stat_all().await?;
    for _ in 0..RECHECKS {
        if agree(&versions) || stat_all().await? != versions {
            return Ok(None);
        }
    }
    let describe = |((copy, _), version): ((&Copy, _), Option<Version>)| {
        format!("{} has {}", copy.name, version.map_or("nothing".to_owned(), |version| format!("version {version}")))
    };
    Ok(Some(current().zip(versions).map(describe).collect::<Vec<_>>().join(", ")))
}

impl Copy<'_> {
    async fn inspect(&self, range: TokenRange, after: Option<Key>) -> Result<Inspection> {
        let page =
            sized!(PeerClient::new(self.link.clone())).inspect(InspectRequest { range: Some(range), after }).await;
        Ok(page.map_err(|status| anyhow!("cannot read the copy on {}: {}", self.name, cause(&status)))?.into_inner())
    }

    /// A linearizable read from this one copy.
    async fn stat(&self, key: &Key) -> Result<Option<Version>> {
        let request = Request {
            bucket: key.bucket().into(),
            key: key.name().into(),
            operation: Some(Operation::Stat(Stat {})),
            ..Request::default()
        };
        let mut refusal = String::new();
        for _ in 0..STAT_TRIES {
            let response = DataClient::new(self.link.clone()).execute(request.clone()).await;
            let response = response
                .map_err(|status| anyhow!(cause(&status)))
                .with_context(|| format!("cannot reach {}", self.name))?;
            match response.into_inner().outcome {
                Some(Outcome::Found(found)) => return Ok(found.version),
                Some(Outcome::NotFound(_)) => return Ok(None),
                Some(Outcome::Refused(refused)) => refusal = refused.reason,
                other => bail!("{} gave an answer that does not fit a read: {other:?}", self.name),
            }
            tokio::time::sleep(STAT_PAUSE).await;
        }
        bail!("cannot finish while the cluster changes: {refusal}")
    }
}
