//! Finds *opaque* code, whose synchronisation no probe can see, and the ways into it.
//!
//! Such code can order only the threads that run it. So where it is a library, its entry points
//! are probed, and predictions still stand between the threads that stay out.

use std::{collections::BTreeSet, ops::Range};

use contractmon_core::contract::{Contracts, FunctionId};
use contractmon_elf::{
    Binary, Module, Symbol, SymbolKind,
    arch::Operand,
    flow::Body,
    runtime,
    slide::{Rules, slide},
};

use super::{
    Code, Conditions, libcxx,
    primitives::{self, Found, Primitive},
};

/// With more ways in than this, the probes would take too long to go on and off.
const MAX_ENTRIES: usize = 4096;
/// The same, where each probe is slow to remove.
const MAX_SLOW_ENTRIES: usize = 64;

/// A library that synchronises with atomics and futexes of its own.
struct OwnLocks {
    file_prefix: &'static str,
    name: &'static str,
    /// A function that shows it when it is linked in.
    symbol_prefix: &'static str,
    /// Its headers hold some of that synchronisation, so the code that calls it is opaque too.
    has_inline_parts: bool,
}

const fn own_locks(
    file_prefix: &'static str,
    name: &'static str,
    symbol_prefix: &'static str,
    has_inline_parts: bool,
) -> OwnLocks {
    OwnLocks { file_prefix, name, symbol_prefix, has_inline_parts }
}

const OWN_LOCKS: &[OwnLocks] = &[
    own_locks("libgomp", "OpenMP", "GOMP_parallel", false),
    own_locks("libomp.so", "OpenMP", "__kmpc_fork_call", false),
    own_locks("libiomp5.so", "OpenMP", "__kmpc_fork_call", false),
    own_locks("libtbb.so", "TBB", "_ZN3tbb", true),
    own_locks("libabsl_synchronization", "Abseil", "AbslInternalPerThreadSemPost", true),
];

/// Through these, a thread starts in one library and goes on to run another's code.
const THREAD_WRAPPERS: [&str; 5] = [
    "_ZNSt6thread15_M_start_thread",
    "g_thread_new",
    "g_thread_try_new",
    "g_thread_pool_new",
    "g_task_run_in_thread",
];

/// The opaque code of a process that keeps prediction. Empty if there is none.
#[derive(Clone, Debug, Default)]
pub struct Opaque {
    /// All of it.
    pub code: Vec<Code>,
    /// What to call it: file names, joined by commas.
    pub names: String,
    /// The part of it that starts threads whose first function is in some other library.
    pub using_thread_wrappers: Vec<Code>,
    /// The clauses that have predictions to lose.
    pub clauses: Vec<PredictedClause>,
}

/// A `contract` or `serial` clause.
#[derive(Clone, Debug)]
pub struct PredictedClause {
    /// The clause's name.
    pub name: String,
    /// The functions that it names.
    pub functions: Vec<FunctionId>,
}

/// Opaque code, with the probes that tell which threads run it.
#[derive(Default)]
pub(super) struct Survey {
    pub(super) opaque: Opaque,
    pub(super) probes: Vec<Found>,
    /// Why some of the process's synchronisation cannot be seen.
    pub(super) reason: Option<String>,
    /// Any thread may be affected, so no prediction can be trusted.
    pub(super) is_everywhere: bool,
}

impl Survey {
    fn everywhere(reason: String) -> Self {
        Self { reason: Some(reason), is_everywhere: true, ..Self::default() }
    }

    pub(super) fn of(contracts: &Contracts, modules: &[Module], conditions: &Conditions) -> Self {
        if let Some(reason) = affecting_every_thread(modules, conditions) {
            return Self::everywhere(reason);
        }
        let mut survey = Self::default();
        let mut names = Vec::new();
        for (module, Module { binary, .. }) in modules.iter().enumerate() {
            let Some(reason) = why_opaque(binary, modules) else { continue };
            let part = if module == 0 { rust_in_c(binary) } else { Some(library(binary, modules)) };
            let Some(Part { code, entries }) = part else { return Self::everywhere(reason) };
            let limit = if conditions.has_slow_removal() { MAX_SLOW_ENTRIES } else { MAX_ENTRIES };
            if survey.probes.len() + entries.len() > limit {
                return Self::everywhere(format!("{reason}, and has too many ways in to probe"));
            }
            if let Some(address) = entries.iter().find(|&&entry| !can_probe(binary, entry)) {
                let place = binary.locate_by_symbol(*address);
                return Self::everywhere(format!("{reason}, and {place} cannot be probed"));
            }
            let uses_thread_wrappers = binary
                .imports
                .iter()
                .any(|name| THREAD_WRAPPERS.iter().any(|wrapper| name.starts_with(wrapper)));
            survey.probes.extend(entries.into_iter().map(|address| Found {
                module,
                address,
                primitive: Primitive::EnterOpaque { uses_thread_wrappers },
                name: "an entry point",
            }));
            let code = code.into_iter().map(|range| Code { module, range });
            if uses_thread_wrappers {
                survey.opaque.using_thread_wrappers.extend(code.clone());
            }
            survey.opaque.code.extend(code);
            survey.reason.get_or_insert(reason);
            let name = binary.file_name();
            names.push(if module == 0 { format!("the Rust code in {name}") } else { name.into() });
        }
        if !names.is_empty() {
            survey.opaque.names = names.join(", ");
            survey.opaque.clauses = predicted_clauses(contracts);
            survey.probes.extend(thread_creation(modules));
        }
        survey
    }
}

