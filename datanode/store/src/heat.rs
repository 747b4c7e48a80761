//! How hot a fast node's records are, and which of them to evict. There is no I/O here.
//!
//! An eviction is two passes over the index: one adds up the bytes at each rank of heat, and the other
//! deletes what lies below a cut. So it needs no memory for each record, and it always ends.

use ebb_common::Settings;

/// Counts from 2^-8 to 2^32 are told apart, to a quarter of a doubling.
const GRADES_PER_DOUBLING: f32 = 4.0;
const LEAST_DOUBLINGS: f32 = -8.0;
const GRADES: usize = 160;

#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Heat {
    /// The reads, decayed to the time of the last.
    #[prost(float, tag = "1")]
    pub count: f32,
    /// By the wall clock, since 1970.
    #[prost(uint64, tag = "2")]
    pub last_read_ms: u64,
}

impl Heat {
    fn count_at(self, now_ms: u64, settings: &Settings) -> f32 {
        let half_lives = now_ms.saturating_sub(self.last_read_ms) as f32 / settings.fast_half_life_ms as f32;
        self.count * (-half_lives).exp2()
    }

    pub fn after(self, reads: u32, now_ms: u64, settings: &Settings) -> Heat {
        Heat { count: self.count_at(now_ms, settings) + reads as f32, last_read_ms: now_ms }
    }

    /// The lowest goes first. Every record that was read lately ranks above every other.
    pub fn rank(self, now_ms: u64, settings: &Settings) -> usize {
        let grade = (self.count_at(now_ms, settings).log2() - LEAST_DOUBLINGS) * GRADES_PER_DOUBLING;
        let is_recent = self.last_read_ms.saturating_add(settings.fast_recent_ms) > now_ms;
        (grade as usize).min(GRADES - 1) + if is_recent { GRADES } else { 0 }
    }
}

/// Bytes by rank: first those that are stored, and after [`Census::cut`] those that are to go.
pub struct Census([u64; 2 * GRADES]);

impl Default for Census {
    fn default() -> Census {
        Census([0; 2 * GRADES])
    }
}

impl Census {
    pub fn add(&mut self, rank: usize, bytes: u64) {
        self.0[rank] += bytes;
    }

    /// Goes down to the low watermark, given the bytes at the high one. Records that were read lately go
    /// only if they alone reach over halfway between the two, since new writes need some room.
    pub fn cut(mut self, high: u64, settings: &Settings) -> Census {
        let low = high / u64::from(settings.fast_high_percent) * u64::from(settings.fast_low_percent);
        let mut left: u64 = self.0.iter().sum();
        for (rank, bytes) in self.0.iter_mut().enumerate() {
            *bytes = left.saturating_sub(if rank < GRADES { low } else { low.midpoint(high) }).min(*bytes);
            left -= *bytes;
        }
        self
    }

    /// Whether this record is to go.
    pub fn take(&mut self, rank: usize, bytes: u64) -> bool {
        let due = self.0[rank];
        self.0[rank] = due.saturating_sub(bytes);
        due > 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: u64 = 1 << 40;
    const HOUR: u64 = 3_600_000;

    /// Which of these records of 100 bytes each are left, on a node whose high watermark is at 900.
    fn survivors(heats: &[Heat]) -> Vec<usize> {
        let (settings, mut census) = (Settings::default(), Census::default());
        heats.iter().for_each(|heat| census.add(heat.rank(NOW, &settings), 100));
        let mut due = census.cut(900, &settings);
        (0..heats.len()).filter(|&index| !due.take(heats[index].rank(NOW, &settings), 100)).collect()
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
