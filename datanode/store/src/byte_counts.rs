//! Counts the bytes of live keys and values by cell, so that any partition's size and median are at hand.

use ebb_common::{Token, TokenRange};

/// The bytes of the live records in each cell of the hash space.
///
/// It is a Fenwick tree, so that a change to a cell and a sum over any run of cells each take about twenty steps.
pub(crate) struct ByteCounts {
    /// Entry i is the sum of the `lowest_bit(i)` cells that end with cell i - 1.
    sums: Vec<u64>,
}

fn lowest_bit(index: usize) -> usize {
    index & index.wrapping_neg()
}

impl Default for ByteCounts {
    fn default() -> ByteCounts {
        ByteCounts { sums: vec![0; Token::CELLS + 1] }
    }
}

impl ByteCounts {
    pub fn set(&mut self, cell: usize, bytes: u64) {
        // A decrease wraps around here, and wraps back when it is added.
        let change = bytes.wrapping_sub(self.of_cell(cell));
        let mut index = cell + 1;
        while let Some(sum) = self.sums.get_mut(index) {
            *sum = sum.wrapping_add(change);
            index += lowest_bit(index);
        }
    }

    pub fn of_cell(&self, cell: usize) -> u64 {
        self.below(cell + 1) - self.below(cell)
    }

    /// The bytes of the cells that the range touches. A partition consists of whole cells.
    pub fn of_range(&self, range: TokenRange) -> u64 {
        self.below(range.end.cell() + 1).saturating_sub(self.below(range.start.cell()))
    }

    /// The edge of a cell that cuts the range's bytes most evenly. There is none if they are all in one cell.
    pub fn median(&self, range: TokenRange) -> Option<Token> {
        let total = self.of_range(range);
        let before_range = self.below(range.start.cell());
        let lower_part = |edge: usize| self.below(edge) - before_range;

        // A binary search finds the cell that holds the middle byte.
        let mut low = range.start.cell();
        let mut high = range.end.cell();
        while low < high {
            let middle = low.midpoint(high);
            if 2 * lower_part(middle + 1) < total {
                low = middle + 1;
            } else {
                high = middle;
            }
        }

        // The best cut is at one of that cell's two edges, and must leave some bytes on each side.
        let cuts = [low, low + 1].into_iter().filter(|&edge| (1..total).contains(&lower_part(edge)));
        let best = cuts.min_by_key(|&edge| total.abs_diff(2 * lower_part(edge)))?;
        Some(Token::first_of_cell(best))
    }

    /// The bytes of all cells before `cell`.
    fn below(&self, cell: usize) -> u64 {
        let mut sum = 0_u64;
        let mut index = cell;
        while index > 0 {
            sum = sum.wrapping_add(self.sums[index]);
            index -= lowest_bit(index);
        }
        sum
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn byte_counts(cells: &[(usize, u64)]) -> ByteCounts {
        let mut byte_counts = ByteCounts::default();
        for &(cell, bytes) in cells {
            byte_counts.set(cell, bytes);
        }
        byte_counts
    }

    #[test]
    fn the_median_goes_by_bytes_and_not_by_tokens() {
        let byte_counts = byte_counts(&[(3, 99), (3, 10), (4, 10), (5, 25), (Token::CELLS - 1, 5)]);
        assert_eq!(byte_counts.of_range(TokenRange::ALL), 50);
        assert_eq!(byte_counts.median(TokenRange::ALL), Some(Token::first_of_cell(5)));
        let [lower, upper] = TokenRange::ALL.cut(Token::first_of_cell(5)).unwrap();
        assert_eq!([lower, upper].map(|half| byte_counts.of_range(half)), [20, 30]);
        assert_eq!([lower, upper].map(|half| byte_counts.median(half).map(Token::cell)), [Some(4), Some(6)]);
    }

    #[test]
    fn one_record_or_none_has_no_median() {
        assert_eq!(byte_counts(&[(77, 4 << 20)]).median(TokenRange::ALL), None);
        assert_eq!(byte_counts(&[]).median(TokenRange::ALL), None);
    }
}
