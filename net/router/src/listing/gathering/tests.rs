//! Gathers pages from models of the data nodes, of this release and of the first.

use std::collections::BTreeSet;

use ebb_common::Key;
use ebb_proto::v1;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::*;

/// A data node, as far as a listing can tell.
#[derive(Clone, Debug, Default)]
struct Model {
    /// Each key in its index, and whether it is to be listed from this node.
    index: BTreeMap<String, bool>,
    /// How many keys it looks at before it stops early. A node of the first release has none, and does not fold.
    budget: Option<usize>,
}

impl Model {
    fn answer(&self, wanted: &Wanted, question: &Question) -> ListResponse {
        let folded = self.budget.is_some();
        let mut response = ListResponse { folded, ..ListResponse::default() };
        let mut given_folder = None;
        let mut work = 0;
        for (key, &is_listed) in &self.index {
            let is_passed_over = given_folder.is_some_and(|folder| key.starts_with(folder));
            if *key <= question.after || !key.starts_with(wanted.prefix) || is_passed_over {
                continue;
            }

            if is_listed && response.entries.len() == question.limit {
                response.more = true;
                break;
            }
            if is_listed {
                response.entries.push(v1::Listed { key: key.clone(), ..v1::Listed::default() });
                given_folder = wanted.folder_of(key).filter(|_| folded);
            }

            work += 1;
            if Some(work) == self.budget {
                response.stopped_at = Some(key.clone());
                break;
            }
        }
        response
    }
}

/// A page, and what it took.
struct Gathered {
    names: Vec<String>,
    next: Option<String>,
    rounds: usize,
    entries_sent: usize,
}

fn gather(nodes: &[Model], wanted: &Wanted) -> Gathered {
    let parts = (0..nodes.len()).map(|index| (NodeId(index as u64), 1.0 / nodes.len() as f64));
    let mut gathering = Gathering::new(wanted, parts);
    let mut rounds = 0;
    let mut entries_sent = 0;
    while !gathering.questions().is_empty() {
        rounds += 1;
        assert!(rounds < 1000, "the gathering makes no progress");
        for question in gathering.questions() {
            let response = nodes[question.node.0 as usize].answer(wanted, &question);
            entries_sent += response.entries.len();
            gathering.take(question.node, response);
        }
    }
    let page = gathering.into_page();
    let name = |record: &Listed| wanted.folder_of(&record.name).unwrap_or(&record.name).to_owned();
    Gathered { names: page.records.iter().map(name).collect(), next: page.next, rounds, entries_sent }
}

/// Nodes of this release, with the keys spread over them by their tokens.
fn spread(keys: impl Iterator<Item = String>, count: usize) -> Vec<Model> {
    let mut nodes = vec![Model { budget: Some(usize::MAX), ..Model::default() }; count];
    for key in keys {
        let token = Key::new("b", &key).unwrap().token();
        nodes[token.0 as usize % count].index.insert(key, true);
    }
    nodes
}

const KEYS: Wanted = Wanted { prefix: "", delimiter: "", after: "", limit: 1000, names_repeat: false };

#[test]
fn a_page_of_a_thousand_folders_takes_one_round() {
    let nodes = spread((0..30_000).map(|number| format!("{:04}/{number}", number % 1500)), 3);
    let page = gather(&nodes, &Wanted { delimiter: "/", names_repeat: true, ..KEYS });
    assert_eq!((page.names.len(), page.next.as_deref(), page.rounds), (1000, Some("0999/"), 1));
}

#[test]
fn fourteen_nodes_send_less_than_two_pages_for_one() {
    let nodes = spread((0..30_000).map(|number| format!("{number:05}")), 14);
    let page = gather(&nodes, &KEYS);
    assert_eq!((page.names.len(), page.next.as_deref(), page.rounds), (1000, Some("00999"), 1));
    assert!(page.entries_sent < 2000, "{}", page.entries_sent);
}

#[test]
fn a_node_with_more_than_its_part_is_asked_again() {
    let mut nodes = spread((0..3000).map(|number| format!("b{number:04}")), 4);
    nodes[0].index.extend((0..1500).map(|number| (format!("a{number:04}"), true)));
    let page = gather(&nodes, &KEYS);
    assert_eq!(page.names, Vec::from_iter((0..1000).map(|number| format!("a{number:04}"))));
    assert_eq!(page.rounds, 2);
}

fn any_node() -> impl Strategy<Value = Model> {
    let index = prop::collection::btree_map("[ab/é\u{10FFFF}]{1,4}", any::<bool>(), 0..30);
    (index, prop::option::of(1..8_usize)).prop_map(|(index, budget)| Model { index, budget })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1024, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn pages_from_nodes_of_either_release_are_full_and_show_each_name_once(
        nodes in prop::collection::vec(any_node(), 1..4),
        prefix in "[a/]{0,1}",
        delimiter in "|/|b/|é",
        start in "[ab/]{0,3}",
        limit in 1..5_usize,
    ) {
        let mut names = BTreeSet::new();
        for (key, &is_listed) in nodes.iter().flat_map(|node| &node.index) {
            let Some(rest) = key.strip_prefix(&prefix).filter(|_| is_listed) else { continue };
            names.insert(match rest.split_once(&delimiter) {
                Some((before, _)) if !delimiter.is_empty() => format!("{prefix}{before}{delimiter}"),
                _ => key.clone(),
            });
        }
        let mut names: Vec<String> = names.into_iter().filter(|name| *name > start).collect();

        let mut next = Some(start);
        while let Some(after) = next {
            let wanted = Wanted { prefix: &prefix, delimiter: &delimiter, after: &after, limit, names_repeat: true };
            let page = gather(&nodes, &wanted);
            prop_assert_eq!(page.names, Vec::from_iter(names.drain(..limit.min(names.len()))));
            prop_assert_eq!(page.next.is_some(), !names.is_empty());
            next = page.next;
        }
    }
}
