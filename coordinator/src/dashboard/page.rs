//! The dashboard's HTML.

use bytesize::ByteSize;
use ebb_common::Timeline;
use ebb_proto::v1::{NodeStatus, OperationStatus, Status};
use maud::{DOCTYPE, Markup, html};

use super::chart::{chart, round_up};

/// A whole number with commas.
pub(super) fn grouped(number: f64) -> String {
    let digits = (number.round() as u64).to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

fn sentence(text: &str) -> String {
    let mut characters = text.chars();
    characters.next().into_iter().flat_map(char::to_uppercase).chain(characters).chain(['.']).collect()
}

/// What stands between backquotes is a command.
fn with_commands(text: &str) -> Markup {
    html! { @for (index, part) in text.split('`').enumerate() { @if index % 2 == 1 { code { (part) } } @else { (part) } } }
}

fn bar(share: f64) -> Markup {
    let share = if share.is_finite() { share.clamp(0.0, 1.0) } else { 0.0 };
    html! { svg.bar aria-hidden="true" { rect width={ (format!("{:.1}", 100.0 * share)) "%" } height="100%" {} } }
}

fn tile(id: &str, label: &str, figure: &str, detail: &str) -> Markup {
    html! { div.card.tile id=(id) { h2 { (label) } p.figure { (figure) } p.quiet { (detail) } } }
}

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

pub(super) fn unknown(cause: &str) -> Markup {
    html! { p.card.verdict.unknown #verdict { "The state of the cluster is not known: " (cause) "." } }
}

pub(super) fn panels(status: &Status, timeline: &Timeline) -> Markup {
    let load: f64 = status.nodes.iter().map(|node| node.requests_per_second).sum();
    let (hours, all) = (timeline.node_seconds_off / 3600.0, timeline.node_seconds_off + timeline.node_seconds_on);
    let hours = if hours < 100.0 { format!("{hours:.2}") } else { grouped(hours) };
    let (samples, count) = (&timeline.samples, status.ranked_nodes());
    let decision = Vec::from_iter(Some(status.power_reason.clone()).filter(|reason| !reason.is_empty()));
    let most = |of: fn(&ebb_common::Sample) -> f32| samples.iter().map(of).fold(0.0, f32::max);
    let notes = [
        ("warning", &status.warnings),
        ("waiting", &status.waiting),
        ("advice", &status.advice),
        (status.power_mode.as_str(), &decision),
    ];
    html! {
        p.card.verdict.(status.health) #verdict { (sentence(&status.summary)) }
        @if notes.iter().any(|(_, notes)| !notes.is_empty()) {
            ul.card #notes {
                @for (kind, notes) in notes { @for note in notes { li { span.pill.(kind) { (kind) } span { (with_commands(note)) } } } }
            }
        }
        section.tiles {
            (tile("power", "Nodes on", &format!("{} of {count}", status.nodes_on), &format!("level {}, floor {}", status.power_level, status.power_floor)))
            (tile("load", "Load", &grouped(load), "requests a second"))
            (tile("saved", "Machine hours saved", &hours, &format!("{:.0}% of the data nodes' time", 100.0 * timeline.node_seconds_off / all.max(1.0))))
            (tile("dirty", "Dirty backlog", &grouped(status.dirty_entries as f64), "entries that absent nodes missed"))
        }
        section.card.charts {
            (chart("Nodes on", "power", samples, |it| it.nodes_on, most(|it| it.nodes_on).max(count as f32)))
            (chart("Requests a second", "load", samples, |it| it.requests_per_second, round_up(most(|it| it.requests_per_second))))
        }
        section.card #nodes { h2 { "Data nodes, by rank" } (nodes(&status.nodes)) }
        section.pair {
            div.card #operations {
                h2 { "Operations" }
                @for it in &status.operations { (operation(it)) }
                @if status.operations.is_empty() { p.quiet { "None is running." } }
            }
            div.card #coordinators {
                h2 { "Coordinators" }
                @for it in &status.coordinators { p.row { span { (it.address) } span.pill.(it.state) { (it.state) } } }
            }
        }
    }
}

fn nodes(nodes: &[NodeStatus]) -> Markup {
    let busiest = nodes.iter().map(|node| node.requests_per_second).fold(1.0, f64::max);
    html! {
        table {
            thead { tr { th.rank { "Rank" } th { "Node" } th { "State" } th { "Load" } th { "Fill" } } }
            tbody {
                @for node in nodes {
                    tr.resting[node.state == "asleep"] {
                        td.rank { @if node.rank > 0 { (node.rank) } }
                        td.name {
                            (node.name) " " @if node.role != "secondary" { span.quiet { (node.role) } }
                            @if !node.note.is_empty() { div.quiet { (node.note) } }
                        }
                        td.state { span.pill.(node.state) { (node.state) } }
                        td.load { (bar(node.requests_per_second / busiest)) span { (grouped(node.requests_per_second)) " a second" } }
                        td.fill.full[node.full] {
                            (bar(node.bytes as f64 / node.capacity as f64))
                            span { (ByteSize(node.bytes)) " of " (ByteSize(node.capacity).to_string().replace(".0 ", " ")) }
                        }
                    }
                }
            }
        }
    }
}

fn operation(operation: &OperationStatus) -> Markup {
    let (done, all) = (operation.moves_done, operation.moves_done + operation.moves_left);
    html! {
        p.row {
            span { (operation.kind) @if let Some(node) = &operation.node { " of " (node) } }
            span.quiet { (done) " of " (all) " moves, " (ByteSize(operation.bytes_left)) " left" }
        }
        (bar(f64::from(done) / f64::from(all)))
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
