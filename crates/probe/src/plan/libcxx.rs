//! The synchronisation of LLVM's C++ library, where it is more than a wrapper of the C library's.
//!
//! Its plain mutexes, condition variables and futures need nothing here.

use contractmon_elf::{
    Binary, Module,
    arch::{Flow, Operand},
    clones,
    flow::Body,
    threading::{
        Blocking,
        libcxx::{self, MutexClass, NAMESPACES, Operation, member},
    },
};

use super::primitives::{Found, Layered, Primitive};

const TIMED_WAIT: &str = "18condition_variable15__do_timed_waitE";
/// Parts of the names that latches, barriers, semaphores and atomic waits call when they must block.
const ATOMIC_WAITS: [&str; 5] =
    ["atomic_notify_", "atomic_wait", "atomic_monitor", "barrier_algorithm_base", "semaphore_base"];

fn is_library(binary: &Binary) -> bool {
    binary.is_called(|name| name.starts_with("libc++.so"))
}

/// The library's functions that a binary imports, or has linked in.
fn members_used(binary: &Binary) -> impl Iterator<Item = &str> {
    let own = binary.functions().filter(|_| !is_library(binary)).map(|symbol| &*symbol.name);
    binary.imports.iter().map(|name| &**name).chain(own).filter_map(member)
}

/// The probe for one of the library's functions, if it needs one.
fn primitive_of(symbol: &str) -> Option<Primitive> {
    Some(match libcxx::operation(symbol).filter(|_| !clones::is_cold(symbol))? {
        Operation::Once => Primitive::InlineOnce,
        // A compiler's copy of a method may take other arguments.
        _ if clones::base_symbol(symbol) != symbol => return None,
        Operation::Lock { class: MutexClass::Layered { .. }, shared, blocking }
            if blocking != Blocking::Timed =>
        {
            Primitive::Layered(Layered::Lock { shared, may_fail: blocking.may_fail() })
        }
        Operation::Unlock { class: MutexClass::Layered { is_recursive }, shared } => {
            Primitive::Layered(Layered::Unlock { shared, is_recursive })
        }
        _ => return None,
    })
}

/// The library's primitives that the process uses or, without `only_imported`, may come to use.
pub(super) fn find(modules: &[Module], only_imported: bool) -> Vec<Found> {
    let is_imported =
        |name: &str| modules.iter().any(|module| module.binary.imports.contains(name));
    let mut found: Vec<Found> = Vec::new();
    for (module, Module { binary, .. }) in modules.iter().enumerate() {
        for symbol in binary.functions() {
            let Some(primitive) = primitive_of(&symbol.name) else { continue };
            // The linker may have merged several names into one function.
            let is_repeat = found
                .last()
                .is_some_and(|last| (last.module, last.address) == (module, symbol.address));
            if is_repeat || only_imported && is_library(binary) && !is_imported(&symbol.name) {
                continue;
            }
            let name = match primitive {
                Primitive::InlineOnce => "std::call_once",
                _ => "a shared or timed mutex of libc++",
            };
            found.push(Found { module, address: symbol.address, primitive, name });
        }
    }
    found
}

/// Where `__call_once` goes on once the initialiser has returned, and before it sets the flag.
pub(super) fn after_initialiser(body: &Body) -> Vec<u64> {
    let calls = body.outlines().filter(|own| own.flow == Flow::Call);
    calls.filter(|call| call.operand == Operand::None).map(|call| call.next).collect()
}

/// Whether the binary may call `try_lock_for` or the like, which take a layered lock inline.
pub(super) fn may_lock_inline(binary: &Binary) -> bool {
    // A wait by the steady clock goes straight to the C library, where that has one.
    let has_timed_wait = || {
        binary.imports.contains("pthread_cond_clockwait")
            || members_used(binary).any(|member| member.starts_with(TIMED_WAIT))
    };
    !is_library(binary)
        && members_used(binary).any(|member| member.contains("timed_mutex"))
        && has_timed_wait()
}

pub(super) fn uses_atomic_waits(binary: &Binary) -> bool {
    members_used(binary).any(|member| ATOMIC_WAITS.iter().any(|part| member.contains(part)))
}

/// Whether the library is linked into the binary with no symbols to find its primitives by.
pub(super) fn is_linked_in_stripped(binary: &Binary) -> bool {
    let may_hold_it = binary.sections.contains_key(".gcc_except_table")
        && !binary.needed.iter().any(|name| name.starts_with("libc++.so"))
        && !binary.functions().any(|symbol| {
            member(&symbol.name).is_some_and(|member| member.starts_with("12system_error"))
        });
    // Whatever in the library synchronises can throw this type, whose name stays in the file.
    let has_type_name = |section: &std::ops::Range<u64>| {
        let bytes = binary.read(section.start, section.end - section.start);
        memchr::memmem::find_iter(&bytes, "12system_errorE").any(|end| {
            NAMESPACES.iter().any(|namespace| bytes[..end].ends_with(namespace.as_bytes()))
        })
    };
    may_hold_it && binary.sections.get(".rodata").is_some_and(has_type_name)
}
