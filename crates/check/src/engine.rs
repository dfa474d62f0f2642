//! Runs the steps of a check, or of an inference, on any [`Program`].

use contractmon_core::{
    contract::{ContractError, Contracts, NamePattern, Rule},
    text,
};
use rustc_hash::FxHashSet;

use crate::{
    atomicity,
    callbacks::Callbacks,
    coverage,
    frames::Frames,
    graph::Graph,
    guarded::{self, Guard},
    handshakes,
    infer::propose,
    locks::Locks,
    names::Names,
    points_to::{self, Caller, PointsTo},
    program::Program,
    progress::Progress,
    report::{ClauseSummary, Finding, Proposal, Scope, Status, Summary},
    serial,
    term::{FunctionIndex, Term},
    threads::{Solitude, Threads},
    verdicts,
};

/// How to check a program.
#[derive(Default)]
pub struct Options {
    /// By default [`Scope::Program`], or [`Scope::Unit`] where there is no entry to start from.
    pub scope: Option<Scope>,
    /// Functions that threads run, which the file itself does not start.
    pub entries: Vec<String>,
}

/// Why a program could not be checked.
#[derive(Debug, thiserror::Error)]
pub(crate) enum EngineError {
    /// The program does not fit the options. The reason reads on from the program's path.
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    Contract(#[from] ContractError),
}

/// What is known of the whole program, whatever the clause.
#[derive(Clone, Copy)]
pub(crate) struct Facts<'a> {
    pub(crate) graph: &'a Graph<'a>,
    pub(crate) contracts: &'a Contracts,
    pub(crate) names: &'a Names,
    pub(crate) points_to: &'a PointsTo<'a>,
    pub(crate) locks: &'a Locks<'a>,
    pub(crate) threads: &'a Threads,
    pub(crate) solitude: &'a Solitude<'a>,
    /// The functions that signal or wait themselves.
    pub(crate) handshakers: &'a FxHashSet<FunctionIndex>,
    pub(crate) callbacks: &'a Callbacks,
    pub(crate) scope: Scope,
}

/// The outcome of a check.
pub(crate) struct Checked {
    pub(crate) findings: Vec<Finding>,
    pub(crate) summary: Summary,
}

pub(crate) fn check(
    program: &dyn Program,
    contracts: &Contracts,
    options: &Options,
    progress: &Progress,
) -> Result<Checked, EngineError> {
    with_facts(program, contracts, options, progress, |facts| {
        let mut summary = coverage::summarise(facts)?;
        let mut findings = Vec::new();
        for (done, clause) in contracts.clauses.iter().enumerate() {
            progress.step("checking clauses", done, contracts.clauses.len());
            let mut own = ClauseSummary { name: clause.name.clone(), ..ClauseSummary::default() };
            let (mut found, mut frames) = (Vec::new(), None);
            match &clause.rule {
                rule if !rule.can_be_violated() => continue,
                _ if !clause.applies(|id| facts.names.has(id)) => {
                    match contracts.is_automatic(clause) {
                        true => continue,
                        false => own.status = Status::Absent,
                    }
                }
                _ if clause.waits_for_failure() => own.status = Status::LiveOnly,
                Rule::Contract { target, spoiler } => {
                    let frames = frames.insert(Frames::new(facts, clause));
                    found = atomicity::check(frames, clause, [target, spoiler], &mut own);
                }
                Rule::Serial { writes, reads, key } => {
                    let frames = frames.insert(Frames::new(facts, clause));
                    found = serial::check(frames, clause, [writes, reads], *key, &mut own);
                }
                Rule::Guarded { calls, lock, shared } => {
                    let frames = frames.insert(Frames::new(facts, clause));
                    let guard = Guard { calls, lock, accepts_shared: *shared };
                    found = match guarded::check(frames, clause, &guard, &mut own) {
                        // The lock of a clause that is switched off need not exist.
                        Err(_) if contracts.switched_off_by(clause).is_some() => Vec::new(),
                        outcome => outcome?,
                    };
                }
                _ => own.status = Status::LiveOnly,
            }
            // The compiler may have made several copies of one line.
            found.sort_by_key(|finding| (finding.caveat, finding.certainty));
            let mut seen = FxHashSet::default();
            found.retain(|finding| seen.insert(finding.places()));
            own.findings = found.len();
            verdicts::decide(facts, clause, frames.as_ref(), &mut own);
            findings.append(&mut found);
            summary.suppressed += own.suppressed;
            summary.contracts.push(own);
        }
        findings.sort_by_key(|finding| finding.caveat);
        summary.findings = findings.len();
        Ok(Checked { findings, summary })
    })
}

