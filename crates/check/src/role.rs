//! What a function of a runtime or library does, as its front end tells the engine.

/// What a call does, whatever its body says. Numbers are argument positions, unless a field says
/// otherwise. A lock, semaphore or flag is the first argument.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Role {
    /// Only what its body does.
    #[default]
    Plain,
    /// It does nothing that matters, and its body would only mislead.
    Opaque,
    NeverReturns,
    /// Returns a new object.
    Allocates,
    /// A library's constructor, going by its name. It may give the object through a pointer.
    Constructs,
    /// Likewise, and the object starts with a pointer to the first argument.
    ConstructsChild,
    /// Returns the address of the thread's own copy of a variable.
    FindsThreadLocal,
    /// Runs its first argument as `main`.
    StartsMain,
    /// Starts a thread in `entry`, which is given `argument`.
    Spawns {
        entry: usize,
        argument: usize,
    },
    /// Starts a thread in a virtual method of an object.
    SpawnsMethod {
        /// This argument points to a pointer to the object.
        pointer: usize,
        /// The method's offset in the object's table.
        method: i32,
    },
    /// Makes a process with one thread, in which it returns 0.
    Forks,
    /// Waits for a thread to end.
    Joins,
    /// Waits for the thread of a task; see [`TaskLayout`].
    JoinsTask,
    /// Likewise, when the last reference to the task goes.
    ReleasesTask,
    /// Calls a function, unless some thread has done so for the same flag.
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
    LocksLibrary {
        /// If it can fail, what it returns when it has the lock.
        success: Option<i32>,
    },
    Unlocks,
    /// Unlocks a lock that is built on a plain mutex at its own address.
    UnlocksComposite,
    /// Unlocks a plain mutex, which may be the start of such a lock.
    UnlocksPart,
    /// Signals a semaphore or barrier, or waits for it, or both.
    Handshake {
        signals: bool,
        waits: bool,
    },
    /// Lets go of a lock, and takes it again before it returns.
    Waits {
        lock: usize,
    },
    /// Likewise, for the lock whose address is stored where `guard` points.
    WaitsOnGuard {
        guard: usize,
    },
}

/// How a thread finds the task that it was started to run, which is a virtual method of an object.
#[derive(Clone, Copy)]
pub(crate) struct TaskLayout {
    /// The offset, from the thread's argument, of the pointer to the object.
    pub(crate) object: i32,
    /// The method's offset in the object's table.
    pub(crate) method: i32,
}

/// Tells libraries apart. `None` stands for all those that were not found.
pub(crate) type Library = Option<usize>;

/// How a library's function treats callbacks.
#[derive(Clone, Copy)]
pub(crate) struct LibraryFunction {
    pub(crate) library: Library,
    /// When a function that it is given runs. `None` if never, or if that cannot be followed.
    pub(crate) timing: Option<Timing>,
    /// The library runs its registered callbacks in here, as in an event loop.
    pub(crate) dispatches: bool,
    /// The library's threads are done when it returns.
    pub(crate) waits_for_threads: bool,
}

/// When a function that is given to a library runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Timing {
    /// Inside the call that it is given to.
    During,
    /// Inside later calls of the library, such as that of its event loop.
    Later,
    /// In any number of the library's own threads.
    Threaded,
    /// Likewise, though all that says so is that the library is able to start threads.
    PerhapsThreaded,
    /// In the main thread, after `main`.
    AtExit,
}
