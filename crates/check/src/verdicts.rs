//! Gives each clause its verdict. A clause is clean only if nothing that bears on it went unread.

use contractmon_core::{
    contract::{Clause, Contracts, FunctionId, short_name},
    report::Verdict,
};

use rustc_hash::FxHashSet;

use crate::report::{ClauseSummary, Status, Summary};
use crate::{
    Facts, Scope,
    describe::locate,
    frames::Frames,
    graph::Undecoded,
    order::postorder,
    points_to::Caller,
    term::{FunctionIndex, Site},
};

const NAME_ENTRIES: &str = "name the function that a thread runs with --entry, or use --scope unit";

/// Sets the verdict and its reason, once the rest of `summary` is filled in. `frames` are those
/// that the clause was checked in, if it was.
pub(crate) fn decide(
    facts: &Facts,
    clause: &Clause,
    frames: Option<&Frames>,

    summary: &mut ClauseSummary,
) {
    if let Some(line) = facts.contracts.switched_off_by(clause) {
        (summary.verdict, summary.is_suppressed) = (Verdict::Inconclusive, true);
        summary.reason = Some(format!("it is suppressed: {}", line.because));
        return;
    }
    let mut doubts: Vec<String> = Vec::from_iter(skipped(facts, clause, summary.status));
    if let Some(frames) = frames {
        let unreached = unreached_calls(frames);
        summary.unreached_calls = unreached.len();
        doubts.extend(unreached_doubt(facts, &unreached).or_else(|| unfollowed_callers(frames)));
        doubts.extend(undecoded(frames));
    }
    if summary.cut_short {
        doubts.push(
            "the search left out its longest sequences; try --scope unit or function".to_owned(),
        );
    }
    if summary.status != Status::LiveOnly {
        doubts.extend(facts.graph.program.doubts(clause));
    }
    summary.verdict = match () {
        () if summary.findings > 0 => Verdict::Violated,
        () if !doubts.is_empty() => Verdict::Inconclusive,
        () if summary.targets == 0 => Verdict::NotRun,
        () => Verdict::Clean,
    };
    summary.reason = (summary.verdict == Verdict::Inconclusive).then(|| doubts.join(". Also, "));
}

/// Accounts for the clauses that are about another kind of program, and so were not checked. The
/// user's own are inconclusive, and a pack gets a note.
pub(crate) fn add_foreign(
    summary: &mut Summary,
    contracts: &Contracts,
    is_foreign: impl Fn(&Clause) -> bool,
    reason: &str,
) {
    let clauses = contracts.clauses.iter().filter(|own| own.rule.can_be_violated());
    for clause in clauses.filter(|own| is_foreign(own) && !contracts.is_automatic(own)) {
        if let Some(pack) = clause.pack() {
            let note = format!("the pack `{pack}` was skipped: {reason}");
            summary.notes.extend((!summary.notes.contains(&note)).then_some(note));
            continue;
        }
        summary.contracts.push(ClauseSummary {
            name: clause.name.clone(),
            verdict: Verdict::Inconclusive,
            reason: Some(reason.to_owned()),
            status: Status::Absent,
            is_suppressed: contracts.switched_off_by(clause).is_some(),
            ..ClauseSummary::default()
        });
    }
}

fn functions_of(clause: &Clause) -> Vec<FunctionId> {
    clause.calls().into_iter().map(|call| call.function).collect()
}

/// A pack's clause is expected not to fit most files. The user's own is expected to.
fn skipped(facts: &Facts, clause: &Clause, status: Status) -> Option<String> {
    match status {
        Status::LiveOnly => {
            Some("only a run can check this kind of clause; use `contractmon run`".to_owned())
        }
        Status::Absent if !clause.place.source.is_pack => {
            let lacked = functions_of(clause).into_iter().find(|&id| !facts.names.has(id))?;
            Some(format!(
                "the file does not have its functions, such as `{}`; {}",
                facts.contracts.functions[lacked].name.as_str(),
                facts.graph.program.advice_on_missing_names().if_some
            ))
        }
        _ => None,
    }
}

