//! Functions of `within` lines that were inlined, so that the targets in them go unchecked.

use contractmon_core::{
    contract::{Contracts, short_name},
    trace::Unchecked,
};
use contractmon_elf::dwarf::Inlined;

use super::{Note, Plan};

impl Plan {
    /// Keeps each clause with an inlined scope from being clean. A glob may fit a function of which
    /// no real copy is left, so this goes by the names and not by the callees.
    pub(super) fn note_inlined_scopes(&mut self, contracts: &Contracts, copies: &[Inlined]) {
        for clause in contracts.clauses.iter().filter(|clause| !clause.within.is_empty()) {
            let is_scope = |name: &str| {
                let functions = contracts.functions_matching(name);
                clause.within.iter().any(|scope| functions.contains(&scope.function))
            };
            // A copy inside another scope is covered by that one.
            let is_lost = |copy: &&Inlined| {
                is_scope(&copy.function) && !copy.location.function.as_deref().is_some_and(is_scope)
            };
            let Some(copy) = copies.iter().find(is_lost) else { continue };
            let reason = format!(
                "`{}`, which its `within` names, is inlined at {}, so the targets there are not \
                 checked; mark it `noinline`, or build with -fno-inline",
                short_name(&copy.function),
                copy.location
            );
            self.notes.push(Note::Warning(format!("{}: {reason}", clause.name)));
            let clause = Some(clause.name.clone());
            self.unchecked.push(Unchecked { clause, reason, withholds: false });
        }
    }
}