/// Best first. The `lock` clauses of `contracts` say what else is a lock.
pub(crate) fn infer(
    program: &dyn Program,
    contracts: &Contracts,
    progress: &Progress,
) -> Result<Vec<Proposal>, EngineError> {
    let options = Options { scope: Some(Scope::Function), entries: Vec::new() };
    with_facts(program, contracts, &options, progress, |facts| Ok(propose(facts, progress)))
}

fn with_facts<T>(
    program: &dyn Program,
    contracts: &Contracts,
    options: &Options,
    progress: &Progress,
    work: impl FnOnce(&Facts) -> Result<T, EngineError>,
) -> Result<T, EngineError> {
    let mut graph = program.lift(progress);
    let links = points_to::link(&mut graph, contracts, progress);
    let (graph, names) = (&graph, &graph.names);
    let (main, mut entries) = (graph.main, named_entries(graph, &options.entries)?);
    entries.extend(&graph.entries);
    let has_entry = main.is_some() || !entries.is_empty();
    let scope = options.scope.unwrap_or(if has_entry { Scope::Program } else { Scope::Unit });

    let mut points_to = PointsTo::new(graph, links);
    // In the other scopes, any thread may run a function whose address is taken.
    let callbacks = &match scope {
        Scope::Program => Callbacks::find(graph, &points_to),
        Scope::Unit | Scope::Function => Callbacks::default(),
    };
    points_to
        .find_shared(sent_objects(graph, &points_to, names, contracts), &callbacks.handed_over);
    let points_to = &points_to;
    let locks = &Locks::new(graph, points_to, names, contracts, progress);
    let threads = &match scope {
        Scope::Program if has_entry => Threads::find(graph, points_to, callbacks, main, &entries),
        Scope::Program => {
            let reason = "has no `main`; use --scope unit, or name the functions that threads run with --entry";
            return Err(EngineError::Refused(reason.to_owned()));
        }
        Scope::Unit | Scope::Function => Threads::default(),
    };
    let handshakers = &handshakes::handshakers(graph, contracts, points_to);
    let solitude = &Solitude::new(graph, points_to);
    work(&Facts {
        graph,
        contracts,
        names,
        points_to,
        locks,
        threads,
        solitude,
        handshakers,
        callbacks,
        scope,
    })
}

/// What the senders of `sync` clauses pass to other threads.
fn sent_objects(
    graph: &Graph,
    points_to: &PointsTo,
    names: &Names,
    contracts: &Contracts,
) -> Vec<Term> {
    let mut sent = Vec::new();
    for clause in &contracts.clauses {
        let Rule::Sync { senders, .. } = &clause.rule else { continue };
        for pattern in senders {
            for callee in names.functions(&[pattern]) {
                for Caller { call, .. } in &points_to.callers[callee as usize] {
                    sent.extend(
                        names.operands(graph, call, callee, pattern).map(|operand| operand.value),
                    );
                }
            }
        }
    }
    sent
}

fn named_entries(graph: &Graph, wanted: &[String]) -> Result<Vec<FunctionIndex>, EngineError> {
    let defined = || graph.indices().filter(|&index| !graph.function(index).nodes.is_empty());
    let mut entries = Vec::new();
    for name in wanted {
        let (pattern, before) = (NamePattern::new(name), entries.len());
        entries.extend(defined().filter(|&index| pattern.matches(&graph.name(index))));
        if entries.len() == before {
            let hint = text::suggestion(name, defined().map(|index| graph.name(index)));
            let hint = hint.map_or_else(String::new, |hint| format!("; {hint}"));
            return Err(EngineError::Refused(format!(
                "has no function `{name}` for --entry{hint}"
            )));
        }
    }
    Ok(entries)
}