/// The calls of the clause's functions that no thread was seen to reach.
fn unreached_calls(frames: &Frames) -> Vec<Site> {
    let facts @ &Facts { graph, points_to, .. } = frames.facts;
    let callees = |index: FunctionIndex| graph.function(index).callees();
    let inside: FxHashSet<_> =
        postorder(graph.functions.len(), frames.named.iter().copied(), callees)
            .into_iter()
            .collect();
    let reached: FxHashSet<_> =
        frames.events.iter().map(|event| frames.site(event.point)).collect();
    let calls = frames.named.iter().flat_map(|&callee| &points_to.callers[callee as usize]);
    let mut unreached: Vec<_> = calls
        .filter(|Caller { function: caller, call }| {
            graph.program.is_own(call.site)
                && !inside.contains(caller)
                && !reached.contains(&call.site)
        })
        .collect();
    if !unreached.is_empty() {
        // A compiler that inlines a function everywhere may keep a copy that nothing can call.
        let is_open = |&index: &FunctionIndex| {
            let function = graph.function(index);
            function.is_address_taken || function.is_exported
        };
        let callable: FxHashSet<_> =
            postorder(graph.functions.len(), graph.indices().filter(is_open), callees)
                .into_iter()
                .collect();
        let line_of = |site: Site| Some(locate(facts, site)).and_then(|at| at.file.zip(at.line));
        let lines: FxHashSet<_> = reached.iter().filter_map(|&site| line_of(site)).collect();
        unreached.retain(|Caller { function: caller, call }| {
            callable.contains(caller)
                || !line_of(call.site).is_some_and(|line| lines.contains(&line))
        });
    }
    unreached.into_iter().map(|caller| caller.call.site).collect()
}

fn unreached_doubt(facts: &Facts, unreached: &[Site]) -> Option<String> {
    let place = locate(facts, *unreached.first()?);
    let function = place.function.as_deref().map(|name| format!(" in {}", short_name(name)));
    Some(format!(
        "no thread was seen to reach {} of its calls, such as that at {place}{}; {NAME_ENTRIES}",
        unreached.len(),
        function.unwrap_or_default()
    ))
}

/// Every call may be reached in one way, and still be reached in another that was not seen.
fn unfollowed_callers(frames: &Frames) -> Option<String> {
    let Facts { graph, scope, .. } = *frames.facts;
    let entered: FxHashSet<_> = frames.all.iter().map(|frame| frame.function).collect();
    let is_lost = |&index: &FunctionIndex| {
        graph.function(index).is_address_taken
            && frames.leads_to_named(index)
            && !entered.contains(&index)
            && !graph.function(index).is_spare
            && graph.function(index).start.is_none_or(|start| graph.program.is_own(start))
    };
    let matters = |&index: &FunctionIndex| frames.is_named(index) || frames.leads_to_named(index);
    let lost = graph.indices().filter(|_| scope == Scope::Program).find(is_lost);
    let lost = lost.or_else(|| graph.unguessed.iter().copied().find(matters))?;
    Some(format!(
        "`{}` leads to its calls, and is called through a pointer that could not be followed; {NAME_ENTRIES}",
        short_name(&graph.name(lost))
    ))
}

fn undecoded(frames: &Frames) -> Option<String> {
    let graph = frames.facts.graph;
    let matters = |&index: &FunctionIndex| frames.is_named(index) || frames.leads_to_named(index);
    let Undecoded { function, .. } =
        graph.undecoded.iter().find(|Undecoded { function, callees }| {
            !frames.is_named(*function) && (matters(function) || callees.iter().any(matters))
        })?;
    Some(format!(
        "part of `{}` could not be decoded; watch the program with `contractmon run`",
        short_name(&graph.name(*function))
    ))
}
