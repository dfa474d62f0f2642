//! The libraries that the file is linked with. Their symbols are read, and their code is not.

use std::sync::Arc;

use contractmon_elf::{
    Binary, DebugSearch, Symbol, runtime,
    threading::{self, Operation},
};
use rustc_hash::FxHashMap;

/// An index into [`Libraries::found`].
pub(super) type LibraryIndex = usize;

#[derive(Default)]
pub(super) struct Libraries {
    /// In the order that the loader searches them.
    pub(super) found: Vec<Arc<Binary>>,
    /// The names of those that are not on this machine.
    pub(super) missing: Vec<String>,
    /// For each of the file's imports.
    definitions: FxHashMap<Box<str>, Definition>,
    /// For each library, whether it can start threads.
    has_threads: Vec<bool>,
}

#[derive(Clone, Copy)]
struct Definition {
    library: LibraryIndex,
    /// An index into the library's symbols.
    index: usize,
}

impl Libraries {
    pub(super) fn of(binary: &Binary) -> Self {
        let (found, missing) =
            contractmon_elf::libraries::libraries_of(binary, &DebugSearch::default());
        let mut definitions = FxHashMap::default();
        for (library, own) in found.iter().enumerate() {
            for (index, symbol) in own.symbols.iter().enumerate() {
                if symbol.is_exported && binary.imports.contains(&symbol.name) {
                    definitions.entry(symbol.name.clone()).or_insert(Definition { library, index });
                }
            }
        }
        let has_threads = found
            .iter()
            .map(|library| library.imports.iter().any(|import| starts_threads(import)))
            .collect();
        Self { found, missing, definitions, has_threads }
    }

    /// The library that defines an import, if it was found.
    pub(super) fn home_of(&self, import: &str) -> Option<LibraryIndex> {
        self.definitions.get(import).map(|definition| definition.library)
    }

    /// The library that defines an import, and the import's address there.
    pub(super) fn definition_of(&self, import: &str) -> Option<(&Binary, u64)> {
        let &Definition { library, index } = self.definitions.get(import)?;
        Some((&self.found[library], self.found[library].symbols[index].address))
    }

    /// The other names that its library exports an import by, of those that pass `is_wanted`.
    pub(super) fn aliases_of(&self, import: &str, is_wanted: impl Fn(&str) -> bool) -> Vec<&str> {
        let Some(&Definition { library, index }) = self.definitions.get(import) else {
            return Vec::new();
        };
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
    pub(super) fn is_runtime(&self, library: LibraryIndex) -> bool {
        const NAMES: [&str; 5] = ["libm.so", "librt.so", "libstdc++", "libc++", "libgcc_s"];
        let binary = &self.found[library];
        runtime::is_c_library(binary)
            || NAMES.iter().any(|name| binary.file_name().starts_with(name))
    }

    /// Whether the library starts threads, by itself or through GLib or C++.
    pub(super) fn has_threads(&self, library: LibraryIndex) -> bool {
        self.has_threads[library]
    }
}

fn starts_threads(symbol: &str) -> bool {
    let operation = threading::function(symbol).map(|function| function.operation);
    matches!(operation, Some(Operation::Spawn { .. }))
        // The second is `std::thread`, as any version of libstdc++ starts it.
        || ["g_thread_pool_new", "_ZNSt6thread15_M_start_thread"].iter().any(|start| symbol.starts_with(start))
}
