//! Decides which of a process's files a name is looked up in, when several have it.
//!
//! A name has a *home*: the files of its `library` lines, or else the definition that the loader
//! would pick. Another file's function of that name may be a copy of the same library, which is
//! watched too; or a wrapper or a stranger, which is not.

use std::collections::{HashMap, HashSet};

use contractmon_core::contract::{Clause, Contracts, Function, FunctionId, Variant};
use contractmon_elf::{
    Binary, Module, Symbol,
    clones::{self, base_symbol},
    runtime,
};
use wildmatch::WildMatch;

use super::{
    super::{Note, name_of},
    imports, packs,
};

/// A symbol that a name stands for.
#[derive(Clone, Copy)]
pub(super) struct Match<'a> {
    pub(super) module: usize,
    pub(super) symbol: &'a Symbol,
    /// The spelling that the name fits: the symbol's own, or that of which it is a variant.
    pub(super) named: &'a str,
}

/// The symbols of one name.
struct Matches<'a> {
    at_home: Vec<Match<'a>>,
    elsewhere: Vec<Match<'a>>,
}

/// For each of the contracts' names, the symbols to watch.
pub(super) fn find<'a>(
    contracts: &Contracts,
    modules: &'a [Module],
    notes: &mut Vec<Note>,
) -> Vec<Vec<Match<'a>>> {
    let used: HashSet<FunctionId> = contracts.calls().map(|call| call.function).collect();
    let (variants, packs) = (contracts.variants(), contracts.packs_of_functions());
    let has_shared_libc = modules.iter().any(|module| runtime::is_c_library(&module.binary));
    let symbols = contracts.functions.iter().enumerate().map(|(id, function)| {
        if !used.contains(&id) {
            return Vec::new();
        }
        // The C library's pack has hundreds of names, and other files can hold only namesakes.
        let is_libcs = has_shared_libc && packs[id].is_some() && function.libraries.is_empty();
        let mut all = symbols_for(function, modules, |file| !is_libcs || is_part_of_libc(file));
        for variant in variants.iter().filter(|variant| variant.function == id) {
            add_variant(variant, modules, &mut all, notes);
        }
        all
    });
    let mut symbols: Vec<Vec<Match>> = symbols.collect();
    packs::drop_namesakes(contracts, modules, &mut symbols);
    imports::drop_unused(contracts, modules, &mut symbols);
    let matches = contracts.functions.iter().zip(symbols);
    let matches: Vec<Matches> =
        matches.map(|(function, all)| sort_out(function, modules, all)).collect();

    let mut names_in: HashMap<usize, HashSet<&str>> = HashMap::new();
    for other in matches.iter().flat_map(|matches| &matches.elsewhere) {
        names_in.entry(other.module).or_default().insert(base_symbol(other.named));
    }
    let stateful = with_hidden_state(contracts);
    let watched = matches.iter().enumerate().map(|(id, Matches { at_home, elsewhere })| {
        let mut watched = at_home.clone();
        for other in elsewhere {
            let is_namesake = |home: &&Match| base_symbol(home.named) == base_symbol(other.named);
            let Some(home) = at_home.iter().find(is_namesake) else { continue };
            let names_in_common = names_in[&other.module].len();
            if !is_copy(modules, home, other, names_in_common) {
                continue;
            }
            if stateful.contains(&id) {
                let [own, copy] = [home, other].map(|it| modules[it.module].binary.file_name());
                notes.push(Note::Warning(format!(
                    "`{}` is watched in {own}, and its copy in {copy} is not: each has its own state, and the clause has no variable to tell them apart",
                    name_of(home.named)
                )));
            } else {
                watched.push(*other);
            }
        }
        watched
    });
    watched.collect()
}

pub(super) fn is_in_library(function: &Function, binary: &Binary) -> bool {
    let mut globs = function.libraries.iter().map(|glob| WildMatch::new(glob));
    globs.any(|glob| glob.matches(&binary.path) || binary.is_called(|name| glob.matches(name)))
}

pub(super) fn is_library_absent(function: &Function, modules: &[Module]) -> bool {
    !function.libraries.is_empty()
        && !modules.iter().any(|module| is_in_library(function, &module.binary))
}

/// Whether the name's home may be in `binary`. A pack's names are its library's own, so whatever
/// has one has had that library linked into it.
pub(super) fn may_be_home(function: &Function, binary: &Binary) -> bool {
    function.libraries.is_empty()
        || is_in_library(function, binary)
        || function.place.source.is_pack && !runtime::is_c_library(binary)
}

/// The C library's internals are not meant, unless a `library` line names it.
fn symbols_for<'a>(
    function: &Function,
    modules: &'a [Module],
    is_searched: impl Fn(&Binary) -> bool,
) -> Vec<Match<'a>> {
    let mut matches = Vec::new();
    let searched = modules.iter().enumerate().filter(|(_, own)| is_searched(&own.binary));
    for (module, Module { binary, .. }) in searched {
        let hides_internals = runtime::is_c_library(binary) && !is_in_library(function, binary);
        let is_match = |symbol: &&Symbol| {
            function.name.may_match_symbol(&symbol.name)
                && !clones::is_cold(&symbol.name)
                && (symbol.is_exported || !hides_internals)
                && binary.is_code(symbol.address)
                && function.name.matches(&name_of(&symbol.name))
        };
        let symbols = binary.functions().filter(is_match);
        matches.extend(symbols.map(|symbol| Match { module, symbol, named: &symbol.name }));
    }
    matches
}

