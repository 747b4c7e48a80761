//! Checks that a peer's message has a shape that a correct peer could have sent.
//!
//! A message that is late, repeated or out of order passes these checks, and its handler deals with it. One that fails
//! them comes from a faulty peer. It is dropped before it reaches the ledger, whose assertions rely on that.

use ebb_common::{Ack, Epoch, Partition, Tails, Token, TokenRange, Version, Write};

/// What is wrong with a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Malformed {
    /// The ranges of a log are empty, overlap, are out of order, or reach outside the partition.
    BadRange,
    /// A write's key lies outside the range that the write was sent for.
    KeyOutOfRange,
    /// A version is of a generation that cannot have given out any yet.
    VersionFromTheFuture,
    /// The versions of appended writes do not rise.
    VersionsOutOfOrder,
    /// A follower says that it has more than it can have been sent.
    AckBeyondTheLog,
}

/// Checks a promise. The candidate has given out no version yet, so all must be of earlier generations.
pub(super) fn promise(log: &Tails, partition: &Partition) -> Result<(), Malformed> {
    tails(log, partition.range, Epoch(partition.generation.0.saturating_sub(1)))
}

/// Checks the log that the leader tells a follower to join with.
pub(super) fn join(log: &Tails, partition: &Partition) -> Result<(), Malformed> {
    tails(log, partition.range, partition.generation)
}

/// Checks the writes that a follower is about to add to its log, which ends at `last`.
pub(super) fn new_writes(writes: &[Write], last: Version, partition: &Partition) -> Result<(), Malformed> {
    let mut previous = last;
    for write in writes {
        one_write(write, partition.range, partition.generation)?;
        if write.version <= previous {
            return Err(Malformed::VersionsOutOfOrder);
        }
        previous = write.version;
    }
    Ok(())
}

/// Checks an acknowledgement to a leader whose log ends at `last`.
pub(super) fn ack(ack: Ack, last: Version) -> Result<(), Malformed> {
    if ack.settled <= ack.last && ack.last <= last { Ok(()) } else { Err(Malformed::AckBeyondTheLog) }
}

fn tails(log: &Tails, range: TokenRange, newest_generation: Epoch) -> Result<(), Malformed> {
    let mut previous_end: Option<Token> = None;
    for tail in &log.tails {
        let is_inside = range.overlap(tail.range) == Some(tail.range);
        let is_in_order = previous_end.is_none_or(|end| end < tail.range.start);
        if !is_inside || !is_in_order {
            return Err(Malformed::BadRange);
        }
        previous_end = Some(tail.range.end);

        if tail.stable.generation > newest_generation {
            return Err(Malformed::VersionFromTheFuture);
        }
        for write in &tail.writes {
            one_write(write, tail.range, newest_generation)?;
        }
    }
    Ok(())
}

fn one_write(write: &Write, range: TokenRange, newest_generation: Epoch) -> Result<(), Malformed> {
    if !range.contains(write.key.token()) {
        return Err(Malformed::KeyOutOfRange);
    }
    if write.version.generation > newest_generation {
        return Err(Malformed::VersionFromTheFuture);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use ebb_common::{Key, Tail};

    use super::*;

    fn partition() -> Partition {
        Partition { range: TokenRange::ALL, generation: Epoch(5), ..Partition::default() }
    }

    fn write(generation: u64, sequence: u64) -> Write {
        Write { key: Key::new("bucket", "key").unwrap(), version: Version::new(generation, sequence), value: None }
    }

    fn tail(start: u64, end: u64, writes: Vec<Write>) -> Tail {
        Tail { range: TokenRange { start: Token(start), end: Token(end) }, writes, ..Tail::default() }
    }

    #[test]
    fn a_join_may_have_writes_of_its_own_generation_but_a_promise_may_not() {
        let log = |write| Tails { tails: vec![tail(0, u64::MAX, vec![write])], doubt: None };
        assert_eq!(promise(&log(write(4, 1)), &partition()), Ok(()));
        assert_eq!(promise(&log(write(5, 1)), &partition()), Err(Malformed::VersionFromTheFuture));
        assert_eq!(join(&log(write(5, 1)), &partition()), Ok(()));
        assert_eq!(join(&log(write(6, 1)), &partition()), Err(Malformed::VersionFromTheFuture));
    }

    #[test]
    fn the_ranges_of_a_log_are_in_order_and_hold_their_writes() {
        let check = |tails| join(&Tails { tails, doubt: None }, &partition());
        assert_eq!(check(vec![tail(0, 9, vec![]), tail(10, u64::MAX, vec![])]), Ok(()));
        assert_eq!(check(vec![tail(0, 10, vec![]), tail(10, u64::MAX, vec![])]), Err(Malformed::BadRange));
        assert_eq!(check(vec![tail(9, 0, vec![])]), Err(Malformed::BadRange));
        assert_eq!(check(vec![tail(0, 9, vec![write(4, 1)])]), Err(Malformed::KeyOutOfRange));
    }

    #[test]
    fn appended_versions_rise() {
        let check = |writes: &[Write]| new_writes(writes, Version::new(4, 7), &partition());
        assert_eq!(check(&[write(5, 1), write(5, 2)]), Ok(()));
        assert_eq!(check(&[write(5, 1), write(5, 1)]), Err(Malformed::VersionsOutOfOrder));
    }

    #[test]
    fn a_follower_cannot_acknowledge_more_than_there_is() {
        let version = |sequence| Version::new(5, sequence);
        let check =
            |settled, last| ack(Ack { last: version(last), settled: version(settled), complete: true }, version(3));
        assert_eq!(check(3, 3), Ok(()));
        assert_eq!(check(3, 2), Err(Malformed::AckBeyondTheLog));
        assert_eq!(check(3, 4), Err(Malformed::AckBeyondTheLog));
    }
}
