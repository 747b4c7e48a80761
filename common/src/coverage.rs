//! Keeps track of the versions in which a copy has no gap. See "Catch-up" in `docs/protocol.md`.

use crate::{Coverage, Span, Version};

impl Span {
    pub fn contains(&self, version: Version) -> bool {
        self.after < version && version <= self.through
    }

    /// Whether the two overlap or meet, so that together they are one span.
    fn touches(&self, other: &Span) -> bool {
        other.after <= self.through && self.after <= other.through
    }
}

impl Coverage {
    /// Adds a span, and joins it with those that it touches. An empty span changes nothing.
    pub fn add(&mut self, new: Span) {
        if new.through <= new.after {
            return;
        }

        let mut joined = new;
        self.spans.retain(|old| {
            if !old.touches(&joined) {
                return true;
            }
            joined.after = joined.after.min(old.after);
            joined.through = joined.through.max(old.through);
            false
        });

        let place = self.spans.partition_point(|old| old.after < joined.after);
        self.spans.insert(place, joined);
    }

    /// Forgets the versions up to and including `floor`.
    pub fn clip(&mut self, floor: Version) {
        self.spans.retain(|span| span.through > floor);
        for span in &mut self.spans {
            span.after = span.after.max(floor);
        }
    }

    /// The version up to which the copy goes on without a gap above `from`. That is `from` itself if a gap follows it.
    pub fn reach(&self, from: Version) -> Version {
        match self.spans.iter().find(|span| span.after <= from && from < span.through) {
            Some(span) => span.through,
            None => from,
        }
    }

    /// The version up to which the copy has no gap at all.
    pub fn watermark(&self) -> Version {
        self.reach(Version::ZERO)
    }

    /// The oldest versions, up to `limit`, that the copy lacks.
    pub fn first_gap(&self, limit: Version) -> Option<Span> {
        let watermark = self.watermark();
        if watermark >= limit {
            return None;
        }
        let through = match self.spans.iter().find(|span| span.after > watermark) {
            Some(next_span) => next_span.after.min(limit),
            None => limit,
        };
        Some(Span { after: watermark, through })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// The last index of the run of `value` that follows the index `from`, or `from` if none does.
    fn end_of_run(covered: &[bool], from: u64, value: bool) -> u64 {
        from + covered[from as usize + 1..].iter().take_while(|&&it| it == value).count() as u64
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn coverage_agrees_with_a_plain_set(spans in prop::collection::vec((0..30u64, 0..6u64), 0..12)) {
            let version = |sequence| Version::new(0, sequence);
            let mut coverage = Coverage::default();
            let mut covered = [false; 40];
            for (after, length) in spans {
                coverage.add(Span { after: version(after), through: version(after + length) });
                for sequence in after + 1..=after + length {
                    covered[sequence as usize] = true;
                }
            }

            for from in 0..39 {
                prop_assert_eq!(coverage.reach(version(from)), version(end_of_run(&covered, from, true)));
            }

            let limit = 20;
            let watermark = end_of_run(&covered, 0, true);
            let gap_end = end_of_run(&covered, watermark, false).min(limit);
            let gap = Span { after: version(watermark), through: version(gap_end) };
            prop_assert_eq!(coverage.first_gap(version(limit)), (watermark < limit).then_some(gap));
        }
    }
}
