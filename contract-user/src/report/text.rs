//! The report for people: each finding as two threads side by side, then the summary.

use std::io::{self, Write};

use super::{CallReport, ContractSummary, Finding, Side, Summary};
use crate::text::printable;

const MAX_COLUMN: usize = 56;

pub fn write(output: &mut dyn Write, findings: &[Finding], summary: &Summary) -> io::Result<()> {
    for finding in findings {
        write_finding(output, finding)?;
    }
    write_summary(output, summary)
}

/// Such as `lookup (observed, 3 times)`.
pub fn headline(finding: &Finding) -> String {
    let times = match (finding.count, finding.observed) {
        (1, _) => "once".to_owned(),
        (count, observed) if observed == 0 || observed == count => format!("{count} times"),
        (count, observed) => format!("{observed} of {count} times; predicted otherwise"),
    };
    format!("{} ({}, {times})", printable(&finding.contract), finding.evidence.as_str())
}

fn write_finding(output: &mut dyn Write, finding: &Finding) -> io::Result<()> {
    writeln!(output, "violation of {}", headline(finding))?;
    writeln!(output, "  {}: {}", printable(&finding.defined_at), printable(&finding.clause))?;
    let story = printable(&finding.story);
    let values: Vec<String> =
        finding.values.iter().map(|(name, value)| format!("{name} = {value}")).collect();
    let with =
        if values.is_empty() { String::new() } else { format!(", with {}", values.join(", ")) };
    writeln!(output, "  {story}{}.\n", printable(&with))?;

    match finding.kind {
        "contract" => write_columns(output, finding, ["target", "spoiler"])?,
        "serial" => write_columns(output, finding, ["one call", "the other"])?,
        kind => {
            let role = if kind == "invariant" { "last call on the object" } else { "caller" };
            writeln!(output, "  {}", heading(role, &finding.target))?;
            for line in finding.target.calls.iter().flat_map(describe) {
                writeln!(output, "  {}", printable(&line))?;
            }
        }
    }
    writeln!(output, "\n  fix: {}\n", printable(&finding.advice))
}

fn write_columns(output: &mut dyn Write, finding: &Finding, roles: [&str; 2]) -> io::Result<()> {
    let headings = [heading(roles[0], &finding.target), heading(roles[1], &finding.spoiler)];
    let rows = timeline([&finding.target, &finding.spoiler]);
    let widths = [0, 1].map(|column| {
        let cells = rows.iter().chain([&headings]).map(|row| row[column].chars().count());
        cells.max().unwrap_or(0).min(MAX_COLUMN)
    });
    let rule = widths.map(|width| "-".repeat(width));
    for [left, right] in [&headings, &rule].into_iter().chain(&rows) {
        writeln!(output, "{}", format!("  {left:width$} | {right}", width = widths[0]).trim_end())?;
    }
    Ok(())
}

fn heading(role: &str, side: &Side) -> String {
    let name =
        side.thread.as_ref().map_or_else(String::new, |name| format!(" \"{}\"", printable(name)));
    format!("{role}: thread {}{name}", side.tid)
}

/// Rows in the order of the trace. A call that overlaps the other thread's gets a row for its end.
fn timeline(sides: [&Side; 2]) -> Vec<[String; 2]> {
    let mut steps = Vec::new();
    for (column, side) in sides.into_iter().enumerate() {
        for call in &side.calls {
            steps.push((call.entered, column, describe(call)));
            let mut other_steps =
                sides[1 - column].calls.iter().flat_map(|other| [other.entered, other.exited]);
            if other_steps.any(|place| (call.entered..call.exited).contains(&place)) {
                steps.push((
                    call.exited,
                    column,
                    vec![format!("... {} returns", crate::contract::short_name(&call.function))],
                ));
            }
        }
    }
    steps.sort_by_key(|(place, ..)| *place);
    let mut rows = Vec::new();
    for (_, column, lines) in steps {
        for line in lines {
            let characters: Vec<char> = printable(&line).chars().collect();
            // The right column has nothing to push aside, so only the left is wrapped.
            for piece in characters.chunks(if column == 0 { MAX_COLUMN } else { usize::MAX }) {
                let mut row = [String::new(), String::new()];
                row[column] = piece.iter().collect();
                rows.push(row);
            }
        }
    }
    rows
}

fn describe(call: &CallReport) -> Vec<String> {
    let mut lines = vec![call.spelled()];
    lines.extend(call.location.as_ref().map(|location| {
        match (&location.function, location.line) {
            (Some(function), Some(_)) => {
                format!("  at {location} in {}", crate::contract::short_name(function))
            }
            _ => format!("  at {location}"),
        }
    }));
    lines.extend(call.locks.iter().map(|held| {
        let since = held
            .taken_at
            .as_ref()
            .map_or_else(String::new, |location| format!(" since {location}"));
        format!("  holding {}lock {}{since}", if held.shared { "read " } else { "" }, held.lock)
    }));
    if call.locks.is_empty() {
        lines.push("  no lock seen held".to_owned());
    }
    lines
}

fn verdict(contract: &ContractSummary) -> String {
    match (contract.observed + contract.predicted, contract.targets, contract.spoilers) {
        (1.., ..) => {
            format!("VIOLATED: {} observed, {} predicted", contract.observed, contract.predicted)
        }
        (_, 0, 0) if contract.kind == "guarded" => "never checked".to_owned(),
        (_, 0, 0) => "never ran".to_owned(),
        _ if matches!(contract.kind, "drop" | "sync" | "lock") => "in use".to_owned(),
        (_, 0, _) if contract.kind == "invariant" => "never checked".to_owned(),
        _ if contract.kind != "contract" => "clean".to_owned(),
        (_, 0, _) => "its target never ran".to_owned(),
        (_, _, 0) => "its spoiler never ran".to_owned(),
        _ => "clean".to_owned(),
    }
}

fn write_summary(output: &mut dyn Write, summary: &Summary) -> io::Result<()> {
    let Summary { events, lost, gaps, evictions, doubts, findings, .. } = summary;
    let plural = if *findings == 1 { "" } else { "s" };
    writeln!(output, "summary: {findings} finding{plural} in {events} events, {lost} lost")?;
    let width = summary.contracts.iter().map(|contract| contract.name.len()).max().unwrap_or(0);
    for contract in &summary.contracts {
        let counts = [contract.targets, contract.spoilers].into_iter().zip(contract.counted);
        let counts = counts.filter(|(_, what)| !what.is_empty());
        let counts: Vec<_> = counts.map(|(count, what)| format!("{count} {what}")).collect();
        let name = printable(&contract.name);
        writeln!(output, "  {name:width$}  {}: {}", counts.join(", "), verdict(contract))?;
    }
    if gaps + evictions + doubts > 0 {
        writeln!(
            output,
            "  could have hidden a violation: {gaps} gaps, {evictions} evictions, {doubts} calls in doubt"
        )?;
    }
    if !summary.unreadable.is_empty() {
        let names: Vec<_> = summary.unreadable.iter().map(|name| printable(name)).collect();
        writeln!(
            output,
            "  not counted, since a value was unreadable: calls of {}",
            names.join(", ")
        )?;
    }
    if let Some(probing) = &summary.probing {
        let [overhead, calls, locks] =
            [probing.overhead, probing.coverage, probing.prediction_coverage]
                .map(|share| share * 100.0);
        writeln!(
            output,
            "  overhead {overhead:.1}%; calls watched {calls:.1}% of the time, locks {locks:.1}%"
        )?;
    }
    Ok(())
}
