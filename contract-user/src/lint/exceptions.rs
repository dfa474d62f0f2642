//! Names after `except` that leave out no function of the program, and so may be misspelt.

use std::collections::BTreeSet;

use contractmon_core::{
    contract::{Contracts, NamePattern},
    text,
};
use contractmon_elf::Module;
use contractmon_probe::plan::name_of;

use super::Warning;

/// A pack's exceptions are left alone, since they cover several versions of its library.
pub(super) fn unused(contracts: &Contracts, modules: &[Module]) -> Vec<Warning> {
    let mut warnings = Vec::new();
    for clause in contracts.clauses.iter().filter(|clause| !clause.place.source.is_pack) {
        let ids: BTreeSet<_> = clause.calls().iter().map(|call| call.function).collect();
        let globs = ids.iter().map(|&id| &contracts.functions[id].name);
        let globs: Vec<_> = globs.filter(|glob| !glob.left_out().is_empty()).collect();
        let fitting: BTreeSet<_> = globs.iter().flat_map(|glob| whole(glob, modules)).collect();
        let mut seen = BTreeSet::new();
        for name in globs.iter().flat_map(|glob| glob.left_out()) {
            if seen.insert(name.as_str()) && !fitting.iter().any(|own| name.matches(own)) {
                let message = format!("`except {}` leaves out no function here", name.as_str());
                let hint = text::suggestion(name.as_str(), &fitting)
                    .unwrap_or_else(|| "remove it, unless another build has it".to_owned());
                warnings.push(Warning::new("unresolved", clause, message, hint));
            }
        }
    }
    warnings
}

/// The functions that `glob` would stand for with nothing left out.
fn whole(glob: &NamePattern, modules: &[Module]) -> Vec<String> {
    let glob = NamePattern::new(glob.as_str());
    let symbols = modules.iter().flat_map(|module| module.binary.functions());
    let possible = symbols.filter(|symbol| glob.may_match_symbol(&symbol.name));
    possible.map(|symbol| name_of(&symbol.name)).filter(|name| glob.matches(name)).collect()
}
