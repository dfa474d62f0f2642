//! Static analysis of an x86-64 ELF file: checks contracts on all paths, and proposes new ones.
//!
//! `code` turns instructions into a graph of calls over symbolic `term`s. `points_to`, `locks`,
//! `callbacks` and `threads` then gather the [`Facts`] of the whole file. Each clause gets its own `frames`, in
//! which `sequences` finds the instances that `atomicity` judges. `verdicts` says what is left in doubt.

mod atomicity;
mod callbacks;
mod code;
mod coverage;
mod describe;
mod frames;
mod guarded;
mod handshakes;
mod infer;
mod known;
mod libraries;
mod locks;
mod names;
mod points_to;
mod progress;
pub mod report;
mod sequences;
mod term;
mod threads;
mod unify;
mod verdicts;

use contractmon_core::{
    contract::{ContractError, Contracts, NamePattern, Rule},
    text,
};
use contractmon_elf::{Binary, BinaryError};
use rustc_hash::FxHashSet;

use self::{
    callbacks::Callbacks,
    code::Program,
    frames::Frames,
    guarded::Guard,
    libraries::Libraries,
    locks::Locks,
    names::Names,
    points_to::PointsTo,
    progress::Progress,
    term::{FunctionIndex, Term},
    threads::Threads,
};
use crate::report::{ClauseSummary, Finding, Proposal, Status, Summary};

/// How far a sequence is followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Scope {
    /// Within one function, which any number of threads may run
    Function,
    /// Within one class or source file, which any number of threads may run
    Unit,
    /// Through everything that main and the threads that it starts can reach
    Program,
}

