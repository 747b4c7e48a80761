//! Finds the times and the counts in a file of rows, whatever separates them and stands above them.

use super::times::Spelling;
use super::{BadTrace, counts};

/// If several separators fit a file equally well, the earliest of these is taken.
const SEPARATORS: [u8; 5] = *b";\t|, ";
/// The data must begin within this many rows.
const MOST_TITLE_ROWS: usize = 100;
/// Separators are compared on this many rows of data.
const SAMPLE_ROWS: usize = 100;
/// A heading that contains one of these names a column of times, unless it also names the counts.
const TIME_WORDS: [&str; 6] = ["time", "date", "min", "sec", "hour", "epoch"];
/// A heading that contains one of these names the column of counts.
const COUNT_WORDS: [&str; 7] = ["count", "req", "hits", "load", "rate", "value", "ops"];

/// The two cells of a row that matter, still as text.
pub(super) struct Row {
    /// The row's line in the file, for error messages.
    pub line: u64,
    pub time: String,
    pub count: String,
}

/// The data of a file, in the file's order.
pub(super) struct Table {
    /// The heading of the times in lower case, or an empty string.
    pub time_heading: String,
    pub rows: Vec<Row>,
}

pub(super) fn read(text: &str) -> Result<Table, BadTrace> {
    let Format { separator, heading, columns, title_rows } = Format::detect(text).ok_or(BadTrace::NoRows)?;

    let mut rows = Vec::new();
    for Record { line, cells } in records(text, separator).skip(title_rows) {
        if cells.len() > columns.width {
            return Err(BadTrace::Columns { line, found: cells.len(), expected: columns.width });
        }
        // Files that are joined end to end repeat their heading.
        if lower_case(&cells) != heading {
            rows.push(columns.row(line, &cells));
        }
    }

    // A spreadsheet may end with the sum of its counts.
    rows.pop_if(|last| matches!(last.time.to_lowercase().trim(), "total" | "sum"));

    let time_heading = columns.time.first().and_then(|&index| heading.get(index));
    Ok(Table { time_heading: time_heading.cloned().unwrap_or_default(), rows })
}

/// A row of the file that is neither empty nor a comment.
struct Record {
    line: u64,
    /// The cells without their padding and quotes. The last one is not empty.
    cells: Vec<String>,
}

fn records(text: &str, separator: u8) -> impl Iterator<Item = Record> {
    let mut builder = csv::ReaderBuilder::new();
    builder.delimiter(separator).has_headers(false).flexible(true).comment(Some(b'#'));
    let raw_records = builder.from_reader(text.as_bytes()).into_records().flatten();
    raw_records.map(move |raw| Record::new(&raw, separator)).filter(|record| !record.cells.is_empty())
}

impl Record {
    fn new(raw: &csv::StringRecord, separator: u8) -> Record {
        let mut cells: Vec<String> = raw.iter().map(|cell| cell.trim().trim_matches(['"', '\'']).to_owned()).collect();
        // A run of spaces is one separator.
        if separator == b' ' {
            cells.retain(|cell| !cell.is_empty());
        }
        while cells.last().is_some_and(String::is_empty) {
            cells.pop();
        }
        Record { line: raw.position().map_or(0, csv::Position::line), cells }
    }
}

fn lower_case(cells: &[String]) -> Vec<String> {
    cells.iter().map(|cell| cell.to_lowercase()).collect()
}

/// Whether any of the cells begins with a digit.
fn has_figure(cells: &[String]) -> bool {
    cells.iter().any(|cell| cell.starts_with(char::is_numeric))
}

/// How a file is laid out.
struct Format {
    separator: u8,
    /// The names of the columns in lower case. It is empty if the file has no heading.
    heading: Vec<String>,
    columns: Columns,
    /// How many records stand above the data, the heading included.
    title_rows: usize,
}

impl Format {
    /// Tries every separator, and takes the one under which the most counts can be read.
    fn detect(text: &str) -> Option<Format> {
        let candidates = SEPARATORS.into_iter().filter_map(|separator| Format::with_separator(text, separator));
        // Of several that are equal, `max_by_key` takes the last.
        candidates.rev().max_by_key(|format| format.readable_counts(text))
    }

