//! Warns, on standard error, of contract text that is likely to be misread.

use std::path::{Path, PathBuf};

use contractmon_core::contract::{Constant, Contracts};
use contractmon_elf::{Binary, DebugSearch, constants, libraries::with_libraries};

/// For a command that reads `binaries`, which may be none.
pub(super) fn warn(contracts: &Contracts, binaries: &[&Binary]) {
    print(contracts, &constants::find(contracts, binaries, |_| true));
}

/// For a command that is about to watch `program`. Each process's constants are looked up when its
/// probes are planned. The program is read now only if that lets a warning give its value at once.
pub(super) fn warn_before_watching(
    contracts: &mut Contracts,
    program: &Path,
    debug_directories: &[PathBuf],
) {
    let lacks_value =
        contracts.misreadings.variables.iter().any(|own| own.looks_constant && !own.is_settled);
    let search = DebugSearch { directories: debug_directories.to_vec(), root: None };
    let modules = lacks_value.then(|| with_libraries(program, &search).ok()).flatten();
    let binaries: Vec<_> =
        modules.iter().flat_map(|(modules, _)| modules).map(|own| &*own.binary).collect();
    let found = constants::find(contracts, &binaries, |_| true);
    print(contracts, &found);
    for constant in found {
        contracts.misreadings.variables[constant.variable].is_settled = true;
    }
}

fn print(contracts: &Contracts, constants: &[Constant]) {
    for misreading in contracts.misreadings.all(constants) {
        log::warn!("{misreading}");
    }
}
