//! The dashboard's HTML. `maud` escapes every value that goes into it.

use bytesize::ByteSize;
use ebb_common::{Sample, Timeline};
use ebb_proto::v1::{CoordinatorStatus, NodeStatus, OperationStatus, Status};
use maud::{DOCTYPE, Markup, html};

use super::chart::{Figure, chart, round_up};

/// The whole page, around the panels that the script replaces.
pub(super) fn whole(cluster: &str, panels: Markup) -> Markup {
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (cluster) " · Ebbstore" }
                link rel="icon" href="data:,";
                link rel="stylesheet" href="dashboard/style.css";
                script type="module" src="dashboard/live.js" {}
            }
            body {
                header { h1 { "Ebbstore " span.quiet { (cluster) } } p #pulse role="status" { "live" } }
                main { (panels) }
            }
        }
    }
}

/// Takes the place of the panels when the leader's overview cannot be had.
pub(super) fn unknown(cause: &str) -> Markup {
    html! { p.card.verdict.unknown #verdict { "The state of the cluster is not known: " (cause) "." } }
}

/// Everything on the page that changes, from the top down.
pub(super) fn panels(status: &Status, timeline: &Timeline) -> Markup {
    html! {
        p.card.verdict.(status.health) #verdict { (as_sentence(&status.summary)) }
        (notes(status))
        (tiles(status, timeline))
        (charts(status, &timeline.samples))
        section.card #nodes { h2 { "Data nodes, by rank" } (nodes(&status.nodes)) }
        section.pair {
            (operations(&status.operations))
            (coordinators(&status.coordinators))
        }
    }
}

/// One line of the list below the verdict.
struct Note<'a> {
    /// The word on its label, which is also its class in the style sheet.
    kind: &'a str,
    text: &'a str,
}

fn notes(status: &Status) -> Markup {
    let mut notes = Vec::new();
    for (kind, texts) in [("warning", &status.warnings), ("waiting", &status.waiting), ("advice", &status.advice)] {
        notes.extend(texts.iter().map(|text| Note { kind, text }));
    }
    if !status.power_reason.is_empty() {
        notes.push(Note { kind: &status.power_mode, text: &status.power_reason });
    }
    html! {
        @if !notes.is_empty() {
            ul.card #notes {
                @for note in &notes {
                    li { span.pill.(note.kind) { (note.kind) } span { (with_commands(note.text)) } }
                }
            }
        }
    }
}

fn tiles(status: &Status, timeline: &Timeline) -> Markup {
    let nodes_on = format!("{} of {}", status.nodes_on, status.ranked_nodes());
    let levels = format!("level {}, floor {}", status.power_level, status.power_floor);
    let load: f64 = status.nodes.iter().map(|node| node.requests_per_second).sum();

    let hours_saved = timeline.node_seconds_off / 3600.0;
    let hours_saved = if hours_saved < 100.0 { format!("{hours_saved:.2}") } else { with_commas(hours_saved) };
    let node_seconds = timeline.node_seconds_off + timeline.node_seconds_on;
    let percent_saved = 100.0 * timeline.node_seconds_off / node_seconds.max(1.0);
    let share_saved = format!("{percent_saved:.0}% of the data nodes' time");

    let dirty_entries = with_commas(status.dirty_entries as f64);
    html! {
        section.tiles {
            (tile("power", "Nodes on", &nodes_on, &levels))
            (tile("load", "Load", &with_commas(load), "requests a second"))
            (tile("saved", "Machine hours saved", &hours_saved, &share_saved))
            (tile("dirty", "Dirty backlog", &dirty_entries, "entries that absent nodes missed"))
        }
    }
}

fn tile(id: &str, label: &str, figure: &str, detail: &str) -> Markup {
    html! { div.card.tile id=(id) { h2 { (label) } p.figure { (figure) } p.quiet { (detail) } } }
}

fn charts(status: &Status, samples: &[Sample]) -> Markup {
    let nodes_on: Figure = |sample| sample.nodes_on;
    let load: Figure = |sample| sample.requests_per_second;
    let peak = |figure: Figure| samples.iter().map(figure).fold(0.0, f32::max);
    let most_nodes = peak(nodes_on).max(status.ranked_nodes() as f32);
    html! {
        section.card.charts {
            (chart("Nodes on", "power", samples, nodes_on, most_nodes))
            (chart("Requests a second", "load", samples, load, round_up(peak(load))))
        }
    }
}

