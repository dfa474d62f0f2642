//! What the functions of the C and C++ runtimes do, by symbol.

use contractmon_elf::threading::{
    self, Blocking, LockKind, Operation,
    libcxx::{self, MutexClass},
};

use crate::role::{Role, TaskLayout};

/// The offset of `_M_run`, the third virtual method of what libstdc++ gives a new thread.
const RUN_METHOD: i32 = 16;

/// For `std::async`, libc++ gives the thread a tuple: a pointer to a method, and then its object.
pub(super) const ASYNC_TASK: TaskLayout = TaskLayout { object: 24, method: 24 };

/// The role of the function that bears `symbol`.
pub(super) fn of(symbol: &str, is_import: bool) -> Role {
    if let Some(operation) = libcxx::operation(symbol) {
        return in_libcxx(operation);
    }
    if let Some(function) = threading::function(symbol) {
        return in_threading(function.operation);
    }
    // A static glibc has its functions under these prefixes too.
    match symbol.trim_start_matches("___").trim_start_matches("__") {
        "malloc" | "calloc" | "aligned_alloc" | "memalign" | "mmap" | "mmap64" | "g_malloc"
        | "g_malloc0" | "rust_alloc" => Role::Allocates,
        "opendir" | "fdopendir" | "fdopen" | "popen" | "tmpfile" | "tmpfile64" => Role::Allocates,
        "fork" | "vfork" | "_Fork" => Role::Forks,
        "posix_memalign" => Role::Constructs,
        name if name.starts_with("sqlite3_prepare") => Role::ConstructsChild,
        "tls_get_addr" | "pthread_getspecific" | "tss_get" => Role::FindsThreadLocal,
        "libc_start_main" => Role::StartsMain,
        "abort"
        | "exit"
        | "_exit"
        | "_Exit"
        | "quick_exit"
        | "pthread_exit"
        | "thrd_exit"
        | "assert_fail"
        | "assert_perror_fail"
        | "stack_chk_fail"
        | "chk_fail"
        | "fortify_fail"
        | "err"
        | "errx"
        | "verr"
        | "verrx"
        | "longjmp"
        | "_longjmp"
        | "siglongjmp"
        | "longjmp_chk"
        | "cxa_throw"
        | "cxa_rethrow"
        | "cxa_bad_cast"
        | "cxa_bad_typeid"
        | "cxa_throw_bad_array_new_length"
        | "_Unwind_Resume"
        | "_ZSt9terminatev"
        | "g_assertion_message_expr" => Role::NeverReturns,
        name if name.starts_with("_ZSt") && name.contains("__throw_") => Role::NeverReturns,
        // Placement `new` only returns the address that it is given.
        "_ZnwmPv" | "_ZnamPv" => Role::Plain,
        name if name.starts_with("_Znwm") || name.starts_with("_Znam") => Role::Allocates,
        name if name.starts_with(threading::STARTS_STD_THREAD) => {
            Role::SpawnsMethod { pointer: 1, method: RUN_METHOD }
        }
        name if is_import && sounds_like_constructor(name) => Role::Constructs,
        _ => Role::Plain,
    }
}

fn in_threading(operation: Operation) -> Role {
    match operation {
        Operation::Lock { kind, shared, blocking } => {
            let success = blocking.may_fail().then_some(0);
            match kind {
                LockKind::Library => Role::LocksLibrary { success },
                _ => Role::Locks { shared, success },
            }
        }
        Operation::Unlock => Role::Unlocks,
        Operation::ConditionWait => Role::Waits { lock: 1 },
        Operation::ConditionWaitOnUniqueLock => Role::WaitsOnGuard { guard: 1 },
        Operation::SemaphorePost => Role::Handshake { signals: true, waits: false },
        Operation::SemaphoreWait(Blocking::Forever | Blocking::Timed) => {
            Role::Handshake { signals: false, waits: true }
        }
        Operation::Barrier => Role::Handshake { signals: true, waits: true },
        Operation::Once { function, argument } => Role::RunsOnce { function, argument },
        Operation::Spawn { entry, argument } => Role::Spawns { entry, argument },
        Operation::Join(Blocking::Forever) => Role::Joins,
        // Order that depends on a result, or on a flag that is checked inline, is not followed.
        Operation::SemaphoreWait(_)
        | Operation::Join(_)
        | Operation::ConditionSignal
        | Operation::PublishStatic => Role::Plain,
    }
}

