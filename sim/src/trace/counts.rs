//! Reads numbers with a decimal point or comma, and with their thousands grouped.

const SPACERS: [char; 6] = [' ', '\u{a0}', '\u{202f}', '\'', '\u{2019}', '_'];

fn plain(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite() && *number >= 0.0)
}

/// A whole number, in which any mark stands before a group of three digits.
pub(super) fn grouped(text: &str) -> Option<f64> {
    let groups: Vec<&str> = text.split(|it| it == '.' || it == ',' || SPACERS.contains(&it)).collect();
    let (first, rest) = groups.split_first()?;
    let is_sound = rest.is_empty() || (1..=3).contains(&first.len()) && !first.starts_with('0');
    (is_sound && rest.iter().all(|group| group.len() == 3)).then(|| plain(&groups.concat()))?
}

/// The last point or comma is the decimal one.
pub(super) fn decimal(text: &str) -> Option<f64> {
    let Some((whole, fraction)) = text.rsplit_once(['.', ',']) else { return grouped(text) };
    let repeats_the_mark = whole.contains(text.get(whole.len()..=whole.len())?);
    plain(&format!("{}.{fraction}", grouped(whole).filter(|_| !repeats_the_mark)?))
}

/// `1,234` alone could be either. A column of fractions shows it sooner or later, or has three places
/// throughout, and then only the scale differs.
pub(super) fn reader_for<'a>(mut column: impl Iterator<Item = &'a str>) -> fn(&str) -> Option<f64> {
    if column.any(|text| grouped(text).is_none() && decimal(text).is_some()) { decimal } else { grouped }
}
