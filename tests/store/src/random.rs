//! Gives both stores the same random steps, and demands the same results after each.

use std::sync::Arc;

use ebb_common::{
    ClusterMap, Epoch, Fetch, Key, LostValue, ReplicaState, Report, Span, Token, TokenRange, Value, Version, Write,
};
use ebb_replication::{DiskBatch, LossChange, Operation, Purge, Sweep};
use proptest::prelude::*;
use proptest::sample::{select, subsequence};
use proptest::test_runner::RngSeed;

use crate::subject::{LARGE, Lost, Real, Simulated, Subject, halves, key_at};

/// A large write has one of these two places, so that steps meet it often though it is costly.
const LARGE_PLACES: [(usize, u64); 2] = [(0, 2), (1, 3)];

/// Something that a node does with its store. Work in steps runs to its end, since only the steps may differ.
#[derive(Clone, Debug)]
enum Step {
    Batch {
        operations: Vec<Planned>,
        sync: bool,
    },
    Fetch {
        fetch: Fetch,
        limit: usize,
    },
    Sweep(Sweep),
    Purge(Vec<Purge>),
    Evict(Key),
    /// A value goes bad. The first to read it is a fetch of everything, or else a client.
    Rot {
        key: Key,
        is_fetched: bool,
    },
    Restart,
}

/// An operation that does not hold its value, so that a failing case can be printed.
#[derive(Clone, Debug)]
enum Planned {
    Log(WriteId),
    Store(WriteId),
    StoreLost(WriteId),
    Mend(WriteId),
    Other(Operation),
}

/// Names a write. As in the protocol, a key and a version always stand for the same value.
#[derive(Clone, Copy, Debug)]
struct WriteId {
    /// An index into [`keys`].
    key: usize,
    version: Version,
}

/// There are few keys, so that operations meet. Some share a token or a cell, and some lie at the edges of ranges.
fn keys() -> Vec<Key> {
    let [lower, upper] = halves();
    let mut keys = vec![key_at(lower.end, "a"), key_at(lower.end, "b"), key_at(Token(lower.end.0 - 1), "a")];
    keys.extend([lower.start, upper.start, upper.end].map(|token| key_at(token, "a")));
    keys.extend(["a", "b", "c", "d"].map(|name| Key::new("b", name).unwrap()));
    keys
}

fn ranges() -> Vec<TokenRange> {
    [1, 2, 3].into_iter().flat_map(TokenRange::equal_parts).collect()
}

impl WriteId {
    fn write(self) -> Write {
        let WriteId { key, version } = self;
        let number = key + (version.generation.0 + version.sequence) as usize;
        let is_large = LARGE_PLACES.contains(&(key, version.sequence));
        let value = if !is_large && number.is_multiple_of(3) {
            None
        } else {
            let length = if is_large { LARGE } else { number * number % 40 };
            Some(Value::labelled(vec![number as u8; length].into(), vec![b'l'; number % 2].into()).unwrap())
        };
        Write { key: keys()[key].clone(), version, value }
    }
}

impl Planned {
    fn operation(&self) -> Operation {
        match self {
            Planned::Log(id) => Operation::Log(id.write()),
            Planned::Store(id) => Operation::Store(id.write()),
            Planned::StoreLost(id) => match LostValue::of(&id.write()) {
                Some(lost) => Operation::StoreLost(lost),
                None => Operation::Store(id.write()),
            },
            Planned::Mend(id) => Operation::Mend(id.write()),
            Planned::Other(operation) => operation.clone(),
        }
    }
}

fn any_version() -> impl Strategy<Value = Version> {
    (1..=2u64, 1..=4u64).prop_map(|(generation, sequence)| Version::new(generation, sequence))
}

fn any_write() -> impl Strategy<Value = WriteId> {
    (0..keys().len(), any_version()).prop_map(|(key, version)| WriteId { key, version })
}

fn any_operation() -> impl Strategy<Value = Planned> {
    let epoch = || (1..100u64).prop_map(Epoch);
    let state = |(range, stable)| Operation::SaveState(ReplicaState { range, stable, ..ReplicaState::default() });
    let other = prop_oneof![
        1 => epoch().prop_map(|epoch| Operation::SaveMap(Arc::new(ClusterMap { epoch, ..ClusterMap::default() }))),
        1 => epoch().prop_map(Operation::SaveSeal),
        2 => (select(ranges()), any_version()).prop_map(state),
        1 => select(ranges()).prop_map(|range| Operation::ForgetState(range.start)),
        4 => any_write().prop_map(|id| Operation::Unlog(keys()[id.key].token(), id.version)),
    ];
    prop_oneof![
        2 => any_write().prop_map(Planned::Log),
        3 => any_write().prop_map(Planned::Store),
        1 => any_write().prop_map(Planned::StoreLost),
        2 => any_write().prop_map(Planned::Mend),
        3 => other.prop_map(Planned::Other),
    ]
}

fn any_place() -> impl Strategy<Value = Option<Key>> {
    prop::option::weighted(0.3, select(keys()))
}

fn any_fetch() -> impl Strategy<Value = Fetch> {
    let after = prop_oneof![Just(Version::ZERO), any_version()];
    let span = (after, any_version()).prop_map(|(after, through)| Span { after, through });
    let keys = prop_oneof![Just(Vec::new()), subsequence(keys(), 1..6).prop_shuffle()];
    let fetch = |(range, span, keys, resume_after)| Fetch { range, span, keys, resume_after, ..Fetch::default() };
    (select(ranges()), span, keys, any_place()).prop_map(fetch)
}

