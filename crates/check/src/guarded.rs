//! Checks a `guarded` clause: each call needs its lock, from the caller or from further up.

use std::collections::hash_map::Entry;

use contractmon_core::contract::{Base, CallPattern, Clause, ContractError, LockAddress, demangle};
use contractmon_elf::SymbolKind;
use rustc_hash::{FxHashMap, FxHashSet};

use super::{
    Facts, describe,
    frames::Frames,
    locks::named_lock,
    points_to::Likeness,
    term::{FunctionIndex, Term},
    unify::{self, Bindings},
};
use crate::report::{ClauseSummary, Finding};

pub(crate) struct Guard<'a> {
    pub(crate) calls: &'a [CallPattern],
    pub(crate) lock: &'a LockAddress,
    pub(crate) accepts_shared: bool,
}

pub(crate) fn check(
    frames: &Frames,
    clause: &Clause,
    guard: &Guard,
    summary: &mut ClauseSummary,
) -> Result<Vec<Finding>, ContractError> {
    let facts = frames.facts;
    let unbound = Bindings::from_elem(None, clause.variables.len());
    let (mut seen, mut reported) = (FxHashSet::default(), FxHashSet::default());
    let mut layouts = FxHashMap::default();
    let mut findings = Vec::new();
    for &event in &frames.events {
        let site = frames.site(event.point);
        for (position, pattern) in guard.calls.iter().enumerate() {
            let Some(fit) = unify::fit(frames, event, pattern, &unbound) else { continue };
            seen.insert(site);
            let layout = match layouts.entry((event.callee, position)) {
                Entry::Occupied(known) => *known.get(),
                Entry::Vacant(new) => {
                    *new.insert(Layout::find(facts, guard.lock, event.callee, pattern)?)
                }
            };
            let wanted = layout.address(facts, guard.lock, &fit.bindings);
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

/// Where the lock is, given the address that the clause starts from.
#[derive(Clone, Copy)]
struct Layout {
    /// `None` if that address is a variable of the clause.
    start: Option<Term>,
    offset: i32,
    is_pointer: bool,
}

impl Layout {
    fn at(start: Term) -> Self {
        Self { start: Some(start), offset: 0, is_pointer: false }
    }

    /// What another file describes is the unknown lock, and then any lock will do.
    fn find(
        facts: &Facts,
        lock: &LockAddress,
        callee: FunctionIndex,
        pattern: &CallPattern,
    ) -> Result<Self, ContractError> {
        const HINT: &str = "give the lock's offset instead, as in `by C + 16`";
        let binary = facts.program.binary;
        let dwarf = binary.dwarf().ok().flatten();
        let code = &facts.program.function(callee).code;
        let (start, declared) = match &lock.base {
            Base::Named(name) => return Ok(Self::at(named_lock(facts.contracts, name))),
            Base::Variable(_) if lock.fields.is_empty() => (None, None),
            Base::Variable(_) if code.is_empty() => return Ok(Self::at(Term::UNKNOWN)),
            Base::Variable(variable) => (
                None,
                dwarf.and_then(|dwarf| dwarf.pointee(code.start, pattern.position_of(*variable))),
            ),
            Base::Global(name) => {
                let last = name.rsplit("::").next().unwrap_or(name);
                let variable = binary.symbols.iter().find(|symbol| {
                    symbol.kind == SymbolKind::Data
                        && symbol.name.contains(last)
                        && demangle(&symbol.name) == *name
                });
                match variable {
                    Some(symbol) => {
                        let is_bare = lock.offset == 0 && !lock.is_indirect;
                        let declared = dwarf
                            .filter(|_| is_bare)
                            .and_then(|dwarf| dwarf.global_type(symbol.address));
                        (Some(Term::global(symbol.address)), declared)
                    }
                    None if code.is_empty() || binary.imports.contains(name.as_str()) => {
                        return Ok(Self::at(Term::UNKNOWN));
                    }
                    None => {
                        let message = format!("{} has no variable `{name}`", binary.path);
                        return Err(lock.place.error(
                            message,
                            "check the spelling, and that the file is not stripped",
                        ));
                    }
                }
            }
        };
        match declared {
            Some(declared) => {
                let member = declared
                    .member(&lock.fields)
                    .map_err(|reason| lock.place.error(reason, HINT))?;
                Ok(Self { start, offset: member.offset, is_pointer: member.is_pointer })
            }
            None if lock.fields.is_empty() => {
                Ok(Self { start, offset: lock.offset, is_pointer: lock.is_indirect })
            }
            None => Err(lock
                .place
                .error(format!("{} has no debug information for this type", binary.path), HINT)),
        }
    }

    fn address(self, facts: &Facts, lock: &LockAddress, bindings: &Bindings) -> Term {
        let bound = match lock.base {
            Base::Variable(variable) => bindings[variable].map(|bound| bound.value),
            _ => None,
        };
        let at = self.start.or(bound).unwrap_or_default().plus(self.offset);
        if self.is_pointer { facts.program.loads.load(at) } else { at }
    }
}
