//! Reads numbers with a decimal point or comma, and with their thousands grouped.

/// The marks that group thousands, apart from the point and the comma.
const SPACERS: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\'', '\u{2019}', '_'];

/// What the points and commas in a column of numbers mean.
#[derive(Clone, Copy)]
pub(super) enum Notation {
    /// The numbers are whole, and every mark stands before a group of three digits.
    Whole,
    /// The last point or comma of a number is the decimal one.
    Decimal,
}

impl Notation {
    /// `1,234` alone could be in either notation. A column of fractions shows what it is sooner or later, or has
    /// three places throughout, and then only the scale differs.
    pub fn of_column<'a>(mut column: impl Iterator<Item = &'a str>) -> Notation {
        let has_a_fraction = column.any(|text| whole(text).is_none() && decimal(text).is_some());
        if has_a_fraction { Notation::Decimal } else { Notation::Whole }
    }

    pub fn read(self, text: &str) -> Option<f64> {
        match self {
            Notation::Whole => whole(text),
            Notation::Decimal => decimal(text),
        }
    }
}

/// Reads a number on its own, before the notation of its column is known.
pub(super) fn in_either_notation(text: &str) -> Option<f64> {
    decimal(text).or_else(|| whole(text))
}

fn whole(text: &str) -> Option<f64> {
    let groups: Vec<&str> = text.split(|mark| mark == '.' || mark == ',' || SPACERS.contains(&mark)).collect();
    let (first, rest) = groups.split_first()?;
    if rest.is_empty() {
        return plain(first);
    }

    let starts_well = (1..=3).contains(&first.len()) && !first.starts_with('0');
    if !starts_well || rest.iter().any(|group| group.len() != 3) {
        return None;
    }
    plain(&groups.concat())
}

fn decimal(text: &str) -> Option<f64> {
    let Some((whole_part, fraction)) = text.rsplit_once(['.', ',']) else { return whole(text) };

    // One mark cannot both group the thousands and begin the fraction.
    let mark = text[whole_part.len()..].chars().next()?;
    if whole_part.contains(mark) {
        return None;
    }
    plain(&format!("{}.{fraction}", whole(whole_part)?))
}

/// Reads a number as Rust spells it, unless it is negative or not finite.
fn plain(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite() && *number >= 0.0)
}
