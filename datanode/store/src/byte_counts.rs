//! Counts the bytes of live keys and values by cell, so that any partition's size and median are at hand.

use ebb_common::{Token, TokenRange};

/// A Fenwick tree: entry i holds the sum of the `i & -i` cells that end with cell i - 1.
pub(crate) struct ByteCounts(Vec<u64>);

impl Default for ByteCounts {
    fn default() -> ByteCounts {
        ByteCounts(vec![0; Token::CELLS + 1])
    }
}

impl ByteCounts {
    pub fn set(&mut self, cell: usize, bytes: u64) {
        let (change, mut index) = (bytes.wrapping_sub(self.of_cell(cell)), cell + 1);
        while let Some(sum) = self.0.get_mut(index) {
            *sum = sum.wrapping_add(change);
            index += index & index.wrapping_neg();
        }
    }

    pub fn of_cell(&self, cell: usize) -> u64 {
        self.below(cell + 1) - self.below(cell)
    }

    pub fn of_range(&self, range: TokenRange) -> u64 {
        self.below(range.end.cell() + 1).saturating_sub(self.below(range.start.cell()))
    }

    /// The edge of a cell that cuts the range most evenly, unless all its bytes are in one cell.
    pub fn median(&self, range: TokenRange) -> Option<Token> {
        let (before, total) = (self.below(range.start.cell()), self.of_range(range));
        let (mut low, mut high) = (range.start.cell(), range.end.cell());
        while low < high {
            let middle = low.midpoint(high);
            if 2 * (self.below(middle + 1) - before) < total { low = middle + 1 } else { high = middle }
        }
        let edges = [low, low + 1].into_iter().map(|edge| (edge, self.below(edge) - before));
        let cuts = edges.filter(|&(_, lower)| 0 < lower && lower < total);
        cuts.min_by_key(|&(_, lower)| total.abs_diff(2 * lower)).map(|(edge, _)| Token::first_of_cell(edge))
    }

    fn below(&self, mut cell: usize) -> u64 {
        let mut sum = 0_u64;
        while cell > 0 {
            sum = sum.wrapping_add(self.0[cell]);
            cell &= cell - 1;
        }
        sum
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn byte_counts(cells: &[(usize, u64)]) -> ByteCounts {
        let mut byte_counts = ByteCounts::default();
        cells.iter().for_each(|&(cell, bytes)| byte_counts.set(cell, bytes));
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