fn nodes(nodes: &[NodeStatus]) -> Markup {
    let highest_load = nodes.iter().map(|node| node.requests_per_second).fold(1.0, f64::max);
    html! {
        table {
            thead { tr { th.rank { "Rank" } th { "Node" } th { "State" } th { "Load" } th { "Fill" } } }
            tbody {
                @for node in nodes { (node_row(node, highest_load)) }
            }
        }
    }
}

/// A node's load is drawn as a share of `highest_load`, which is that of the busiest node.
fn node_row(node: &NodeStatus, highest_load: f64) -> Markup {
    let capacity = ByteSize(node.capacity).to_string().replace(".0 ", " ");
    html! {
        tr.resting[node.state == "asleep"] {
            td.rank { @if node.rank > 0 { (node.rank) } }
            td.name {
                (node.name) " "
                @if node.role != "secondary" { span.quiet { (node.role) } }
                @if !node.note.is_empty() { div.quiet { (node.note) } }
            }
            td.state { span.pill.(node.state) { (node.state) } }
            td.load {
                (bar(node.requests_per_second / highest_load))
                span { (with_commas(node.requests_per_second)) " a second" }
            }
            td.fill.full[node.full] {
                (bar(node.bytes as f64 / node.capacity as f64))
                span { (ByteSize(node.bytes)) " of " (capacity) }
            }
        }
    }
}

fn operations(operations: &[OperationStatus]) -> Markup {
    html! {
        div.card #operations {
            h2 { "Operations" }
            @for operation in operations { (operation_row(operation)) }
            @if operations.is_empty() { p.quiet { "None is running." } }
        }
    }
}

fn operation_row(operation: &OperationStatus) -> Markup {
    let all_moves = operation.moves_done + operation.moves_left;
    html! {
        p.row {
            span { (operation.kind) @if let Some(node) = &operation.node { " of " (node) } }
            span.quiet { (operation.moves_done) " of " (all_moves) " moves, " (ByteSize(operation.bytes_left)) " left" }
        }
        (bar(f64::from(operation.moves_done) / f64::from(all_moves)))
    }
}

fn coordinators(coordinators: &[CoordinatorStatus]) -> Markup {
    html! {
        div.card #coordinators {
            h2 { "Coordinators" }
            @for coordinator in coordinators {
                p.row { span { (coordinator.address) } span.pill.(coordinator.state) { (coordinator.state) } }
            }
        }
    }
}

/// A bar that is filled to this share. A share of a total of zero is not finite, and leaves it empty.
fn bar(share: f64) -> Markup {
    let share = if share.is_finite() { share.clamp(0.0, 1.0) } else { 0.0 };
    let width = format!("{:.1}%", 100.0 * share);
    html! { svg.bar aria-hidden="true" { rect width=(width) height="100%" {} } }
}

/// Rounds to a whole number, and puts commas between the thousands.
pub(super) fn with_commas(number: f64) -> String {
    let digits = (number.round() as u64).to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

/// Gives the text a capital and a full stop.
fn as_sentence(text: &str) -> String {
    let mut characters = text.chars();
    match characters.next() {
        Some(first) => format!("{}{}.", first.to_uppercase(), characters.as_str()),
        None => ".".to_owned(),
    }
}

/// Sets what stands between backquotes as code, since it is a command.
fn with_commands(text: &str) -> Markup {
    html! {
        @for (index, part) in text.split('`').enumerate() {
            @if index % 2 == 1 { code { (part) } } @else { (part) }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_text_of_a_status_becomes_markup() {
        let text = || "\"><i>`<i>`".to_owned();
        let node = NodeStatus { name: text(), role: text(), state: text(), note: text(), ..NodeStatus::default() };
        let operations = vec![OperationStatus { kind: text(), node: Some(text()), ..OperationStatus::default() }];
        let status = Status {
            health: text(),
            summary: text(),
            warnings: vec![text()],
            nodes: vec![node],
            operations,
            ..Status::default()
        };
        let page = whole(&text(), panels(&status, &Timeline::default())).into_string();
        assert!(!page.contains("<i>") && page.contains("&quot;&gt;&lt;i&gt;"));
    }
}
