//! Checks a `guarded` clause: each call needs its lock, from the caller or from further up.

use rustc_hash::FxHashSet;

use super::{
    Facts, describe,
    frames::{Event, Frames},
    locks::named_lock,
    points_to::Likeness,
    term::Term,
    unify::{self, Bindings},
};
use crate::{
    binary::SymbolKind,
    contract::{Base, CallPattern, Clause, ContractError, LockAddress, demangle},
    report::static_analysis::{ClauseSummary, Finding},
};

pub(super) struct Guard<'a> {
    pub(super) calls: &'a [CallPattern],
    pub(super) lock: &'a LockAddress,
    pub(super) accepts_shared: bool,
}

pub(super) fn check(
    frames: &Frames,
    clause: &Clause,
    guard: &Guard,
    summary: &mut ClauseSummary,
) -> Result<Vec<Finding>, ContractError> {
    let facts = frames.facts;
    let unbound = Bindings::from_elem(None, clause.variables.len());
    let (mut seen, mut reported) = (FxHashSet::default(), FxHashSet::default());
    let mut findings = Vec::new();
    for &event in &frames.events {
        let site = frames.site(event.point);
        for pattern in guard.calls {
            let Some(fit) = unify::fit(frames, event, pattern, &unbound) else { continue };
            seen.insert(site);
            let wanted = address(facts, guard.lock, event, pattern, &fit.bindings)?;
            let is_held = frames.held_before(event.point).iter().any(|lock| {
                (guard.accepts_shared || !lock.is_shared)
                    && facts.points_to.compare(lock.address, wanted) != Likeness::Differ
            });
            if !is_held && reported.insert(site) {
                findings.push(describe::unguarded(frames, clause, event, &fit, guard.lock));
            }
        }
    }
    summary.targets = seen.len();
    Ok(findings)
}

fn address(
    facts: &Facts,
    lock: &LockAddress,
    event: Event,
    pattern: &CallPattern,
    bindings: &Bindings,
) -> Result<Term, ContractError> {
    let binary = facts.program.binary;
    let start = match &lock.base {
        Base::Variable(variable) => bindings[*variable].map_or(Term::UNKNOWN, |bound| bound.value),
        Base::Named(name) => named_lock(facts.contracts, name),
        Base::Global(name) => {
            let last = name.rsplit("::").next().unwrap_or(name);
            let variable = binary.symbols.iter().find(|symbol| {
                symbol.kind == SymbolKind::Data
                    && symbol.name.contains(last)
                    && demangle(&symbol.name) == *name
            });
            variable.map_or(Term::UNKNOWN, |symbol| Term::global(symbol.address))
        }
    };
    let _ = (event, pattern);
    if !lock.fields.is_empty() {
        return Ok(Term::UNKNOWN);
    }
    let at = start.plus(lock.offset);
    Ok(if lock.is_indirect { facts.program.loads.load(at) } else { at })
}
