//! The report for people: each finding with its calls and its fix, then what was covered.

use std::io::{self, Write};

use contractmon_core::{contract::short_name, report::Verdict, text::printable};

use super::{Certainty, ClauseSummary, Finding, Problem, Scope, Side, Status, Summary};

/// Writes each finding, and then the summary.
pub fn write(output: &mut dyn Write, findings: &[Finding], summary: &Summary) -> io::Result<()> {
    let lines = findings.iter().flat_map(finding_lines).chain(summary_lines(summary));
    lines.into_iter().try_for_each(|line| writeln!(output, "{}", printable(&line)))
}

fn finding_lines(finding: &Finding) -> Vec<String> {
    let values: Vec<String> = (finding.values.iter())
        .filter(|(_, value)| *value != "?")
        .map(|(name, value)| format!("{name} = {value}"))
        .collect();
    let with =
        if values.is_empty() { String::new() } else { format!(", with {}", values.join(", ")) };
    let mut lines = vec![
        format!("violation of {} (static)", finding.contract),
        format!("  {}: {}", finding.defined_at, finding.clause),
        format!("  {}{with}.", finding.story()),
    ];
    if finding.certainty == Certainty::Possible {
        lines
            .push("  Some values could not be traced; this holds if they are the same.".to_owned());
    }
    lines.extend(finding.caveat.map(|caveat| format!("  {}", caveat.story())));
    lines.push(String::new());
    let (own, other) = match finding.problem {
        Problem::Unguarded | Problem::Unordered => ("call", "other call"),
        _ => ("target", "spoiler"),
    };
    lines.extend(side_lines(own, &finding.target));
    lines.extend(finding.spoiler.iter().flat_map(|spoiler| side_lines(other, spoiler)));
    if finding.other_callers > 0 {
        lines.push(format!("  and through {}", count(finding.other_callers, "other place")));
    }
    lines.extend([
        String::new(),
        format!("  fix: {}", finding.advice),
        format!("  to dismiss: {}", finding.suppress),
        String::new(),
    ]);
    lines
}

fn side_lines(role: &str, side: &Side) -> Vec<String> {
    let thread =
        side.thread.as_ref().map_or_else(String::new, |name| format!(", in thread {name}"));
    let calls = side.calls.iter().map(|call| {
        let place = match (&call.location.function, call.location.line) {
            (Some(function), Some(_)) => format!("{} in {}", call.location, short_name(function)),
            _ => call.location.to_string(),
        };
        let locks: Vec<String> = (call.locks.iter())
            .map(|held| {
                let kind = if held.shared { "read lock" } else { "lock" };
                if held.lock == "?" {
                    format!("an unknown {kind}")
                } else {
                    format!("{kind} {}", held.lock)
                }
            })
            .collect();
        let holding = if locks.is_empty() { "no lock".to_owned() } else { locks.join(" and ") };
        format!("    {} at {place}, holding {holding}", short_name(&call.function))
    });
    [format!("  {role}{thread}:")].into_iter().chain(calls).collect()
}

fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

fn verdict(clause: &ClauseSummary) -> String {
    let found = match clause.spoilers {
        Some(spoilers) => {
            format!("{}, {}", count(clause.targets, "target"), count(spoilers, "spoiler"))
        }
        None if clause.status == Status::NoRival => count(clause.targets, "target"),
        None => count(clause.targets, "call"),
    };
    let found = match clause.suppressed {
        0 => found,
        hidden => format!("{found}, {} suppressed", count(hidden, "finding")),
    };
    let found = match clause.hidden {
        0 => found,
        hidden => format!("{found}, {} hidden", count(hidden, "finding")),
    };
    let verdict = match (clause.verdict, clause.status) {
        (Verdict::Violated, _) => {
            format!("{found}: VIOLATED in {}", count(clause.findings, "place"))
        }
        (Verdict::Inconclusive, Status::Absent | Status::LiveOnly) => {
            "skipped, so inconclusive".to_owned()
        }
        (Verdict::Inconclusive, _) => format!("{found}: inconclusive"),
        (Verdict::NotRun, Status::Absent) => {
            "not_run: skipped, as the file does not have its functions".to_owned()
        }
        (Verdict::NotRun, _) => format!("{found}: not_run: no path runs its target"),
        (Verdict::Clean, Status::NoRival) => {
            format!("{found}: clean: no two threads are at its calls at once")
        }
        (Verdict::Clean, _) => format!("{found}: clean"),
    };
    match &clause.reason {
        Some(reason) => format!("{verdict}: {reason}"),
        None => verdict,
    }
}

fn summary_lines(summary: &Summary) -> Vec<String> {
    let mut findings = match summary.in_baseline {
        0 => count(summary.findings, "finding"),
        known => format!("{} and {known} in the baseline", count(summary.findings, "new finding")),
    };
    if summary.suppressed > 0 {
        findings += &format!(", {} suppressed", summary.suppressed);
    }
    if summary.hidden > 0 {
        findings += &format!(", {} hidden (see --all)", summary.hidden);
    }
    for verdict in [Verdict::Inconclusive, Verdict::NotRun] {
        let clauses = summary.contracts.iter().filter(|clause| clause.verdict == verdict).count();
        if clauses > 0 {
            findings += &format!(", {} {}", count(clauses, "clause"), verdict.as_str());
        }
    }
    let scope = match summary.scope {
        Scope::Function => "function scope".to_owned(),
        Scope::Unit => "unit scope".to_owned(),
        Scope::Program => {
            format!("program scope, {}", count(summary.threads.unwrap_or(0), "thread"))
        }
    };
    let mut lines =
        vec![format!("summary: {findings}; {}, {scope}", count(summary.functions, "function"))];
    let width = summary.contracts.iter().map(|clause| clause.name.len()).max().unwrap_or(0);
    lines.extend(
        summary
            .contracts
            .iter()
            .map(|clause| format!("  {:width$}  {}", clause.name, verdict(clause))),
    );
    lines.push(format!(
        "  {} of {} could not be followed",
        summary.unfollowed_calls,
        count(summary.indirect_calls, "indirect call")
    ));
    lines.extend(summary.notes.iter().map(|note| format!("  note: {note}")));
    lines
}
