//! Warns of a variable that has the name of one of the process's constants.

use std::collections::HashSet;

use contractmon_core::contract::{Contracts, Misreading};
use contractmon_elf::{Module, constants};

use super::{Note, Plan};

impl Plan {
    /// Adds a note for each such variable whose value the user has not been given. Only now is it
    /// known which files the process has, since it may have been started by another or have loaded them.
    pub(crate) fn with_constants_noted(
        mut self,
        contracts: &Contracts,
        modules: &[Module],
    ) -> Self {
        // The notes of a plan with no probes are not shown.
        if self.probes.is_empty() {
            return self;
        }
        let binaries: Vec<_> = modules.iter().map(|module| &*module.binary).collect();
        let mut seen = HashSet::new();
        for constant in constants::find(contracts, &binaries, |variable| !variable.is_settled) {
            let variable = &contracts.misreadings.variables[constant.variable];
            if seen.insert((&variable.place.source.identity, &variable.name))
                && let Some(Misreading { place, message, hint, .. }) =
                    variable.warning(Some(&constant))
            {
                self.notes.push(Note::Warning(format!("{place}: {message}; {hint}")));
            }
        }
        self
    }
}
