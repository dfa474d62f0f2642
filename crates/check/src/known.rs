//! What the analysis knows of the C and C++ runtimes, by symbol.

pub(crate) mod callbacks;
pub(crate) mod libcxx;

/// What a call does, whatever its body says. Numbers are argument positions.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Role {
    #[default]
    Plain,
    /// It does nothing that matters, and its body would only mislead.
    Opaque,
    NeverReturns,
    Allocates,
    /// Another file's constructor, going by its name. It may give the object through a pointer.
    Constructs,
    /// Likewise, and the object starts with a pointer to the first argument.
    ConstructsChild,
    FindsThreadLocal,
    StartsMain,
    Spawns {
        entry: usize,
        argument: usize,
    },
    /// The second argument points to a pointer to an object whose third virtual method is run.
    SpawnsStdThread,
    Joins,
    /// Waits for a thread of `std::async`.
    JoinsAsync,
    /// Likewise, when the last reference to its shared state goes.
    ReleasesAsync,
    /// Calls a function, unless some thread has done so for the flag in the first argument.
    RunsOnce {
        function: usize,
        argument: Option<usize>,
    },
    Locks {
        shared: bool,
        /// If it can fail, what it returns when it has the lock.
        success: Option<i32>,
    },
    /// Takes a lock that the library's own functions take too.
    LocksLibrary,
    Unlocks,
    /// Unlocks a mutex of libc++ that starts with a `std::mutex`.
    UnlocksComposite,
    /// Unlocks a `std::mutex` of libc++, which may be the start of such a one.
    UnlocksPart,
    /// On the semaphore or barrier that is its first argument.
    Handshake {
        signals: bool,
        waits: bool,
    },
    /// Lets go of a lock, and takes it again before it returns.
    Waits {
        lock: usize,
    },
    /// Likewise, for the lock in the `std::unique_lock` that the second argument points to.
    WaitsOnUniqueLock,
}

pub(crate) fn role(symbol: &str, is_import: bool) -> Role {
    if let Some(role) = libcxx::role(symbol) {
        return role;
    }
    // A static glibc has its functions under these prefixes too.
    match symbol.trim_start_matches("___").trim_start_matches("__") {
        "pthread_mutex_lock" | "pthread_spin_lock" | "pthread_rwlock_wrlock" | "mtx_lock" => {
            Role::Locks { shared: false, success: None }
        }
        "pthread_mutex_trylock"
        | "pthread_mutex_timedlock"
        | "pthread_mutex_clocklock"
        | "pthread_spin_trylock"
        | "pthread_rwlock_trywrlock"
        | "pthread_rwlock_timedwrlock"
        | "pthread_rwlock_clockwrlock"
        | "mtx_trylock"
        | "mtx_timedlock" => Role::Locks { shared: false, success: Some(0) },
        "pthread_rwlock_rdlock" => Role::Locks { shared: true, success: None },
        "pthread_rwlock_tryrdlock"
        | "pthread_rwlock_timedrdlock"
        | "pthread_rwlock_clockrdlock" => Role::Locks { shared: true, success: Some(0) },
        "flockfile" | "sqlite3_mutex_enter" => Role::LocksLibrary,
        "pthread_mutex_unlock"
        | "pthread_spin_unlock"
        | "pthread_rwlock_unlock"
        | "mtx_unlock"
        | "funlockfile"
        | "sqlite3_mutex_leave" => Role::Unlocks,
        "pthread_cond_wait"
        | "pthread_cond_timedwait"
        | "pthread_cond_clockwait"
        | "cnd_wait"
        | "cnd_timedwait"
        | "g_cond_wait"
        | "g_cond_wait_until" => Role::Waits { lock: 1 },
        "_ZNSt18condition_variable4waitERSt11unique_lockISt5mutexE" => Role::WaitsOnUniqueLock,
        "sem_post" => Role::Handshake { signals: true, waits: false },
        "sem_wait" | "sem_timedwait" | "sem_clockwait" => {
            Role::Handshake { signals: false, waits: true }
        }
        "pthread_barrier_wait" => Role::Handshake { signals: true, waits: true },
        "pthread_create" => Role::Spawns { entry: 2, argument: 3 },
        "thrd_create" | "g_thread_new" | "g_thread_try_new" => {
            Role::Spawns { entry: 1, argument: 2 }
        }
        "pthread_once" | "call_once" => Role::RunsOnce { function: 1, argument: None },
        "pthread_join" | "thrd_join" | "g_thread_join" | "_ZNSt6thread4joinEv" => Role::Joins,
        "malloc" | "calloc" | "aligned_alloc" | "memalign" | "mmap" | "mmap64" | "g_malloc"
        | "g_malloc0" | "rust_alloc" => Role::Allocates,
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
        name if name.starts_with("_Znwm") || name.starts_with("_Znam") => Role::Allocates,
        name if name.starts_with("_ZNSt6thread15_M_start_threadESt10unique_ptr") => {
            Role::SpawnsStdThread
        }
        name if is_import && sounds_like_constructor(name) => Role::Constructs,
        _ => Role::Plain,
    }
}

fn sounds_like_constructor(symbol: &str) -> bool {
    const VERBS: [&str; 8] =
        ["new", "create", "open", "fopen", "fopen64", "alloc", "strdup", "prepare"];
    symbol.split('_').any(|word| VERBS.contains(&word))
}

/// The loader, streams, message catalogues and name services of a linked-in C library. Nearly any
/// call of the C library has a path to them, and the files that they read are their own.
pub(crate) fn is_libc_machinery(symbol: &str) -> bool {
    ["_dl_", "_nl_", "__libc_dl", "__gconv_", "__nss_", "__dcigettext", "_IO_"]
        .iter()
        .any(|start| symbol.starts_with(start))
}

/// Calls that take a pointer and are no operation of a shared object's interface.
pub(crate) fn is_plumbing(name: &str) -> bool {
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