/// A variant costs probes of its own, so it is watched only if something calls it.
fn add_variant<'a>(
    variant: &Variant,
    modules: &'a [Module],
    matches: &mut Vec<Match<'a>>,
    notes: &mut Vec<Note>,
) {
    let is_static = |module: usize| module == 0 && modules[0].binary.needed.is_empty();
    let is_own = |known: &Match| {
        known.module == 0
            && known.named == variant.named
            && !(is_static(0) && known.symbol.is_global)
    };
    if matches.iter().any(is_own) {
        return;
    }
    let mut binaries = modules.iter().map(|module| &module.binary);
    let importer = binaries.find(|binary| binary.imports.contains(variant.symbol));
    for (module, Module { binary, .. }) in modules.iter().enumerate() {
        if !(is_static(module) || importer.is_some() && runtime::is_c_library(binary)) {
            continue;
        }
        let is_variant = |symbol: &&Symbol| symbol.is_global && *symbol.name == *variant.symbol;
        for symbol in binary.functions().filter(is_variant) {
            if variant.agrees {
                matches.push(Match { module, symbol, named: variant.named });
            } else {
                notes
                    .push(Note::Warning(variant.complaint(importer.unwrap_or(binary).file_name())));
            }
        }
    }
}

/// As the loader sees it, the program's definition hides a library's, and an exported one hides
/// other libraries' private ones.
fn sort_out<'a>(function: &Function, modules: &[Module], all: Vec<Match<'a>>) -> Matches<'a> {
    let may_be_home = |found: &Match| may_be_home(function, &modules[found.module].binary);
    let candidates = || all.iter().filter(|found| may_be_home(found));
    let names = |test: fn(&Match) -> bool| -> HashSet<&str> {
        candidates().filter(|found| test(found)).map(|found| base_symbol(found.named)).collect()
    };
    let (in_program, exported) =
        (names(|found| found.module == 0), names(|found| found.symbol.is_exported));
    let exporters: HashSet<usize> =
        candidates().filter(|found| found.symbol.is_exported).map(|found| found.module).collect();
    let is_at_home = |found: &Match| {
        let name = base_symbol(found.named);
        let is_hidden = found.module != 0
            && (in_program.contains(name)
                || exported.contains(name) && !exporters.contains(&found.module));
        may_be_home(found) && !is_hidden
    };
    let (at_home, elsewhere) = all.iter().copied().partition(is_at_home);
    Matches { at_home, elsewhere }
}

/// Whether `other` is the function of `home`, linked in a second time. `names_in_common` counts the
/// contracts' names that its file has too.
fn is_copy(modules: &[Module], home: &Match, other: &Match, names_in_common: usize) -> bool {
    let binaries = [home, other].map(|found| &*modules[found.module].binary);
    let is_alike = names_in_common > 1
        || home.symbol.is_global && other.symbol.is_global
        || home.symbol.size > 0 && home.symbol.size == other.symbol.size;
    is_alike
        && !binaries.iter().any(|binary| is_part_of_libc(binary))
        && !binaries.iter().any(|binary| looks_up(binary, &home.symbol.name))
}

/// A process has one C library. What shares a name with a function of it, such as a program's own
/// `read` or `log`, is something else.
pub(super) fn is_part_of_libc(binary: &Binary) -> bool {
    const PARTS: [&str; 7] =
        ["libcrypt.", "libm.so", "libm-2.", "librt.", "libdl.", "libutil.", "libresolv."];
    runtime::is_c_library(binary) || PARTS.iter().any(|part| binary.file_name().starts_with(part))
}

/// A wrapper finds the real function by giving its own name to `dlsym`. Every call passes through
/// both, so watching one is enough.
fn looks_up(binary: &Binary, symbol: &str) -> bool {
    let has_name = |section: &std::ops::Range<u64>| {
        let bytes = binary.read(section.start, section.end - section.start);
        memchr::memmem::find(&bytes, format!("{symbol}\0").as_bytes()).is_some()
    };
    // `__func__` leaves the name there too, but then the file has no reason to export it.
    let is_exported = || binary.functions().any(|own| own.is_exported && *own.name == *symbol);
    ["dlsym", "dlvsym"].iter().any(|name| binary.imports.contains(*name))
        && is_exported()
        && binary.sections.get(".rodata").is_some_and(has_name)
}

/// The names of the clauses that have no variable, and so are about state that the library keeps
/// to itself, as `strtok` does. A clause is watched in a copy whole or not at all, so the names of
/// the clauses that overlap those count too.
fn with_hidden_state(contracts: &Contracts) -> HashSet<FunctionId> {
    let clauses = || contracts.clauses.iter().filter(|clause| clause.rule.can_be_violated());
    let names = |clause: &Clause| clause.calls().into_iter().map(|call| call.function).collect();
    let keyless = clauses().filter(|clause| !clause.binds_variables());
    let mut found: HashSet<FunctionId> = keyless.flat_map::<Vec<_>, _>(names).collect();
    loop {
        let before = found.len();
        for own in clauses().map(names) {
            if own.iter().any(|id| found.contains(id)) {
                found.extend(own);
            }
        }
        if found.len() == before {
            return found;
        }
    }
}
