//! The lock, wait and thread functions of the C and C++ runtimes, and what each one does.
//!
//! The live planner and the static check both read this one table, and each decides what to make of
//! an [`Operation`]. LLVM's C++ library has mangled names in several namespaces, so its functions
//! are in [`libcxx`].

pub mod libcxx;

use std::sync::LazyLock;

use rustc_hash::FxHashMap;

use self::{
    Blocking::{Forever, Never, Timed},
    LockKind::{Library, Mutex, ReadWrite, Spin},
    Operation::*,
};

/// How long a function waits for what it asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blocking {
    /// Until it has it.
    Forever,
    /// Until a deadline.
    Timed,
    /// Not at all.
    Never,
}

impl Blocking {
    /// Whether it can return empty-handed. In C, the result is then not 0.
    pub fn may_fail(self) -> bool {
        self != Forever
    }
}

/// The sort of lock that a function works on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LockKind {
    /// A mutex, whose waiters sleep.
    Mutex,
    /// A lock that readers can share.
    ReadWrite,
    /// A lock whose waiters spin.
    Spin,
    /// A lock that the library's own functions take too, such as a stream's.
    Library,
}

/// What a function does, to the object that is its first argument. Positions count from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Takes a lock.
    Lock {
        /// The sort of lock.
        kind: LockKind,
        /// It is taken for reading.
        shared: bool,
        /// How long it waits for the lock.
        blocking: Blocking,
    },
    /// Releases a lock.
    Unlock,
    /// Waits on a condition. The second argument is the mutex, which is released meanwhile.
    ConditionWait,
    /// Likewise, but the second argument points to a `std::unique_lock` that holds the mutex.
    ConditionWaitOnUniqueLock,
    /// Wakes the waiters of a condition.
    ConditionSignal,
    /// Raises a semaphore.
    SemaphorePost,
    /// Lowers a semaphore.
    SemaphoreWait(Blocking),
    /// Waits for the other threads at a barrier.
    Barrier,
    /// Calls a function, unless some thread has already done so for this flag.
    Once {
        /// The position of the function.
        function: usize,
        /// The position of what the function is given, if anything.
        argument: Option<usize>,
    },
    /// Ends the initialisation of a C++ static, for which other threads check inline.
    PublishStatic,
    /// Starts a thread.
    Spawn {
        /// The position of the function that the thread starts in.
        entry: usize,
        /// The position of what that function is given.
        argument: usize,
    },
    /// Waits for a thread to end.
    Join(Blocking),
}

/// Where a function's work is done.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Implementation {
    /// In its own code, in glibc or musl, or in the C++ support library.
    Own,
    /// In one of these functions of the table, depending on the C library.
    Calls(&'static [&'static str]),
    /// In a library above the C library, such as GLib, by that library's own means.
    OtherLibrary,
}

/// One row of [`FUNCTIONS`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Function {
    /// Its symbol, as a program imports it.
    pub name: &'static str,
    /// What it does.
    pub operation: Operation,
    /// Where it does it.
    pub implementation: Implementation,
}

const fn own(name: &'static str, operation: Operation) -> Function {
    Function { name, operation, implementation: Implementation::Own }
}

const fn wrapper(
    name: &'static str,
    operation: Operation,
    inner: &'static [&'static str],
) -> Function {
    Function { name, operation, implementation: Implementation::Calls(inner) }
}

const fn other(name: &'static str, operation: Operation) -> Function {
    Function { name, operation, implementation: Implementation::OtherLibrary }
}

const fn exclusive(kind: LockKind, blocking: Blocking) -> Operation {
    Lock { kind, shared: false, blocking }
}

const fn shared(blocking: Blocking) -> Operation {
    Lock { kind: ReadWrite, shared: true, blocking }
}

const ONCE: Operation = Once { function: 1, argument: None };