fn any_step() -> impl Strategy<Value = Step> {
    let operations = prop::collection::vec(any_operation(), 0..12);
    let sweep = |(range, through, after)| Step::Sweep(Sweep { range, through, after });
    let purge = |(range, floor, after)| Purge { range, floor, after };
    let purges = prop::collection::vec((select(ranges()), any_version(), any_place()).prop_map(purge), 1..4);
    prop_oneof![
        10 => (operations, any::<bool>()).prop_map(|(operations, sync)| Step::Batch { operations, sync }),
        4 => (any_fetch(), 1..200usize).prop_map(|(fetch, limit)| Step::Fetch { fetch, limit }),
        2 => (select(ranges()), any_version(), any_place()).prop_map(sweep),
        3 => purges.prop_map(Step::Purge),
        1 => select(keys()).prop_map(Step::Evict),
        1 => (select(keys()), any::<bool>()).prop_map(|(key, is_fetched)| Step::Rot { key, is_fetched }),
        1 => Just(Step::Restart),
    ]
}

/// A write without the bytes of its value, for which its CRC stands.
#[derive(Debug, PartialEq)]
struct Summary {
    key: Key,
    version: Version,
    size: usize,
    crc: Option<u32>,
}

fn summaries(writes: impl IntoIterator<Item = Write>) -> Vec<Summary> {
    let summary = |write: Write| {
        assert!(write.is_intact());
        let size = write.size();
        Summary { key: write.key, version: write.version, size, crc: write.value.map(|value| value.crc) }
    };
    writes.into_iter().map(summary).collect()
}

/// What a step returns.
#[derive(Debug, PartialEq)]
enum Returned {
    Nothing,
    Synced(bool),
    Fetched {
        writes: Vec<Summary>,
        lost: Vec<LostValue>,
    },
    Recovered {
        map: Box<ClusterMap>,
        sealed: Epoch,
        replicas: Vec<ReplicaState>,
        log: Vec<Summary>,
        lost: Vec<(Key, Version)>,
    },
}

fn fetched(store: &mut impl Subject, fetch: Fetch, limit: usize) -> Returned {
    let pages = store.pages(fetch, limit);
    let lost = pages.iter().flat_map(|page| page.lost.clone()).collect();
    Returned::Fetched { writes: summaries(pages.into_iter().flat_map(|page| page.writes)), lost }
}

fn take<S: Subject>(step: &Step, mut store: S) -> (S, Returned) {
    let returned = match step {
        Step::Batch { operations, sync } => {
            let operations = operations.iter().map(Planned::operation).collect();
            Returned::Synced(store.commit(DiskBatch { operations, sync: *sync, ..DiskBatch::default() }).synced)
        }
        Step::Fetch { fetch, limit } => fetched(&mut store, fetch.clone(), *limit),
        Step::Sweep(sweep) => {
            store.sweep_all(sweep.clone());
            Returned::Nothing
        }
        Step::Purge(purges) => {
            store.purge_all(purges.clone());
            Returned::Nothing
        }
        Step::Evict(key) => {
            store.evict(key);
            Returned::Nothing
        }
        Step::Rot { key, is_fetched } => {
            store = store.rot(key);
            let span = Span { after: Version::ZERO, through: Version::new(9, 0) };
            let everything = Fetch { range: TokenRange::ALL, span, ..Fetch::default() };
            if *is_fetched { fetched(&mut store, everything, 100) } else { Returned::Nothing }
        }
        Step::Restart => {
            // How much a restart keeps of what was not synced is not part of the contract.
            store.sync();
            let (restarted, recovered) = store.restart();
            store = restarted;
            Returned::Recovered {
                map: Box::new(recovered.map),
                sealed: recovered.sealed,
                replicas: recovered.replicas,
                log: summaries(recovered.log),
                lost: recovered.lost,
            }
        }
    };
    (store, returned)
}

/// All that can be read from a store without restarting it.
#[derive(Debug, PartialEq)]
struct Contents {
    records: Vec<Result<Vec<Summary>, Lost>>,
    loss_changes: Vec<LossChange>,
    looked_up: Vec<Option<Version>>,
    listed: Vec<Key>,
    sizes: Report,
}

fn contents(store: &mut impl Subject) -> Contents {
    Contents {
        records: keys().iter().map(|key| store.read(key).map(summaries)).collect(),
        loss_changes: store.take_loss_changes(),
        looked_up: keys().iter().map(|key| store.look_up(key)).collect(),
        listed: store.live_keys(),
        sizes: store.sizes(&ranges()),
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn fuzz_both_stores_give_the_same_results(steps in prop::collection::vec(any_step(), 1..60)) {
        let mut real = Real::empty();
        let mut simulated = Simulated::empty();
        for step in steps.iter().chain([&Step::Restart]) {
            let (from_real, from_simulated);
            (real, from_real) = take(step, real);
            (simulated, from_simulated) = take(step, simulated);
            prop_assert_eq!(from_real, from_simulated, "in {:?}", step);
            prop_assert_eq!(contents(&mut real), contents(&mut simulated), "after {:?}", step);
        }
    }
}
