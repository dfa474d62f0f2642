//! The calls that a file's own code does not show: inlined ones, variants, and those of libraries.

use std::collections::BTreeMap;

use contractmon_core::contract::{Clause, Contracts, FunctionId, Variant, demangle, short_name};
use contractmon_elf::{BinaryError, dwarf::Inlined, runtime};

use super::{ElfProgram, libraries::Libraries, names};

/// A linked library's import of a function that the contracts name.
pub(super) struct LibraryCall {
    /// The library's path.
    pub(super) library: String,
    import: String,
    id: FunctionId,
}

/// In the order that the loader searches the libraries.
pub(super) fn library_calls(
    libraries: &Libraries,
    contracts: &Contracts,
    variants: &[Variant],
) -> Vec<LibraryCall> {
    let mut calls = Vec::new();
    for library in &libraries.found {
        for import in &library.imports {
            let variants = variants.iter().filter(|variant| variant.symbol == &**import);
            let mut ids = names::matching(contracts, import);
            ids.extend(variants.map(|variant| variant.function));
            calls.extend(ids.into_iter().map(|id| LibraryCall {
                library: library.path.clone(),
                import: import.to_string(),
                id,
            }));
        }
    }
    calls
}

impl ElfProgram<'_> {
    /// Where the functions that the contracts name were inlined.
    pub(super) fn inlined_copies(&self) -> Result<Vec<Inlined>, BinaryError> {
        let binary = self.image.binary;
        let Some(dwarf) = binary.dwarf().ok().flatten() else { return Ok(Vec::new()) };
        let wanted = |symbol: &str| {
            // A fortified build inlines a wrapper of the same name, and the call inside it is seen.
            let is_wrapper =
                || self.resolved.variants.iter().any(|variant| variant.named == symbol);
            let overriding = &self.resolved.overriding;
            let overrides = || !overriding.is_empty() && overriding.contains_key(&demangle(symbol));
            (!names::matching(self.contracts, symbol).is_empty() && !is_wrapper() || overrides())
                .then(|| demangle(symbol))
        };
        dwarf.inlined(wanted).map_err(|error| binary.dwarf_error(&error))
    }

    pub(super) fn unseen_calls(&self, clause: &Clause) -> Vec<String> {
        let own =
            Vec::from_iter(clause.rule.lists().into_iter().flatten().map(|call| call.function));
        let scopes = Vec::from_iter(clause.within.iter().map(|call| call.function));
        let doubts = [
            self.inlined_calls(&own),
            self.inlined_calls(&scopes),
            self.disagreeing_variant(&own),
            self.unread_libraries(clause, own),
        ];
        doubts.into_iter().flatten().collect()
    }

    pub(super) fn general_notes(&self) -> Vec<String> {
        let mut notes = inlining_notes(&self.inlined);
        if runtime::is_rust(self.image.binary) {
            notes.push("Rust's own locks and threads are not recognised".to_owned());
        }
        notes
    }

    fn inlined_calls(&self, own: &[FunctionId]) -> Option<String> {
        let is_own = |name: &str| {
            let overridden = self.resolved.overriding.get(name).into_iter().flatten();
            self.contracts
                .functions_matching(name)
                .iter()
                .chain(overridden)
                .any(|id| own.contains(id))
        };
        // What one of the clause's functions does inside does not count, inlined or not.
        let copy = self.inlined.iter().find(|copy| {
            is_own(&copy.function) && !copy.location.function.as_deref().is_some_and(is_own)
        })?;
        Some(format!(
            "`{}` is inlined at {}, where its call cannot be seen; build with -fno-inline",
            short_name(&copy.function),
            copy.location
        ))
    }

    fn disagreeing_variant(&self, own: &[FunctionId]) -> Option<String> {
        let variant =
            self.resolved.disagreeing.iter().find(|variant| own.contains(&variant.function))?;
        Some(variant.complaint(self.image.binary.file_name()))
    }

    /// Whether the name stands only for functions of this file that no library can call.
    fn is_private(&self, id: FunctionId) -> bool {
        let names = &self.resolved.names;
        let mut functions = names.meant_by(id).map(|index| self.image.function(index));
        names.has(id)
            && functions.all(|function| !function.code.is_empty() && !function.is_exported)
    }

    /// A linked library may make the clause's calls, unless they are of the file's private functions.
    fn unread_libraries(&self, clause: &Clause, mut own: Vec<FunctionId>) -> Option<String> {
        own.retain(|&id| !self.is_private(id));
        let calls = || self.library_calls.iter().filter(|call| own.contains(&call.id));
        let is_called = |id| self.resolved.names.has(id) || calls().any(|call| call.id == id);
        if !clause.applies(is_called) || own.is_empty() {
            return None;
        }
        match calls().min_by_key(|call| (&call.library, &call.import)) {
            Some(LibraryCall { library, import, .. }) => Some(format!(
                "the linked library {library} calls `{import}` too, and was not read; check it on its own, and watch the two together with `contractmon run`"
            )),
            None => self.libraries.missing.first().map(|name| {
                format!("the linked library {name} was not found, and may make its calls; LD_LIBRARY_PATH can say where it is")
            }),
        }
    }
}

fn inlining_notes(inlined: &[Inlined]) -> Vec<String> {
    let mut copies: BTreeMap<String, Vec<_>> = BTreeMap::new();
    for copy in inlined {
        copies.entry(short_name(&copy.function)).or_default().push(&copy.location);
    }
    let notes = copies.iter().map(|(function, places)| {
        format!(
            "`{function}` is inlined in {} place(s), such as {}; those calls are not seen",
            places.len(),
            places[0]
        )
    });
    notes.collect()
}
