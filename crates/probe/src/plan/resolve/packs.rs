//! Decides whether a process really has a pack's library, and says which packs fit.

use std::collections::{BTreeSet, HashMap};

use contractmon_core::contract::{Clause, ContractError, Contracts, FunctionId};
use contractmon_elf::{Module, runtime};

use super::{
    super::Note,
    copies::{Match, is_in_library, is_part_of_libc},
};

/// A file with this many of a pack's functions has had the library linked into it.
const NAMES_OF_A_LINKED_LIBRARY: usize = 3;

/// Takes out of `symbols`, which has a list for each function, those that merely share a name with a
/// pack's function. A program may have an `encrypt` or an `inflate` of its own, which keeps none of
/// the state that the pack is about.
pub(super) fn drop_namesakes(
    contracts: &Contracts,
    modules: &[Module],
    symbols: &mut [Vec<Match>],
) {
    let packs = contracts.packs_of_functions();
    let mut names_in: HashMap<(&str, usize), BTreeSet<&str>> = HashMap::new();
    for (pack, all) in packs.iter().zip(&*symbols) {
        for (pack, found) in all.iter().filter_map(|found| Some(((*pack)?, found))) {
            names_in.entry((pack, found.module)).or_default().insert(found.named);
        }
    }
    let counts: HashMap<_, _> =
        names_in.into_iter().map(|(key, names)| (key, names.len())).collect();
    let is_static = !modules.iter().any(|module| runtime::is_c_library(&module.binary));
    for ((function, pack), all) in contracts.functions.iter().zip(packs).zip(symbols) {
        let Some(pack) = pack else { continue };
        let is_automatic = contracts.automatic_packs.iter().any(|own| own == pack);
        all.retain(|found| {
            let binary = &modules[found.module].binary;
            // Only the C library's pack names no library, since its file has many names.
            match function.libraries.is_empty() {
                true => is_part_of_libc(binary) || is_static && found.symbol.is_global,
                false if is_in_library(function, binary) || !is_automatic => true,
                false => counts[&(pack, found.module)] >= NAMES_OF_A_LINKED_LIBRARY,
            }
        });
    }
}

/// Names the automatic packs that fit, and the clauses of the others that do not.
pub(super) fn notes(contracts: &Contracts, is_present: impl Fn(FunctionId) -> bool) -> Vec<Note> {
    let shipped = contracts.clauses.iter().filter(|clause| clause.pack().is_some());
    let (automatic, named): (Vec<_>, Vec<_>) = shipped.partition(|own| contracts.is_automatic(own));
    let fitting = automatic.into_iter().filter(|clause| clause.applies(&is_present));
    let was_not_named = |pack: &&str| contracts.automatic_packs.iter().any(|own| own == pack);
    let chosen: BTreeSet<_> = fitting.filter_map(Clause::pack).filter(was_not_named).collect();
    let chosen = Vec::from_iter(chosen);
    let skipped = named.into_iter().filter(|clause| !clause.applies(&is_present));
    let skipped: Vec<&str> = skipped.map(|clause| clause.name.as_str()).collect();
    let lists = [
        ("using the packs that fit", chosen),
        ("skipped, since the program does not have their functions", skipped),
    ];
    let lists = lists.into_iter().filter(|(_, names)| !names.is_empty());
    lists.map(|(what, names)| Note::Info(format!("{what}: {}", names.join(", ")))).collect()
}

/// The error for a process in which no automatic pack has anything to watch.
pub(super) fn none_fits(contracts: &Contracts, modules: &[Module]) -> ContractError {
    let program = modules.first().map_or("the program", |program| program.binary.file_name());
    ContractError {
        message: format!(
            "no shipped pack fits {program}: it has no function of {}; if it is linked statically \
             and stripped, pass --debug-dir with its symbols, or else give a contract with -c",
            contracts.automatic_packs.join(", ")
        ),
        place: None,
        hint: String::new(),
    }
}