fn in_libcxx(operation: libcxx::Operation) -> Role {
    use libcxx::Operation;
    match operation {
        Operation::Lock { shared, blocking, .. } => {
            Role::Locks { shared, success: blocking.may_fail().then_some(1) }
        }
        Operation::Unlock { class: MutexClass::Plain, .. } => Role::UnlocksPart,
        Operation::Unlock { class: MutexClass::Recursive, .. } => Role::Unlocks,
        Operation::Unlock { class: MutexClass::Layered { .. }, .. } => Role::UnlocksComposite,
        Operation::ConditionWait { .. } => Role::WaitsOnGuard { guard: 1 },
        Operation::Once => Role::RunsOnce { function: 2, argument: Some(1) },
        Operation::Spawn => Role::Spawns { entry: 1, argument: 2 },
        Operation::Join => Role::Joins,
        Operation::JoinAsync => Role::JoinsTask,
        Operation::ReleaseAsync => Role::ReleasesTask,
        // Its destructor can release any future's state, which would pass for a join.
        Operation::ThreadBookkeeping => Role::Opaque,
        Operation::Throw => Role::NeverReturns,
    }
}

/// What users call the thread that starts in `symbol`, if that is a wrapper of the C++ library.
pub(super) fn thread_name(symbol: &str) -> Option<&'static str> {
    if symbol.contains("6_M_runE") || symbol.contains("14__thread_proxy") {
        Some("std::thread")
    } else {
        (symbol.contains("19__async_assoc_state") && symbol.contains("9__executeE"))
            .then_some("std::async")
    }
}

fn sounds_like_constructor(symbol: &str) -> bool {
    const VERBS: [&str; 8] =
        ["new", "create", "open", "fopen", "fopen64", "alloc", "strdup", "prepare"];
    symbol.split('_').any(|word| VERBS.contains(&word))
}

/// The loader, streams, message catalogues and name services of a linked-in C library. Nearly any
/// call of the C library has a path to them, and the files that they read are their own.
pub(super) fn is_libc_machinery(symbol: &str) -> bool {
    ["_dl_", "_nl_", "__libc_dl", "__gconv_", "__nss_", "__dcigettext", "_IO_"]
        .iter()
        .any(|start| symbol.starts_with(start))
}

/// Calls that take a pointer and are no operation of a shared object's interface.
pub(super) fn is_plumbing(name: &str) -> bool {
    const PREFIXES: [&str; 12] = [
        "__",
        "pthread_",
        "mtx_",
        "cnd_",
        "sem_",
        "operator ",
        "std::move",
        "std::forward",
        "std::_",
        "std::mutex",
        "std::unique_lock",
        "std::lock_guard",
    ];
    const NAMES: [&str; 24] = [
        "free",
        "realloc",
        "g_free",
        "printf",
        "fprintf",
        "sprintf",
        "snprintf",
        "puts",
        "fputs",
        "fflush",
        "perror",
        "memcpy",
        "memmove",
        "memset",
        "memcmp",
        "memchr",
        "strlen",
        "strcmp",
        "strncmp",
        "strcpy",
        "strncpy",
        "strchr",
        "strcasecmp",
        "strdup",
    ];
    let mut path = name.rsplit("::");
    let (method, class) = (path.next().unwrap_or_default(), path.next());
    let is_lifetime = method.starts_with('~') || class == Some(method);
    is_lifetime || NAMES.contains(&name) || PREFIXES.iter().any(|prefix| name.starts_with(prefix))
}
