//! What `ecadmin` prints. Results go to stdout, for people or as JSON. Messages and progress go to stderr.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Context, Result};
use bytesize::ByteSize;
use comfy_table::{CellAlignment, Table, presets};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

const BAR_TEMPLATE: &str = "{bar:30} {pos}/{len} {elapsed} {wide_msg}";
const SPINNER_TEMPLATE: &str = "{spinner} {elapsed} {wide_msg}";
const REDRAW_INTERVAL: Duration = Duration::from_millis(100);

/// Prints a command's result in the form that the user has asked for.
#[derive(Clone, Copy)]
pub struct Output {
    /// Whether `--json` was given.
    pub json: bool,
}

impl Output {
    /// Prints `document` under `--json`, and otherwise the text that `for_people` makes, unless that is empty.
    pub fn print(self, document: &impl Serialize, for_people: impl FnOnce() -> String) -> Result<()> {
        let text = if self.json { serde_json::to_string_pretty(document)? } else { for_people() };
        if text.is_empty() {
            return Ok(());
        }
        check_stdout(writeln!(io::stdout().lock(), "{text}"))
    }
}

/// Turns the outcome of a write to stdout into that of the command.
///
/// A broken pipe is no failure: the program that closed it has all that it wants, as in `ecadmin list | head`.
pub fn check_stdout(written: io::Result<()>) -> Result<()> {
    match written {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        written => written.context("cannot write to stdout"),
    }
}

/// Prints a line on stderr. Unlike `eprintln!`, it does not panic if stderr is closed.
pub fn note(message: impl AsRef<str>) {
    writeln!(io::stderr(), "{}", message.as_ref()).ok();
}

/// Escapes the control characters in text that comes from users, so that they cannot drive the terminal.
pub fn printable(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            escaped.extend(character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    escaped
}

/// Writes a number of bytes with a unit, such as "1.5 MiB".
pub fn size(bytes: u64) -> String {
    ByteSize(bytes).to_string()
}

/// Writes a count with its noun in the singular or the plural: "1 copy", "2 copies", "2 keys".
pub fn counted(count: u64, noun: &str) -> String {
    if count == 1 {
        return format!("1 {noun}");
    }
    match noun.strip_suffix('y') {
        Some(stem) if !stem.ends_with('e') => format!("{count} {stem}ies"),
        _ => format!("{count} {noun}s"),
    }
}

/// Lays out rows in columns, with the control characters in the cells escaped.
///
/// A heading that starts with `>` makes its column flush right. The `>` is not printed.
pub fn table<const N: usize>(headings: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> String {
    let mut table = Table::new();
    table.load_style(presets::NOTHING);
    table.set_header(headings.map(|heading| heading.trim_start_matches('>')));
    for row in rows {
        table.add_row(row.map(|cell| printable(&cell)));
    }
    for (column, heading) in table.column_iter_mut().zip(headings) {
        column.set_padding((0, 2));
        if heading.starts_with('>') {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}

/// Shows progress through a known number of steps. It appears only on a terminal, and is cleared when dropped.
pub fn progress_bar(steps: u64, message: &'static str) -> ProgressBar {
    indicator(BAR_TEMPLATE, steps, message)
}

/// Shows that work of unknown length goes on. It appears only on a terminal, and is cleared when dropped.
pub fn spinner(message: &'static str) -> ProgressBar {
    indicator(SPINNER_TEMPLATE, 0, message)
}

fn indicator(template: &str, steps: u64, message: &'static str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar());
    let bar = ProgressBar::new(steps).with_style(style).with_message(message).with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(REDRAW_INTERVAL);
    }
    bar
}
