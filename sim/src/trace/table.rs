//! Finds the times and the counts in a file of rows, whatever separates them and stands above them.

use super::times::Spelling;
use super::{BadTrace, counts};

const SEPARATORS: [u8; 5] = *b";\t|, ";
/// The data must begin within this many rows.
const MOST_TITLE_ROWS: usize = 100;
const TIME_WORDS: [&str; 6] = ["time", "date", "min", "sec", "hour", "epoch"];
const COUNT_WORDS: [&str; 7] = ["count", "req", "hits", "load", "rate", "value", "ops"];

pub(super) struct Row {
    pub line: u64,
    pub time: String,
    pub count: String,
}

pub(super) struct Table {
    /// Of the times, in lower case.
    pub heading: String,
    pub rows: Vec<Row>,
}

struct Columns {
    /// One, or a date and a time of day.
    time: Vec<usize>,
    count: usize,
    width: usize,
}

fn records(text: &str, separator: u8) -> impl Iterator<Item = (u64, Vec<String>)> {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(separator).has_headers(false).flexible(true).comment(Some(b'#'));
    let rows = builder.from_reader(text.as_bytes()).into_records().flatten().map(move |record| {
        let cells = record.iter().map(|cell| cell.trim().trim_matches(['"', '\'']).to_owned());
        let mut cells: Vec<String> = cells.filter(|cell| separator != b' ' || !cell.is_empty()).collect();
        while cells.pop_if(|cell| cell.is_empty()).is_some() {}
        (record.position().map_or(0, |position| position.line()), cells)
    });
    rows.filter(|(_, cells)| !cells.is_empty())
}

impl Columns {
    /// By the heading where it says, and otherwise the count is the last of two or three.
    fn of(heading: &[String], first: &[String]) -> Option<Columns> {
        let named = |words: &[&str]| {
            let has = |index: &usize| heading.get(*index).is_some_and(|name| words.iter().any(|it| name.contains(it)));
            Vec::from_iter((0..first.len()).filter(has))
        };
        let (counts, mut times) = (named(&COUNT_WORDS), named(&TIME_WORDS));
        times.retain(|index| !counts.contains(index));
        let filled = Vec::from_iter((0..first.len()).filter(|&index| !first[index].is_empty()));
        let (count, time) = match (&counts[..], filled.split_last()?) {
            (&[count], _) if !times.is_empty() => (count, times),
            (_, (&count, time)) => (count, time.to_vec()),
        };
        let columns = Columns { time, count, width: first.len().max(heading.len()) };
        let row = columns.row(0, first);
        // Two numbers with a space between them would read as one with its thousands grouped.
        let fits = |spelling: &Spelling| columns.time.len() == 1 || !matches!(spelling, Spelling::Number);
        let has_count = row.count.starts_with(|first: char| first.is_ascii_digit() || first == '-');
        (has_count && Spelling::of(&row.time).iter().any(fits)).then_some(columns)
    }

    fn row(&self, line: u64, cells: &[String]) -> Row {
        let cell = |index: usize| cells.get(index).map_or("", String::as_str);
        let time = Vec::from_iter(self.time.iter().map(|&index| cell(index))).join(" ");
        Row { line, time, count: cell(self.count).to_owned() }
    }
}

/// The heading, the columns, and the number of rows above the data.
fn find_start(text: &str, separator: u8) -> Option<(Vec<String>, Columns, usize)> {
    let (mut heading, mut above) = (Vec::new(), Vec::new());
    let is_figure = |cell: &String| cell.starts_with(char::is_numeric);
    for (_, cells) in records(text, separator).take(MOST_TITLE_ROWS) {
        if let Some(columns) = Columns::of(&heading, &cells) {
            // First rows that are flawed are data too, and must not pass for a title.
            let is_data = |row: &&Vec<String>| {
                row.len() <= columns.width
                    && row.iter().any(is_figure)
                    && (!heading.is_empty() || !Spelling::of(&columns.row(0, row).time).is_empty())
            };
            let skipped = above.len() - above.iter().rev().take_while(is_data).count();
            return Some((heading, columns, skipped));
        } else if cells.len() > 1 && !cells.iter().any(is_figure) {
            heading = cells.iter().map(|cell| cell.to_lowercase()).collect();
        }
        above.push(cells);
    }
    None
}

pub(super) fn read(text: &str) -> Result<Table, BadTrace> {
    let starts = SEPARATORS.into_iter().filter_map(|separator| Some((separator, find_start(text, separator)?)));
    let is_clean = |(separator, (_, columns, skipped)): &(u8, (_, Columns, usize))| {
        let sample = records(text, *separator).skip(*skipped).take(MOST_TITLE_ROWS);
        let counts = sample.map(|(line, cells)| columns.row(line, &cells).count);
        counts.filter(|count| counts::decimal(count).or(counts::grouped(count)).is_some()).count()
    };
    let (separator, (heading, columns, skipped)) = starts.rev().max_by_key(is_clean).ok_or(BadTrace::NoRows)?;
    let mut rows = Vec::new();
    for (line, cells) in records(text, separator).skip(skipped) {
        if cells.len() > columns.width {
            return Err(BadTrace::Columns { line, found: cells.len(), expected: columns.width });
        }
        // Files that are joined end to end repeat their heading.
        if !cells.iter().map(|cell| cell.to_lowercase()).eq(heading.iter().cloned()) {
            rows.push(columns.row(line, &cells));
        }
    }
    rows.pop_if(|last| ["total", "sum"].contains(&last.time.to_lowercase().trim()));
    let heading = columns.time.first().and_then(|&index| heading.get(index)).cloned().unwrap_or_default();
    Ok(Table { heading, rows })
}
