//! The libraries that the file is linked with. Their symbols are read, and their code is not.

use std::sync::Arc;

use contractmon_elf::{Binary, DebugSearch, Symbol, runtime};
use rustc_hash::FxHashMap;

/// An index into [`Libraries::found`].
pub(crate) type LibraryIndex = usize;

#[derive(Default)]
pub(crate) struct Libraries {
    /// In the order that the loader searches them.
    pub(crate) found: Vec<Arc<Binary>>,
    /// The names of those that are not on this machine.
    pub(crate) missing: Vec<String>,
    /// For each of the file's imports, the library that defines it and the index of its symbol.
    definitions: FxHashMap<Box<str>, (LibraryIndex, usize)>,
}

impl Libraries {
    pub(crate) fn of(binary: &Binary) -> Self {
        let (found, missing) =
            contractmon_elf::libraries::libraries_of(binary, &DebugSearch::default());
        let mut definitions = FxHashMap::default();
        for (library, own) in found.iter().enumerate() {
            for (index, symbol) in own.symbols.iter().enumerate() {
                if symbol.is_exported && binary.imports.contains(&symbol.name) {
                    definitions.entry(symbol.name.clone()).or_insert((library, index));
                }
            }
        }
        Self { found, missing, definitions }
    }

    /// The library that defines an import, if it was found.
    pub(crate) fn home_of(&self, import: &str) -> Option<LibraryIndex> {
        self.definitions.get(import).map(|&(library, _)| library)
    }

    /// The other names that its library exports an import by, of those that pass `is_wanted`.
    pub(crate) fn aliases_of(&self, import: &str, is_wanted: impl Fn(&str) -> bool) -> Vec<&str> {
        let Some(&(library, index)) = self.definitions.get(import) else { return Vec::new() };
        let (library, own) = (&self.found[library], &self.found[library].symbols[index]);
        let is_alias = |other: &&Symbol| {
            other.is_exported
                && other.name != own.name
                && is_wanted(&other.name)
                && library.are_aliases(own, other)
        };
        library.symbols_at(own.address).iter().filter(is_alias).map(|other| &*other.name).collect()
    }

    /// Whether it is the C library or the runtime of C++, whose use of callbacks is not guessed at.
    pub(crate) fn is_runtime(&self, library: LibraryIndex) -> bool {
        const NAMES: [&str; 5] = ["libm.so", "librt.so", "libstdc++", "libc++", "libgcc_s"];
        let binary = &self.found[library];
        runtime::is_c_library(binary)
            || NAMES.iter().any(|name| binary.file_name().starts_with(name))
    }

    /// Whether the library starts threads, by itself or through GLib or C++.
    pub(crate) fn has_threads(&self, library: LibraryIndex) -> bool {
        const STARTERS: [&str; 6] = [
            "pthread_create",
            "thrd_create",
            "g_thread_new",
            "g_thread_try_new",
            "g_thread_pool_new",
            "_ZNSt6thread15_M_start_thread",
        ];
        let mut imports = self.found[library].imports.iter();
        imports.any(|import| STARTERS.iter().any(|starter| import.starts_with(starter)))
    }
}