fn affecting_every_thread(modules: &[Module], conditions: &Conditions) -> Option<String> {
    let program = &modules.first()?.binary;
    if let Some(runtime) = runtime::jit_runtime(modules) {
        return Some(format!("the process has {runtime}, whose locks are invisible"));
    }
    if conditions.has_generated_code && !runtime::generates_only_leaf_code(modules) {
        return Some("the process runs JIT-compiled code, whose locks are invisible".to_owned());
    }
    let has_threads = modules.iter().any(|module| {
        module.binary.functions().any(|symbol| symbol.name.ends_with("pthread_create"))
    });
    (!has_threads).then(|| format!("{} has no symbols for its thread library", program.file_name()))
}

fn why_opaque(binary: &Binary, modules: &[Module]) -> Option<String> {
    let name = binary.file_name();
    if runtime::is_c_library(binary) || name.starts_with("libstdc++") {
        return None;
    }
    let has_locks = |locks: &&OwnLocks| {
        let is_library = |binary: &Binary| binary.file_name().starts_with(locks.file_prefix);
        let calls_it = || {
            let libraries = modules.iter().filter(|module| is_library(&module.binary));
            let mut symbols = libraries.flat_map(|module| module.binary.functions());
            symbols.any(|symbol| symbol.is_exported && binary.imports.contains(&symbol.name))
        };
        is_library(binary)
            || binary.functions().any(|symbol| symbol.name.starts_with(locks.symbol_prefix))
            || locks.has_inline_parts && calls_it()
    };
    let what = if let Some(locks) = OWN_LOCKS.iter().find(has_locks) {
        &format!("uses {}, whose locks are invisible", locks.name)
    } else if primitives::uses_atomic_waits(binary) || libcxx::uses_atomic_waits(binary) {
        "uses C++20 latches, barriers, semaphores or atomic waits, which are inlined and invisible"
    } else if primitives::hides_futures(binary) {
        "uses std::future, and has no symbols for it"
    } else if libcxx::is_linked_in_stripped(binary) {
        "has libc++ linked in, and no symbols for it"
    } else if runtime::is_rust(binary) {
        "is Rust code, whose locks are inlined and invisible"
    } else {
        return None;
    };
    Some(format!("{name} {what}"))
}

/// The opaque code of one binary, and the functions by which other code enters it.
struct Part {
    code: Vec<Range<u64>>,
    entries: BTreeSet<u64>,
}

fn library(binary: &Binary, modules: &[Module]) -> Part {
    let others = || modules.iter().map(|module| &*module.binary);
    let looks_up = others().any(|other| {
        !runtime::is_c_library(other)
            && ["dlsym", "dlvsym"].iter().any(|name| other.imports.contains(*name))
            // Rust's standard library looks up optional functions of the C library, and loads none.
            && (runtime::loads_code(other) || !runtime::is_rust(other))
    });
    let is_reachable = |symbol: &&Symbol| {
        symbol.is_exported
            && (looks_up || others().any(|other| other.imports.contains(&symbol.name)))
    };
    let mut entries = BTreeSet::new();
    for symbol in binary.symbols.iter().filter(is_reachable) {
        if symbol.kind == SymbolKind::Data {
            entries.extend(table_at(binary, symbol.address, symbol.size));
        } else if binary.is_code(symbol.address) {
            entries.extend((symbol.kind == SymbolKind::Function).then_some(symbol.address));
            entries.extend(handed_out(binary, symbol.address));
        }
    }
    // A program that is not position-independent has its own copy of a table that it imports.
    let is_copied = |symbol: &&Symbol| {
        symbol.kind == SymbolKind::Data
            && symbol.is_exported
            && modules[0].binary.slots.values().any(|name| *name == symbol.name)
    };
    for symbol in binary.symbols.iter().filter(is_copied) {
        entries.extend(table_at(binary, symbol.address, symbol.size));
    }
    let code = binary.segments.iter().filter(|segment| segment.is_executable);
    let code = code.map(|segment| segment.address..segment.address + segment.file_size);
    Part { code: code.collect(), entries }
}