#[derive(Default)]
pub struct Options {
    /// By default [`Scope::Program`], or [`Scope::Unit`] where there is no entry to start from.
    pub scope: Option<Scope>,
    /// Functions that threads run, which the file itself does not start.
    pub entries: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
pub enum CheckError {
    #[error(transparent)]
    Binary(#[from] BinaryError),
    #[error(transparent)]
    Contract(#[from] ContractError),
}

/// What is known of the whole file, whatever the clause.
#[derive(Clone, Copy)]
struct Facts<'a> {
    program: &'a Program<'a>,
    contracts: &'a Contracts,
    names: &'a Names,
    points_to: &'a PointsTo<'a>,
    locks: &'a Locks<'a>,
    threads: &'a Threads,
    libraries: &'a Libraries,
    callbacks: &'a Callbacks,
    scope: Scope,
}

pub fn check(
    binary: &Binary,
    contracts: &Contracts,
    options: &Options,
) -> Result<(Vec<Finding>, Summary), CheckError> {
    let progress = Progress::start();
    with_facts(binary, contracts, options, &progress, |facts| {
        let inlined = coverage::inlined_copies(facts)?;
        let mut summary = coverage::summarise(facts, &inlined)?;
        let mut findings = Vec::new();
        for (done, clause) in contracts.clauses.iter().enumerate() {
            progress.step("checking clauses", done, contracts.clauses.len());
            let mut own = ClauseSummary { name: clause.name.clone(), ..ClauseSummary::default() };
            let (mut found, mut frames) = (Vec::new(), None);
            match &clause.rule {
                rule if !rule.can_be_violated() => continue,
                _ if !clause.applies(|id| facts.names.has(id)) => own.status = Status::Absent,
                Rule::Contract { target, spoiler } => {
                    let frames = frames.insert(Frames::new(facts, &clause.calls()));
                    found = atomicity::check(frames, clause, [target, spoiler], &mut own);
                }
                Rule::Guarded { calls, lock, shared } => {
                    let frames = frames.insert(Frames::new(facts, &clause.calls()));
                    let guard = Guard { calls, lock, accepts_shared: *shared };
                    found = guarded::check(frames, clause, &guard, &mut own)?;
                }
                _ => own.status = Status::LiveOnly,
            }
            // The compiler may have made several copies of one line.
            found.sort_by_key(|finding| finding.certainty);
            let mut seen = FxHashSet::default();
            found.retain(|finding| seen.insert(finding.places()));
            own.findings = found.len();
            verdicts::decide(facts, clause, frames.as_ref(), &inlined, &mut own);
            findings.append(&mut found);
            summary.contracts.push(own);
        }
        summary.findings = findings.len();
        Ok((findings, summary))
    })
}

/// Best first. The `lock` clauses of `contracts` say what else is a lock.
pub fn infer(binary: &Binary, contracts: &Contracts) -> Result<Vec<Proposal>, CheckError> {
    let progress = Progress::start();
    let options = Options { scope: Some(Scope::Function), entries: Vec::new() };
    with_facts(binary, contracts, &options, &progress, |facts| Ok(infer::propose(facts, &progress)))
}

fn with_facts<T>(
    binary: &Binary,
    contracts: &Contracts,
    options: &Options,
    progress: &Progress,
    work: impl FnOnce(&Facts) -> Result<T, CheckError>,
) -> Result<T, CheckError> {
    coverage::refuse_unreadable(binary)?;
    let (mut program, order) = Program::discover(binary);
    let libraries = &Libraries::of(binary);
    let names = &Names::resolve(&mut program, contracts, libraries)?;
    program.lift(&order, progress);
    let links = points_to::link(&mut program, progress);
    let program = &program;
    let (main, entries) = (program.main(), named_entries(program, &options.entries)?);
    let has_entry = main.is_some() || !entries.is_empty();
    let scope = options.scope.unwrap_or(if has_entry { Scope::Program } else { Scope::Unit });

    let mut points_to = PointsTo::new(program, links);
    // In the other scopes, any thread may run a function whose address is taken.
    let callbacks = &match scope {
        Scope::Program => Callbacks::find(program, &points_to, libraries),
        Scope::Unit | Scope::Function => Callbacks::default(),
    };
    points_to
        .find_shared(sent_objects(program, &points_to, names, contracts), &callbacks.handed_over);
    let points_to = &points_to;
    let locks = &Locks::new(program, points_to, names, contracts, progress);
    let threads = &match scope {
        Scope::Program if has_entry => Threads::find(program, points_to, callbacks, main, &entries),
        Scope::Program => {
            let reason = "has no `main`; use --scope unit, or name the functions that threads run with --entry";
            return Err(refusal(binary, reason).into());
        }
        Scope::Unit | Scope::Function => Threads::default(),
    };
    work(&Facts {
        program,
        contracts,
        names,
        points_to,
        locks,
        threads,
        libraries,
        callbacks,
        scope,
    })
}

fn refusal(binary: &Binary, reason: impl Into<String>) -> BinaryError {
    BinaryError { path: binary.path.clone(), reason: reason.into() }
}

/// What the senders of `sync` clauses pass to other threads.
fn sent_objects(
    program: &Program,
    points_to: &PointsTo,
    names: &Names,
    contracts: &Contracts,
) -> Vec<Term> {
    let mut sent = Vec::new();
    for clause in &contracts.clauses {
        let Rule::Sync { senders, .. } = &clause.rule else { continue };
        for pattern in senders {
            for callee in names.functions(&[pattern]) {
                for (_, call) in &points_to.callers[callee as usize] {
                    sent.extend(
                        names.operands(program, call, callee, pattern).map(|operand| operand.value),
                    );
                }
            }
        }
    }
    sent
}

fn named_entries(program: &Program, wanted: &[String]) -> Result<Vec<FunctionIndex>, BinaryError> {
    let defined = || program.indices().filter(|&index| !program.function(index).nodes.is_empty());
    let mut entries = Vec::new();
    for name in wanted {
        let (pattern, before) = (NamePattern::new(name), entries.len());
        entries.extend(defined().filter(|&index| pattern.matches(&program.name(index))));
        if entries.len() == before {
            let hint = text::suggestion(name, defined().map(|index| program.name(index)));
            let hint = hint.map_or_else(String::new, |hint| format!("; {hint}"));
            return Err(refusal(
                program.binary,
                format!("has no function `{name}` for --entry{hint}"),
            ));
        }
    }
    Ok(entries)
}
