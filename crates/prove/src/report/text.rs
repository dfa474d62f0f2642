//! The report for people.

use std::io::{self, Write};

use super::{ClassSummary, Counterexample, Finding, Outcome, Summary};

/// Writes each finding, and then the summary.
pub fn write(output: &mut dyn Write, findings: &[Finding], summary: &Summary) -> io::Result<()> {
    let mut lines: Vec<String> = findings.iter().flat_map(finding_lines).collect();
    let count = |result| summary.contracts.iter().filter(|class| class.result == result).count();
    let [proved, refuted, open] =
        [Outcome::Proved, Outcome::Refuted, Outcome::NotProved].map(count);
    lines.push(format!(
        "summary: {proved} proved, {refuted} refuted, {open} not proved; {}",
        counted(summary.findings, "finding")
    ));
    lines.extend(summary.contracts.iter().flat_map(class_lines));
    if summary.in_baseline > 0 {
        lines.push(format!("  {} in the baseline", counted(summary.in_baseline, "finding")));
    }
    lines.extend(summary.notes.iter().map(|note| format!("  note: {note}")));
    // Names come from class files, which may hold anything.
    lines.iter().try_for_each(|line| writeln!(output, "{}", line.replace(char::is_control, "?")))
}

fn counted(count: usize, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

fn finding_lines(finding: &Finding) -> Vec<String> {
    let function = finding.location.function.as_ref();
    let place = match function.filter(|_| finding.location.line.is_some()) {
        Some(function) => format!("{} in {function}", finding.location),
        None => finding.location.to_string(),
    };
    let mut lines = vec![
        format!("{}: {}", finding.result.as_str(), finding.contract),
        format!("  {place}: {}", finding.problem),
    ];
    let entry = finding.entry.as_ref().filter(|&entry| Some(entry) != function);
    let details = [
        ("reached from", entry),
        ("stated at", finding.defined_at.as_ref()),
        ("because", finding.reason.as_ref()),
    ];
    lines.extend(
        details.into_iter().filter_map(|(label, text)| Some(format!("  {label} {}", text?))),
    );
    let values = finding.counterexample.as_ref().map(example_lines).unwrap_or_default();
    if !values.is_empty() {
        let is_certain = finding.result == Outcome::Refuted;
        lines.push(format!("  {}counterexample:", if is_certain { "" } else { "possible " }));
        lines.extend(values);
    }
    lines.extend(finding.advice.as_ref().map(|advice| format!("  fix: {advice}")));
    lines.push(String::new());
    lines
}

fn example_lines(example: &Counterexample) -> Vec<String> {
    let sections = [
        ("arguments", &example.arguments),
        ("when the lock was taken", &example.fields_at_acquire),
        ("fields here", &example.fields),
        ("locals here", &example.locals),
    ];
    let lines =
        sections.into_iter().filter(|(_, values)| !values.is_empty()).map(|(label, values)| {
            let values: Vec<String> =
                values.iter().map(|(name, value)| format!("{name} = {value}")).collect();
            format!("    {label}: {}", values.join(", "))
        });
    lines
        .chain(
            example.exception_at_line.map(|line| format!("    after an exception at line {line}")),
        )
        .collect()
}

fn class_lines(class: &ClassSummary) -> Vec<String> {
    let result = match (class.result, &class.reason) {
        (Outcome::Proved, _) => "proved".to_owned(),
        (_, Some(reason)) => format!("NOT PROVED: {reason}"),
        _ => "REFUTED".to_owned(),
    };
    let size = format!(
        "{}, {}",
        counted(class.methods, "method"),
        counted(class.obligations, "obligation")
    );
    let mut lines = vec![format!("  {}  {size}: {result}", class.name)];
    for each in &class.protects {
        lines.push(format!("    protects {} by {};  # {}", each.locations, each.lock, each.source));
    }
    // Only a proof rests on its assumptions. JSON has them for every class.
    let assumptions = class.assumptions.iter().filter(|_| class.result == Outcome::Proved);
    lines.extend(assumptions.map(|assumption| format!("    assumed: {assumption}")));
    lines
}