/// How much of a table is searched for functions, and how much if its size is unknown.
const MAX_TABLE_BYTES: u64 = 4096;
const UNSIZED_TABLE_BYTES: u64 = 128;

fn starts_function(binary: &Binary, address: u64) -> bool {
    binary.is_code(address)
        && binary.function_range(address).is_some_and(|own| own.start == address)
}

/// The functions that a table points to. Those that cannot be probed may never be called from
/// outside, so they are left out.
fn table_at(binary: &Binary, address: u64, bytes: u64) -> impl Iterator<Item = u64> {
    let slots = (address..address.saturating_add(bytes.min(MAX_TABLE_BYTES))).step_by(8);
    slots
        .filter_map(|slot| binary.pointers.get(&slot).copied())
        .filter(|&start| starts_function(binary, start) && can_probe(binary, start))
}

/// The functions that an entry point may give its caller: by address, or in a table.
fn handed_out(binary: &Binary, entry: u64) -> Vec<u64> {
    let mut functions = Vec::new();
    for instruction in Body::at(binary, entry).iter().flat_map(Body::outlines) {
        let Operand::Address(address) = instruction.operand else { continue };
        if starts_function(binary, address) {
            functions.extend(can_probe(binary, address).then_some(address));
        } else {
            functions.extend(table_at(binary, address, UNSIZED_TABLE_BYTES));
        }
    }
    functions
}

fn has_rust_name(symbol: &Symbol) -> bool {
    // The older mangling is C++'s, with a hash of 16 digits for a last component.
    let has_hash = || {
        let hash = symbol.name.rsplit_once("17h").map(|(_, hash)| hash.as_bytes());
        hash.is_some_and(|hash| {
            hash.get(16) == Some(&b'E') && hash[..16].iter().all(u8::is_ascii_hexdigit)
        })
    };
    symbol.name.starts_with("_R") || symbol.name.starts_with("_ZN") && has_hash()
}

/// The Rust part of a C or C++ program that has a Rust library linked in. Only debug information
/// tells a C function from a Rust one with a C name, so whatever has none counts as Rust.
fn rust_in_c(program: &Binary) -> Option<Part> {
    let is_c = |symbol: &Symbol| {
        program.locate(symbol.address).file.is_some_and(|file| !file.ends_with(".rs"))
    };
    let main = program.functions().find(|symbol| &*symbol.name == "main")?;
    let has_other_reason = primitives::uses_atomic_waits(program)
        || libcxx::uses_atomic_waits(program)
        || primitives::hides_futures(program)
        || OWN_LOCKS.iter().any(|locks| {
            program.functions().any(|symbol| symbol.name.starts_with(locks.symbol_prefix))
                || locks.has_inline_parts
                    && program.needed.iter().any(|name| name.starts_with(locks.file_prefix))
        });
    if has_other_reason || !program.has_interpreter || !runtime::is_rust(program) || !is_c(main) {
        return None;
    }
    let mut part = Part { code: Vec::new(), entries: BTreeSet::new() };
    for symbol in program.functions().filter(|symbol| symbol.size > 0) {
        // Names with an underscore first are the compiler's and the C library's.
        let is_entry = symbol.is_global && !symbol.name.starts_with('_') && !is_c(symbol);
        if is_entry {
            part.entries.insert(symbol.address);
            part.entries.extend(handed_out(program, symbol.address));
        }
        if is_entry || has_rust_name(symbol) {
            part.code.push(symbol.address..symbol.address.saturating_add(symbol.size));
        }
    }
    Some(part)
}

fn can_probe(binary: &Binary, address: u64) -> bool {
    Body::at(binary, address).is_some_and(|body| slide(&body, address, Rules::default()).is_some())
}

fn thread_creation(modules: &[Module]) -> Option<Found> {
    const NAME: &str = "pthread_create";
    let mut homes =
        modules.iter().enumerate().filter(|(_, own)| runtime::is_c_library(&own.binary));
    homes.find_map(|(module, own)| {
        let address = own.binary.functions().find(|symbol| &*symbol.name == NAME)?.address;
        Some(Found { module, address, primitive: Primitive::Spawn, name: NAME })
    })
}

fn predicted_clauses(contracts: &Contracts) -> Vec<PredictedClause> {
    let clauses = contracts.clauses.iter();
    clauses
        .filter(|clause| clause.rule.can_be_violated() && !clause.rule.needs_locks())
        .map(|clause| PredictedClause {
            name: clause.name.clone(),
            functions: clause.calls().iter().map(|call| call.function).collect(),
        })
        .collect()
}
