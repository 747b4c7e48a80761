//! How hot a fast node's records are, and which of them to evict. `docs/extra-nodes.md` gives the rules.
//! There is no I/O here.
//!
//! An eviction is two passes over the index: one adds up the bytes at each rank of heat, and the other
//! deletes what lies below a cut. So it needs no memory for each record, and it always ends.

use ebb_common::Settings;

/// Counts of reads are sorted into grades, each a quarter of a doubling wide.
const GRADES_PER_DOUBLING: f32 = 4.0;
/// The lowest grade begins at a count of 2^-8.
const LEAST_DOUBLINGS: f32 = -8.0;
/// With this many grades, the highest ends at a count of 2^32.
const GRADES: usize = 160;
/// There is a rank for each grade of the records that were not read lately, and then one for each of those that were.
const RANKS: usize = 2 * GRADES;

/// How much a record is read: a count that halves in every `fast_half_life`.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Heat {
    /// The count as it was at the last read.
    #[prost(float, tag = "1")]
    pub count: f32,
    /// The time of the last read by the wall clock, since 1970. It is zero if there has been none.
    #[prost(uint64, tag = "2")]
    pub last_read_ms: u64,
}

impl Heat {
    fn count_at(self, now_ms: u64, settings: &Settings) -> f32 {
        let half_lives = now_ms.saturating_sub(self.last_read_ms) as f32 / settings.fast_half_life_ms as f32;
        self.count * (-half_lives).exp2()
    }

    /// The heat after `reads` more reads at the time `now_ms`.
    pub fn after(self, reads: u32, now_ms: u64, settings: &Settings) -> Heat {
        Heat { count: self.count_at(now_ms, settings) + reads as f32, last_read_ms: now_ms }
    }

    /// The record's place in the order of eviction, in which the lowest goes first. Every record that was read lately
    /// ranks above every other.
    pub fn rank(self, now_ms: u64, settings: &Settings) -> usize {
        let doublings = self.count_at(now_ms, settings).log2() - LEAST_DOUBLINGS;
        // The cast turns what is below the lowest grade into zero.
        let grade = ((doublings * GRADES_PER_DOUBLING) as usize).min(GRADES - 1);
        let is_recent = self.last_read_ms.saturating_add(settings.fast_recent_ms) > now_ms;
        if is_recent { GRADES + grade } else { grade }
    }
}

/// The bytes that are stored at each rank, as the first pass of an eviction finds them.
pub struct Census([u64; RANKS]);

impl Default for Census {
    fn default() -> Census {
        Census([0; RANKS])
    }
}

impl Census {
    pub fn add(&mut self, rank: usize, bytes: u64) {
        self.0[rank] += bytes;
    }

    /// Decides how much of each rank must go to reach the low watermark, given the bytes at the `high` one.
    ///
    /// Records that were read lately go only if they alone reach over halfway between the two watermarks, since new
    /// writes need some room.
    pub fn cut(self, high: u64, settings: &Settings) -> Quotas {
        let low = high / u64::from(settings.fast_high_percent) * u64::from(settings.fast_low_percent);
        let mut left: u64 = self.0.iter().sum();
        let mut quotas = [0; RANKS];
        for (rank, stored) in self.0.into_iter().enumerate() {
            let is_recent = rank >= GRADES;
            let target = if is_recent { low.midpoint(high) } else { low };
            quotas[rank] = left.saturating_sub(target).min(stored);
            left -= quotas[rank];
        }
        Quotas(quotas)
    }
}

/// The bytes that the second pass of an eviction has yet to evict at each rank.
pub struct Quotas([u64; RANKS]);

impl Quotas {
    /// Returns whether a record of this rank is to go. If it is, its bytes count against the quota.
    pub fn take(&mut self, rank: usize, bytes: u64) -> bool {
        let quota = self.0[rank];
        self.0[rank] = quota.saturating_sub(bytes);
        quota > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: u64 = 1 << 40;
    const HOUR: u64 = 3_600_000;

    /// Which of these records of 100 bytes each are left, on a node whose high watermark is at 900.
    fn survivors(heats: &[Heat]) -> Vec<usize> {
        let settings = Settings::default();
        let mut census = Census::default();
        for heat in heats {
            census.add(heat.rank(NOW, &settings), 100);
        }
        let mut quotas = census.cut(900, &settings);
        (0..heats.len()).filter(|&index| !quotas.take(heats[index].rank(NOW, &settings), 100)).collect()
    }

    fn read(count: u16, ago: u64) -> Heat {
        Heat::default().after(count.into(), NOW - ago, &Settings::default())
    }

    #[test]
    fn the_least_read_go_unless_they_were_read_lately() {
        let mut heats = Vec::from_iter((1..=7).map(|count| read(10 * count, HOUR)));
        heats.extend([read(1, 1000), Heat::default(), read(1000, 12 * HOUR)]);
        assert_eq!(survivors(&heats), [2, 3, 4, 5, 6, 7]);
    }

    #[test]
    fn it_ends_below_the_high_watermark_though_everything_is_recent() {
        let heats = Vec::from_iter((0..10).map(|doublings| read(1 << doublings, 0)));
        assert_eq!(survivors(&heats), [3, 4, 5, 6, 7, 8, 9]);
        assert_eq!(survivors(&[&heats[..7], &[read(9999, HOUR); 3]].concat()), [0, 1, 2, 3, 4, 5, 6]);
    }

    #[test]
    fn a_count_halves_in_its_half_life() {
        assert_eq!(read(8, 2 * HOUR).after(1, NOW, &Settings::default()), Heat { count: 3.0, last_read_ms: NOW });
    }
}
