//! Which versions a copy has no gap in.

use crate::{Coverage, Span, Version};

impl Span {
    pub fn contains(&self, version: Version) -> bool {
        self.after < version && version <= self.through
    }
}

impl Coverage {
    pub fn add(&mut self, mut new: Span) {
        if new.through <= new.after {
            return;
        }
        self.spans.retain(|old| {
            let apart = old.through < new.after || new.through < old.after;
            if !apart {
                new = Span { after: new.after.min(old.after), through: new.through.max(old.through) };
            }
            apart
        });
        let place = self.spans.partition_point(|old| old.after < new.after);
        self.spans.insert(place, new);
    }

    /// Forgets the versions up to `floor`.
    pub fn clip(&mut self, floor: Version) {
        self.spans.retain(|span| span.through > floor);
        self.spans.iter_mut().for_each(|span| span.after = span.after.max(floor));
    }

    /// How far the copy goes on without a gap from `from`.
    pub fn reach(&self, from: Version) -> Version {
        let span = self.spans.iter().find(|span| span.after <= from && from < span.through);
        span.map_or(from, |span| span.through)
    }

    /// The version up to which the copy has no gap at all.
    pub fn watermark(&self) -> Version {
        self.reach(Version::ZERO)
    }

    /// The oldest versions, up to `limit`, that the copy lacks.
    pub fn first_gap(&self, limit: Version) -> Option<Span> {
        let after = self.watermark();
        let next = self.spans.iter().map(|span| span.after).find(|&start| start > after);
        (after < limit).then(|| Span { after, through: next.map_or(limit, |next| next.min(limit)) })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn coverage_agrees_with_a_plain_set(spans in prop::collection::vec((0..30u64, 0..6u64), 0..12)) {
            let version = |sequence| Version::new(0, sequence);
            let mut coverage = Coverage::default();
            let mut has = [false; 40];
            for (after, length) in spans {
                coverage.add(Span { after: version(after), through: version(after + length) });
                (after + 1..=after + length).for_each(|sequence| has[sequence as usize] = true);
            }
            let run = |from: u64, of: bool| from + has[from as usize + 1..].iter().take_while(|&&it| it == of).count() as u64;
            for from in 0..39 {
                prop_assert_eq!(coverage.reach(version(from)), version(run(from, true)));
            }
            let watermark = run(0, true);
            let gap = Span { after: version(watermark), through: version(run(watermark, false).min(20)) };
            prop_assert_eq!(coverage.first_gap(version(20)), (watermark < 20).then_some(gap));
        }
    }
}
