//! The pass over the chunks, which finds those that arrived after their upload was collected or trimmed.

use std::convert::Infallible;
use std::time::Duration;

use ebb_common::Key;

use super::pace::Pace;
use super::{DataNode, Failure, Scan, Strays, collect_after, delete_strays};
use crate::names::CHUNKS;
use crate::{Client, UploadId};

/// What the check of one upload takes beyond this is spent waiting for other nodes, which earns no rest.
const CHECK_WORK: Duration = Duration::from_millis(20);

pub(super) async fn watch<N: DataNode>(node: &N) -> Infallible {
    let mut pace = Pace::new(node.now());
    loop {
        pace.wait_for_turn(node, collect_after).await;
        if let Err(failure) = pass(node, &mut pace).await {
            pace.retry(node.now(), &failure);
        }
    }
}

/// Checks every chunk against its upload's intent. A failure with one upload does not keep the others from being
/// checked.
async fn pass(node: &impl DataNode, pace: &mut Pace) -> Result<(), Failure> {
    let began = node.now();
    let mut waited = Duration::ZERO;
    let mut client = None;
    let mut outcome = Ok(());

    let mut scan = Scan::new(CHUNKS);
    while let Some(keys) = scan.next_page(node).await? {
        let client = client.get_or_insert_with(|| Client::new(node.connect()));
        for names in names_by_upload(&keys) {
            let asked = node.now();
            match delete_strays(client, &names).await {
                Ok(Strays::Settled) => {}
                Ok(Strays::Undecided) => pace.again_at(node.now()),
                Err(error) => outcome = Err(error),
            }
            waited += node.now().since(asked).saturating_sub(CHECK_WORK);
        }
    }

    let now = node.now();
    pace.rest(now, now.since(began).saturating_sub(waited));
    Ok(outcome?)
}

/// Groups the names of chunks by their upload. A name starts with its upload's id, so those of one are neighbours.
fn names_by_upload(chunks: &[Key]) -> Vec<Vec<String>> {
    let names: Vec<String> = chunks.iter().map(|key| key.name().into_owned()).collect();
    let groups = names.chunk_by(|one, next| UploadId::of_record(one) == UploadId::of_record(next));
    groups.map(<[String]>::to_vec).collect()
}
