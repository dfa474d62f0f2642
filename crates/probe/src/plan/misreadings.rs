//! Warns of contract text that only the process shows to be misread: a variable that has the name of
//! one of its constants, and a string that is compared with what is read as a number.

use std::collections::HashSet;

use contractmon_core::{
    contract::{CallPattern, Contracts, Misreading, Term},
    value::Value,
};
use contractmon_elf::{Module, constants};

use super::{Note, Plan, Reading, Role};

impl Plan {
    /// Adds the notes, but none for a variable whose value the user has been given. Only now is it
    /// known which files the process has, since it may have been started by another or have loaded them.
    pub(crate) fn with_misreadings_noted(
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
        self.note_strings_read_as_numbers(contracts);
        self
    }

    /// A `char *` is read as an address unless a `fn` line says otherwise, so `getenv("TZ")` alone
    /// matches nothing.
    fn note_strings_read_as_numbers(&mut self, contracts: &Contracts) {
        let is_text = |term: &Term| matches!(term, Term::Literal(Value::Text(_)));
        let own = contracts.clauses.iter().filter(|clause| !clause.place.source.is_pack);
        let calls =
            own.flat_map(|clause| clause.calls().into_iter().map(move |call| (clause, call)));
        for (clause, call) in calls.filter(|(_, call)| call.terms().any(is_text)) {
            let is_misread = |(term, reading): (&Term, &Reading)| {
                is_text(term) && matches!(reading, Reading::Int { .. })
            };
            let names = |callee: &usize, call: &CallPattern| {
                self.callees[*callee].definition.functions.contains(&call.function)
            };
            let has_misread = self.probes.iter().any(|probe| match &probe.role {
                Role::Entry { callee, arguments } => {
                    names(callee, call) && call.arguments.iter().zip(arguments).any(is_misread)
                }
                Role::Exit { callee, result, .. } => {
                    names(callee, call) && is_misread((&call.result, result))
                }
                _ => false,
            });
            if has_misread {
                self.notes.push(Note::Warning(format!(
                    "{}: a value of `{}` is read as a number, so it never equals the string here; give it the type `str` in a `fn` line",
                    clause.place,
                    contracts.functions[call.function].name.as_str()
                )));
            }
        }
    }
}