/// Every function that is known by its whole name.
pub const FUNCTIONS: &[Function] = &[
    own("pthread_mutex_lock", exclusive(Mutex, Forever)),
    own("pthread_mutex_trylock", exclusive(Mutex, Never)),
    own("pthread_mutex_timedlock", exclusive(Mutex, Timed)),
    own("pthread_mutex_clocklock", exclusive(Mutex, Timed)),
    own("pthread_mutex_unlock", Unlock),
    own("pthread_rwlock_wrlock", exclusive(ReadWrite, Forever)),
    own("pthread_rwlock_trywrlock", exclusive(ReadWrite, Never)),
    own("pthread_rwlock_timedwrlock", exclusive(ReadWrite, Timed)),
    own("pthread_rwlock_clockwrlock", exclusive(ReadWrite, Timed)),
    own("pthread_rwlock_rdlock", shared(Forever)),
    own("pthread_rwlock_tryrdlock", shared(Never)),
    own("pthread_rwlock_timedrdlock", shared(Timed)),
    own("pthread_rwlock_clockrdlock", shared(Timed)),
    own("pthread_rwlock_unlock", Unlock),
    own("pthread_spin_lock", exclusive(Spin, Forever)),
    own("pthread_spin_trylock", exclusive(Spin, Never)),
    own("pthread_spin_unlock", Unlock),
    own("pthread_cond_wait", ConditionWait),
    own("pthread_cond_timedwait", ConditionWait),
    own("pthread_cond_clockwait", ConditionWait),
    own("pthread_cond_signal", ConditionSignal),
    own("pthread_cond_broadcast", ConditionSignal),
    own("pthread_barrier_wait", Barrier),
    own("pthread_once", ONCE),
    own("pthread_create", Spawn { entry: 2, argument: 3 }),
    own("pthread_join", Join(Forever)),
    own("pthread_tryjoin_np", Join(Never)),
    own("pthread_timedjoin_np", Join(Timed)),
    own("pthread_clockjoin_np", Join(Timed)),
    own("sem_post", SemaphorePost),
    own("sem_wait", SemaphoreWait(Forever)),
    own("sem_trywait", SemaphoreWait(Never)),
    own("sem_timedwait", SemaphoreWait(Timed)),
    own("sem_clockwait", SemaphoreWait(Timed)),
    own("flockfile", exclusive(Library, Forever)),
    own("ftrylockfile", exclusive(Library, Never)),
    own("funlockfile", Unlock),
    // C11.
    own("mtx_lock", exclusive(Mutex, Forever)),
    own("mtx_trylock", exclusive(Mutex, Never)),
    own("mtx_timedlock", exclusive(Mutex, Timed)),
    wrapper("mtx_unlock", Unlock, &["pthread_mutex_unlock"]),
    wrapper("cnd_wait", ConditionWait, &["pthread_cond_wait", "pthread_cond_timedwait"]),
    wrapper("cnd_timedwait", ConditionWait, &["pthread_cond_timedwait"]),
    own("cnd_signal", ConditionSignal),
    own("cnd_broadcast", ConditionSignal),
    wrapper("call_once", ONCE, &["pthread_once"]),
    own("thrd_create", Spawn { entry: 1, argument: 2 }),
    own("thrd_join", Join(Forever)),
    // The C++ ABI, and libstdc++.
    own("__cxa_guard_release", PublishStatic),
    other("_ZNSt18condition_variable4waitERSt11unique_lockISt5mutexE", ConditionWaitOnUniqueLock),
    other("_ZNSt6thread4joinEv", Join(Forever)),
    // GLib and SQLite.
    other("g_cond_wait", ConditionWait),
    other("g_cond_wait_until", ConditionWait),
    other("g_thread_new", Spawn { entry: 1, argument: 2 }),
    other("g_thread_try_new", Spawn { entry: 1, argument: 2 }),
    other("g_thread_join", Join(Forever)),
    other("sqlite3_mutex_enter", exclusive(Library, Forever)),
    other("sqlite3_mutex_leave", Unlock),
];

/// The start of libstdc++'s `std::thread::_M_start_thread`. Its second argument points to a pointer
/// to an object whose third virtual method the new thread runs.
pub const STARTS_STD_THREAD: &str = "_ZNSt6thread15_M_start_threadESt10unique_ptr";

/// The start of libstdc++'s `std::__future_base::_State_baseV2::_M_do_set`, which gives a future
/// its result. A packaged task runs inside it.
pub const SETS_FUTURE: &str = "_ZNSt13__future_base13_State_baseV29_M_do_setE";

/// The function that `symbol` names. Leading underscores are ignored, because a static link may
/// keep only the C library's internal name.
pub fn function(symbol: &str) -> Option<&'static Function> {
    static BY_NAME: LazyLock<FxHashMap<&str, &Function>> = LazyLock::new(|| {
        FUNCTIONS.iter().map(|function| (function.name.trim_start_matches('_'), function)).collect()
    });
    BY_NAME.get(symbol.trim_start_matches('_')).copied()
}

/// The names of the functions that do their work by calling `name`.
pub fn wrappers_of(name: &str) -> impl Iterator<Item = &'static str> {
    let wrappers = FUNCTIONS.iter().filter(move |function| {
        matches!(function.implementation, Implementation::Calls(inner) if inner.contains(&name))
    });
    wrappers.map(|function| function.name)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_row_is_found_by_its_own_name_and_its_internal_one() {
        for row in FUNCTIONS {
            assert_eq!(function(row.name), Some(row));
            assert_eq!(function(&format!("___{}", row.name)), Some(row));
        }
        assert_eq!(function("pthread_mutex_lock_full"), None);
    }

    #[test]
    fn a_wrapper_does_what_the_function_that_it_calls_does() {
        for row in FUNCTIONS {
            let Implementation::Calls(inner) = row.implementation else { continue };
            for name in inner {
                assert_eq!(function(name).map(|inner| inner.operation), Some(row.operation));
                assert!(wrappers_of(name).any(|wrapper| wrapper == row.name));
            }
        }
    }
}
