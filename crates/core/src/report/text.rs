//! The report for people: each finding as two threads side by side, then the summary.

use std::io::{self, Write};

use super::{CallReport, ContractSummary, Finding, Overlap, Side, Summary, Verdict};
use crate::text::printable;

const MAX_COLUMN: usize = 56;

/// Writes a whole report, for people to read.
pub fn write(output: &mut dyn Write, findings: &[Finding], summary: &Summary) -> io::Result<()> {
    for finding in findings {
        write_finding(output, finding)?;
    }
    write_reasons(output, &summary.contracts)?;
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
        "contract" | "serial" => {
            write_columns(output, finding.kind, [&finding.target, &finding.spoiler])?
        }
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

fn write_columns(output: &mut dyn Write, kind: &str, sides: [&Side; 2]) -> io::Result<()> {
    let roles = if kind == "serial" { ["one call", "the other"] } else { ["target", "spoiler"] };
    let headings = [heading(roles[0], sides[0]), heading(roles[1], sides[1])];
    let rows = timeline(sides);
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
    let ContractSummary { observed, predicted, .. } = contract;
    let words = match (contract.verdict, contract.kind, contract.targets, contract.spoilers) {
        (Verdict::Violated, ..) => &format!("VIOLATED: {observed} observed, {predicted} predicted"),
        (Verdict::Inconclusive, "guarded" | "invariant", 0, _) => "inconclusive, never checked",
        (Verdict::Inconclusive, ..) => "inconclusive",
        (Verdict::NotRun, "guarded", ..) | (Verdict::NotRun, "invariant", _, 1..) => {
            "never checked"
        }
        (Verdict::NotRun, _, _, 0) => "never ran",
        (Verdict::NotRun, ..) => "its target never ran",
        (Verdict::Clean, ..) if contract.only_describes() => "in use",
        (Verdict::Clean, "contract", _, 0) => "clean; its spoiler never ran",
        (Verdict::Clean, ..) => "clean",
    };
    words.to_owned()
}

/// Says why clauses are inconclusive. Those with the same reason share its lines.
fn write_reasons(output: &mut dyn Write, contracts: &[ContractSummary]) -> io::Result<()> {
    let mut reasons: Vec<(&str, Vec<&str>)> = Vec::new();
    for contract in contracts {
        let Some(reason) = &contract.reason else { continue };
        match reasons.iter_mut().find(|(known, _)| known == reason) {
            Some((_, names)) => names.push(&contract.name),
            None => reasons.push((reason, vec![&contract.name])),
        }
    }
    for (reason, names) in reasons {
        writeln!(output, "inconclusive: {}", printable(&names.join(", ")))?;
        writeln!(output, "  {}.\n", printable(reason.trim_end_matches('.')))?;
        for contract in contracts.iter().filter(|contract| names.contains(&&*contract.name)) {
            if let Some(Overlap { target, spoiler, .. }) = &contract.overlap {
                write_columns(output, contract.kind, [target, spoiler])?;
                writeln!(output)?;
            }
        }
    }
    Ok(())
}

fn write_summary(output: &mut dyn Write, summary: &Summary) -> io::Result<()> {
    let Summary { events, lost, gaps, evictions, doubts, findings, .. } = summary;
    let plural = if *findings == 1 { "" } else { "s" };
    let open = match summary.contracts.iter().filter(|clause| clause.reason.is_some()).count() {
        0 => String::new(),
        1 => "; 1 clause is inconclusive".to_owned(),
        count => format!("; {count} clauses are inconclusive"),
    };
    writeln!(output, "summary: {findings} finding{plural} in {events} events, {lost} lost{open}")?;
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
