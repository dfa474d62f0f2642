//! Leaves out the clauses on the C library that nothing in the process has a use for.
//!
//! The C library has every function of its pack, and a program calls few of them. Probes on all
//! would be slow to place, and would use up the backstops that keep the busy ones cheap.

use std::collections::HashSet;

use contractmon_core::contract::{Clause, Contracts, FunctionId};
use contractmon_elf::{Module, runtime};

use super::copies::Match;

/// Empties the lists in `symbols` of the functions that only unused clauses name. This concerns the
/// parts of a pack: its main file is always watched, so that it fits every process.
///
/// A clause that is used keeps all its functions, since the C library also calls them itself.
pub(super) fn drop_unused(contracts: &Contracts, modules: &[Module], symbols: &mut [Vec<Match>]) {
    let is_callable: Vec<bool> =
        symbols.iter().map(|all| all.iter().any(|found| may_be_called(found, modules))).collect();
    let is_in_part = |clause: &Clause| clause.place.source.is_part_of_pack();
    let has_work = |clause: &Clause| {
        clause.rule.can_be_violated() && clause.applies(|function| is_callable[function])
    };
    let busy = contracts.clauses.iter().filter(|clause| has_work(clause));
    let busy_files: HashSet<&str> = busy.map(|clause| &*clause.place.source.identity).collect();
    // A clause that describes the program, as `drop` does, serves the others of its file.
    let is_used = |clause: &&Clause| match clause.rule.can_be_violated() {
        _ if !is_in_part(clause) => true,
        true => has_work(clause),
        false => busy_files.contains(&*clause.place.source.identity),
    };
    let calls = contracts.clauses.iter().filter(is_used).flat_map(Clause::calls);
    let used: HashSet<FunctionId> = calls.map(|call| call.function).collect();
    for (function, all) in symbols.iter_mut().enumerate() {
        if !used.contains(&function) && all.iter().all(|found| is_in_libc(found, modules)) {
            all.clear();
        }
    }
}

fn is_in_libc(found: &Match, modules: &[Module]) -> bool {
    runtime::is_c_library(&modules[found.module].binary)
}

/// A function of the shared C library counts only if some file imports it, by any of its names.
fn may_be_called(found: &Match, modules: &[Module]) -> bool {
    let is_imported = |name: &str| modules.iter().any(|own| own.binary.imports.contains(name));
    let mut aliases = modules[found.module].binary.symbols_at(found.symbol.address).iter();
    !is_in_libc(found, modules) || aliases.any(|alias| is_imported(&alias.name))
}