    /// Looks for the first record that has a time and a count under this separator.
    fn with_separator(text: &str, separator: u8) -> Option<Format> {
        let mut heading = Vec::new();
        let mut above: Vec<Vec<String>> = Vec::new();
        for Record { cells, .. } in records(text, separator).take(MOST_TITLE_ROWS) {
            if let Some(columns) = Columns::find(&heading, &cells) {
                // First rows that are flawed are data too, and must not pass for a title.
                let flawed_rows = above.iter().rev().take_while(|row| columns.resembles_data(row, &heading)).count();
                return Some(Format { separator, heading, columns, title_rows: above.len() - flawed_rows });
            }
            if cells.len() > 1 && !has_figure(&cells) {
                heading = lower_case(&cells);
            }
            above.push(cells);
        }
        None
    }

    /// How many of the first rows of data have a count that is a number.
    fn readable_counts(&self, text: &str) -> usize {
        let sample = records(text, self.separator).skip(self.title_rows).take(SAMPLE_ROWS);
        let rows = sample.map(|record| self.columns.row(record.line, &record.cells));
        rows.filter(|row| counts::in_either_notation(&row.count).is_some()).count()
    }
}

/// Which cells of a record hold the time and the count.
struct Columns {
    /// The time is in one column, or in several, such as a date and a time of day.
    time: Vec<usize>,
    count: usize,
    /// The most cells that a record of data may have.
    width: usize,
}

impl Columns {
    /// Returns the columns if `cells` can be the first record of data under `heading`.
    fn find(heading: &[String], cells: &[String]) -> Option<Columns> {
        let columns = Columns::by_heading(heading, cells).or_else(|| Columns::by_position(heading, cells))?;
        let row = columns.row(0, cells);

        // A negative count passes here, so that it is reported as a bad count.
        if !row.count.starts_with(|first: char| first.is_ascii_digit() || first == '-') {
            return None;
        }

        let mut spellings = Spelling::of(&row.time);
        if columns.time.len() != 1 {
            // Two numbers with a space between them would read as one with its thousands grouped.
            spellings.retain(|&spelling| spelling != Spelling::Number);
        }
        if spellings.is_empty() { None } else { Some(columns) }
    }

    /// Goes by the heading, if it names one column of counts and at least one of times.
    fn by_heading(heading: &[String], cells: &[String]) -> Option<Columns> {
        let mut counts = Vec::new();
        let mut time = Vec::new();
        for (index, name) in heading.iter().enumerate().take(cells.len()) {
            if COUNT_WORDS.iter().any(|word| name.contains(word)) {
                counts.push(index);
            } else if TIME_WORDS.iter().any(|word| name.contains(word)) {
                time.push(index);
            }
        }
        match counts[..] {
            [count] if !time.is_empty() => Some(Columns { time, count, width: cells.len().max(heading.len()) }),
            _ => None,
        }
    }

    /// Takes the last cell that is filled as the count, and those before it as the time.
    fn by_position(heading: &[String], cells: &[String]) -> Option<Columns> {
        let mut filled: Vec<usize> = (0..cells.len()).filter(|&index| !cells[index].is_empty()).collect();
        let count = filled.pop()?;
        Some(Columns { time: filled, count, width: cells.len().max(heading.len()) })
    }

    /// Whether a record just above the first sound one is flawed data, and not a title.
    fn resembles_data(&self, cells: &[String], heading: &[String]) -> bool {
        if cells.len() > self.width || !has_figure(cells) {
            return false;
        }
        // Titles stand above a heading. In a file without one, only its time tells data from a title.
        !heading.is_empty() || !Spelling::of(&self.row(0, cells).time).is_empty()
    }

    fn row(&self, line: u64, cells: &[String]) -> Row {
        let cell = |index: usize| cells.get(index).map_or("", String::as_str);
        let time_cells: Vec<&str> = self.time.iter().map(|&index| cell(index)).collect();
        Row { line, time: time_cells.join(" "), count: cell(self.count).to_owned() }
    }
}
