//! The end of the report: the totals, and each clause's verdict.

use std::{
    collections::BTreeMap,
    io::{self, Write},
};

use super::{
    Presentation,
    layout::{BAD, DOUBTFUL, FAINT, GOOD, Line, PLAIN, STRONG, counted},
};
use crate::{
    budget::{ClauseSpending, FunctionSpending, Ledger},
    contract::short_name,
    report::{ContractSummary, Summary, Verdict},
    text::printable,
};

/// A pack has many clauses that a program never runs. More than this many share one line.
const MAX_IDLE_CLAUSES: usize = 6;

pub(super) fn write(
    output: &mut dyn Write,
    summary: &Summary,
    how: Presentation,
) -> io::Result<()> {
    let &Summary { events, lost, gaps, evictions, doubts, findings, suppressed, .. } = summary;
    let open = match summary.contracts.iter().filter(|clause| clause.reason.is_some()).count() {
        0 => String::new(),
        1 => "; 1 clause is inconclusive".to_owned(),
        count => format!("; {count} clauses are inconclusive"),
    };
    let (findings, events) = (counted(findings as u64, "findings"), counted(events, "events"));
    let totals = format!("{findings} in {events}, {lost} lost{}{open}", dismissed(suppressed));
    writeln!(output, "{}", how.paint(STRONG, format!("summary: {totals}")))?;
    write_clauses(output, summary, how)?;
    if gaps > 0 || evictions > 0 || doubts > 0 {
        let doubts = [(gaps, "gaps"), (evictions, "evictions"), (doubts, "calls in doubt")];
        let doubts = doubts.map(|(count, things)| counted(count, things)).join(", ");
        writeln!(output, "  could have hidden a violation: {doubts}")?;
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
    if !summary.dearest.is_empty() {
        let cost = |own: &FunctionSpending| {
            let name = match own.function.as_str() {
                Ledger::LOCKS => "locks".to_owned(),
                function => short_name(function),
            };
            format!("{} {:.2}%", printable(&name), own.cost * 100.0)
        };
        writeln!(
            output,
            "  dearest: {}",
            summary.dearest.iter().map(cost).collect::<Vec<_>>().join(", ")
        )?;
    }
    Ok(())
}

fn write_clauses(output: &mut dyn Write, summary: &Summary, how: Presentation) -> io::Result<()> {
    let contracts = &summary.contracts;
    let mut idle: BTreeMap<&str, usize> = BTreeMap::new();
    let idle_packs = contracts.iter().filter_map(|contract| pack_if_idle(contract, summary));
    idle_packs.for_each(|pack| *idle.entry(pack).or_default() += 1);
    if idle.values().sum::<usize>() <= MAX_IDLE_CLAUSES {
        idle.clear();
    }
    let has_own_line =
        |contract: &&ContractSummary| idle.is_empty() || pack_if_idle(contract, summary).is_none();
    let contracts = Vec::from_iter(contracts.iter().filter(has_own_line));
    let names = Vec::from_iter(contracts.iter().map(|contract| Line::new(PLAIN, &contract.name)));
    let width = names.iter().map(Line::width).max().unwrap_or(0);
    for (contract, name) in contracts.iter().zip(names) {
        let counts = [contract.targets, contract.spoilers].into_iter().zip(contract.counted);
        let counts = counts.filter(|(_, things)| !things.is_empty());
        let counts: Vec<_> = counts.map(|(count, things)| counted(count, things)).collect();
        let style = match contract.verdict {
            Verdict::Violated => BAD,
            Verdict::Inconclusive => DOUBTFUL,
            Verdict::Clean if contract.suppressed > 0 => PLAIN,
            Verdict::Clean => GOOD,
            Verdict::NotRun => FAINT,
        };
        let verdict = how.paint(style, verdict(contract) + &dismissed(contract.suppressed));
        let name = name.painted(false) + &name.padding(width);
        writeln!(
            output,
            "  {name}  {}: {verdict}{}",
            counts.join(", "),
            coverage(contract, summary)
        )?;
    }
    if !idle.is_empty() {
        let packs = idle
            .iter()
            .map(|(pack, &count)| format!("{} of {pack}", counted(count as u64, "clauses")));
        let line = format!("never ran: {}", packs.collect::<Vec<_>>().join(", "));
        writeln!(output, "  {}", how.paint(FAINT, line))?;
    }
    Ok(())
}

/// The clause's pack, if it has one and none of its targets ran while it was watched throughout.
fn pack_if_idle<'a>(contract: &'a ContractSummary, summary: &Summary) -> Option<&'a str> {
    contract
        .pack
        .as_deref()
        .filter(|_| contract.verdict == Verdict::NotRun && coverage(contract, summary).is_empty())
}

/// Nothing, unless the budget had the clause watched for only part of the time.
fn coverage(contract: &ContractSummary, summary: &Summary) -> String {
    const THROUGHOUT: f64 = 0.9;
    let own = summary.spending.get(&contract.name).copied();
    let in_part = own.filter(|own| own.cost > 0.0 && own.coverage < THROUGHOUT);
    let Some(ClauseSpending { coverage, cold_coverage, .. }) = in_part else {
        return String::new();
    };
    let cold = (cold_coverage > coverage + 0.01)
        .then(|| format!(", its cold callers {:.1}%", cold_coverage * 100.0));
    format!(" (watched {:.1}% of the time{})", coverage * 100.0, cold.unwrap_or_default())
}

fn dismissed(violations: u64) -> String {
    match violations {
        0 => String::new(),
        count => format!("; {}", counted(count, "violations suppressed")),
    }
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
