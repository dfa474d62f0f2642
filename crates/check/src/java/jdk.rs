//! What is known of the JDK. Its classes are never read, so that a check needs no JVM.

use super::hierarchy::{ClassId, Hierarchy, Selector};
use crate::role::Role;

/// The types, besides the atomics, whose objects hold other values and are told apart by identity.
pub(super) const CONTAINERS: [&str; 4] =
    ["java.util.Map", "java.util.Collection", "java.util.Dictionary", "java.text.Format"];
pub(super) const ATOMICS: &str = "java.util.concurrent.atomic.";
pub(super) const LOCKS: &str = "java.util.concurrent.locks.";
pub(super) const READ_LOCK: &str = "java.util.concurrent.locks.ReentrantReadWriteLock$ReadLock";
const WRITE_LOCK: &str = "java.util.concurrent.locks.ReentrantReadWriteLock$WriteLock";
/// The class that stands for the executors that run one task at a time.
pub(super) const SINGLE_THREAD: &str = "java.util.concurrent.Executors$SingleThread";

/// The methods that a thread or an executor runs of a task.
pub(super) const TASK_METHODS: [(&str, Selector); 5] = [
    ("java.lang.Runnable", ("run", "()V")),
    ("java.util.concurrent.Callable", ("call", "()Ljava/lang/Object;")),
    ("java.util.function.Supplier", ("get", "()Ljava/lang/Object;")),
    ("java.util.concurrent.RecursiveAction", ("compute", "()V")),
    ("java.util.concurrent.RecursiveTask", ("compute", "()Ljava/lang/Object;")),
];

/// The classes whose methods take the monitor of their receiver.
const SELF_LOCKING: [&str; 5] = [
    "java.util.Hashtable",
    "java.util.Vector",
    "java.lang.StringBuffer",
    "java.util.Collections$SynchronizedMap",
    "java.util.Collections$SynchronizedCollection",
];

/// Each class of `jdk.txt`, with its direct supertypes.
pub(super) fn classes() -> impl Iterator<Item = (String, Vec<String>)> {
    let mut package = "";
    let lines = include_str!("jdk.txt").lines().filter(|line| !line.starts_with('#'));
    let listed = lines.filter_map(move |line| {
        if let Some(name) = line.strip_prefix("package ") {
            package = name;
            return None;
        }
        let qualified = |name: &str| {
            if name.contains('.') { name.to_owned() } else { format!("{package}.{name}") }
        };
        let mut names = line.split_whitespace().map(qualified);
        Some((names.next()?, names.collect()))
    });
    let executor = vec!["java.util.concurrent.ScheduledExecutorService".to_owned()];
    listed.chain([(SINGLE_THREAD.to_owned(), executor)])
}

/// Whether a class is in one of the JDK's packages.
pub(super) fn has_package_of(class: &str) -> bool {
    let packages =
        ["java.", "javax.", "jdk.", "sun.", "com.sun.", "org.w3c.", "org.xml.", "org.ietf."];
    packages.iter().any(|package| class.starts_with(package))
}

pub(super) fn locks_itself(hierarchy: &Hierarchy, class: ClassId) -> bool {
    SELF_LOCKING.iter().any(|name| hierarchy.is_a(class, name))
}

/// Whether it is one of the synchronised collections that Java had before it had any others.
pub(super) fn is_legacy(hierarchy: &Hierarchy, class: ClassId) -> bool {
    hierarchy.is_a(class, "java.util.Vector") || hierarchy.is_a(class, "java.util.Hashtable")
}

/// Whether objects of the class hold state that changes, which is what `mutable` means in a signature.
pub(super) fn is_mutable(hierarchy: &Hierarchy, class: ClassId) -> bool {
    let name = &hierarchy.class(class).name;
    let is_collection =
        hierarchy.is_a(class, "java.util.Map") || hierarchy.is_a(class, "java.util.Collection");
    let mut files =
        hierarchy.class(class).lineage.iter().filter_map(|&above| hierarchy.file(above));
    is_collection && !name.contains("Unmodifiable")
        || name.starts_with("java.util.concurrent.")
        || files.any(|file| {
            file.methods.iter().any(|own| own.flags.is_synchronized() && !own.flags.is_static())
                || file.fields.iter().any(|own| own.flags.is_volatile() && !own.flags.is_static())
        })
}

/// Whether a container's method of this name changes it.
pub(super) fn changes_container(method: &str) -> bool {
    const VERBS: [&str; 23] = [
        "accumulate",
        "add",
        "append",
        "clear",
        "compareAnd",
        "compute",
        "decrement",
        "drain",
        "getAnd",
        "increment",
        "insert",
        "merge",
        "offer",
        "poll",
        "pop",
        "push",
        "put",
        "remove",
        "replace",
        "retain",
        "set",
        "take",
        "update",
    ];
    VERBS.iter().any(|verb| method.starts_with(verb))
}

/// Whether a container's method of this name keeps its last argument.
pub(super) fn stores_element(method: &str) -> bool {
    [
        "add",
        "put",
        "offer",
        "push",
        "set",
        "lazySet",
        "getAndSet",
        "compareAndSet",
        "replace",
        "transfer",
    ]
    .iter()
    .any(|verb| method.starts_with(verb))
}

/// The method that the JDK calls on an argument of this type, as a descriptor spells the type. An
/// empty name stands for the one method of a lambda, whatever it is called.
pub(super) fn callback_of(path: &str) -> Option<Selector<'static>> {
    Some(match path {
        "java/lang/Runnable" => ("run", "()V"),
        "java/util/concurrent/Callable" => ("call", "()Ljava/lang/Object;"),
        "java/security/PrivilegedAction" | "java/security/PrivilegedExceptionAction" => {
            ("run", "()Ljava/lang/Object;")
        }
        "java/util/Comparator" => ("compare", "(Ljava/lang/Object;Ljava/lang/Object;)I"),
        _ => match path.strip_prefix("java/util/function/")? {
            "Supplier" => ("get", "()Ljava/lang/Object;"),
            "Consumer" => ("accept", "(Ljava/lang/Object;)V"),
            "BiConsumer" => ("accept", "(Ljava/lang/Object;Ljava/lang/Object;)V"),
            "Predicate" => ("test", "(Ljava/lang/Object;)Z"),
            "Function" | "UnaryOperator" => ("apply", "(Ljava/lang/Object;)Ljava/lang/Object;"),
            "BiFunction" | "BinaryOperator" => {
                ("apply", "(Ljava/lang/Object;Ljava/lang/Object;)Ljava/lang/Object;")
            }
            _ => ("", "(I)V"),
        },
    })
}

/// What a method of the JDK does, where that matters to a check.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Model {
    /// It locks, waits or signals, on its receiver.
    Synchronises(Role),
    /// It waits on a condition, and so lets go of that condition's lock.
    AwaitsCondition,
    /// It gives one half of a read-write lock, of this class.
    LockHalf(&'static str),
    /// It returns its first argument, perhaps boxed or unboxed.
    Identity,
    /// It returns a new object of this class.
    Makes(&'static str),
    /// It returns the thread's own copy of a variable.
    ThreadLocal,
    /// It returns something that holds the elements of its receiver.
    View,
    /// It is a constructor or factory of an object that holds a task for later.
    WrapsTask,
    /// It has another thread run its receiver.
    StartsReceiver,
    /// It has another thread run its argument.
    StartsArgument,
    /// It runs a collection of tasks in other threads, and waits for them.
    RunsAll,
    /// It waits for every task of an executor.
    AwaitsAll,
    /// It makes a stream parallel.
    Parallel,
    /// It calls code that it finds by name.
    Reflects,
}

/// The model of a method, given the class that the call names. It may be a subclass of the JDK's.
pub(super) fn model(
    hierarchy: &Hierarchy,
    class: ClassId,
    (name, descriptor): Selector,
) -> Option<Model> {
    let is = |above: &str| hierarchy.is_a(class, above);
    let is_concurrent = |simple: &str| {
        let mut lineage = hierarchy.class(class).lineage.iter();
        lineage.any(|&above| {
            hierarchy.class(above).name.strip_prefix("java.util.concurrent.") == Some(simple)
        })
    };
    let exact = hierarchy.class(class).name.as_str();
    let is_box = || {
        exact.starts_with("java.lang.")
            && (is("java.lang.Number") || is("java.lang.Boolean") || is("java.lang.Character"))
    };
    let is_thread = || is("java.lang.Thread");
    let is_future = || is_concurrent("Future");
    let locks = |shared, success| Model::Synchronises(Role::Locks { shared, success });
    let handshake = |signals, waits| Model::Synchronises(Role::Handshake { signals, waits });
    Some(match name {
        "lock" | "lockInterruptibly" if is_concurrent("locks.Lock") => locks(false, None),
        "tryLock" if is_concurrent("locks.Lock") => locks(false, Some(1)),
        "unlock" if is_concurrent("locks.Lock") => Model::Synchronises(Role::Unlocks),
        "readLock" if is_concurrent("locks.ReadWriteLock") => Model::LockHalf(READ_LOCK),
        "writeLock" if is_concurrent("locks.ReadWriteLock") => Model::LockHalf(WRITE_LOCK),
        "readLock" | "readLockInterruptibly" if is_concurrent("locks.StampedLock") => {
            locks(true, None)
        }
        "writeLock" | "writeLockInterruptibly" if is_concurrent("locks.StampedLock") => {
            locks(false, None)
        }
        "unlock" | "unlockRead" | "unlockWrite" if is_concurrent("locks.StampedLock") => {
            Model::Synchronises(Role::Unlocks)
        }
        "wait" if matches!(descriptor, "()V" | "(J)V" | "(JI)V") => {
            Model::Synchronises(Role::Waits { lock: 0 })
        }
        _ if name.starts_with("await") && is_concurrent("locks.Condition") => {
            Model::AwaitsCondition
        }

        "countDown" if is_concurrent("CountDownLatch") => handshake(true, false),
        "await" if is_concurrent("CountDownLatch") => handshake(false, true),
        "await" if is_concurrent("CyclicBarrier") => handshake(true, true),
        "arriveAndAwaitAdvance" if is_concurrent("Phaser") => handshake(true, true),
        "release" if is_concurrent("Semaphore") => handshake(true, false),
        "acquire" | "acquireUninterruptibly" if is_concurrent("Semaphore") => {
            handshake(false, true)
        }
        "put" if is_concurrent("BlockingQueue") => handshake(true, false),
        "take" if is_concurrent("BlockingQueue") => handshake(false, true),

        "<init>" if is_thread() || is_concurrent("FutureTask") => Model::WrapsTask,
        "newThread" if is_concurrent("ThreadFactory") => Model::WrapsTask,
        "unstarted" if exact.starts_with("java.lang.Thread$Builder") => Model::WrapsTask,
        "start" if descriptor == "()V" && is_thread() => Model::StartsReceiver,
        "fork" if is_concurrent("ForkJoinTask") => Model::StartsReceiver,
        "start" if exact.starts_with("java.lang.Thread$Builder") => Model::StartsArgument,
        "startVirtualThread" if is_thread() => Model::StartsArgument,
        "addShutdownHook" if exact == "java.lang.Runtime" => Model::StartsArgument,
        "execute" | "submit" | "schedule" | "scheduleAtFixedRate" | "scheduleWithFixedDelay"
            if is_concurrent("Executor")
                || is_concurrent("CompletionService")
                || is("java.util.Timer") =>
        {
            Model::StartsArgument
        }
        _ if name.ends_with("Async") && is_concurrent("CompletionStage") => Model::StartsArgument,
        "invokeAll" | "invokeAny" | "invoke" if is_concurrent("ExecutorService") => Model::RunsAll,
        "join" if is_thread() || is_future() => Model::Synchronises(Role::Joins),
        "get" if is_future() => Model::Synchronises(Role::Joins),
        "awaitTermination" | "close" if is_concurrent("ExecutorService") => Model::AwaitsAll,
        "parallel" | "parallelStream" if exact.starts_with("java.util.") => Model::Parallel,

        "valueOf" if !descriptor.starts_with("(L") && is_box() => Model::Identity,
        "intValue" | "longValue" | "booleanValue" | "charValue" if is_box() => Model::Identity,
        "requireNonNull" if exact == "java.util.Objects" => Model::Identity,
        "get" if is("java.lang.ThreadLocal") => Model::ThreadLocal,
        "iterator" | "listIterator" | "values" | "elements" | "stream"
            if hierarchy.class(class).is_container || is("java.lang.Iterable") =>
        {
            Model::View
        }

        _ if calls_by_name(exact, name) => Model::Reflects,
        _ => Model::Makes(made_by(exact, name)?),
    })
}

/// Whether the method runs code that it finds by name.
pub(super) fn calls_by_name(class: &str, method: &str) -> bool {
    matches!(
        (class, method),
        ("java.lang.reflect.Method", "invoke")
            | ("java.lang.Class" | "java.lang.reflect.Constructor", "newInstance")
            | ("java.util.ServiceLoader", "load")
    )
}

/// The class of the object that a factory method makes.
fn made_by(class: &str, method: &str) -> Option<&'static str> {
    Some(match (class, method) {
        ("java.util.Collections", "synchronizedMap") => "java.util.Collections$SynchronizedMap",
        ("java.util.Collections", "synchronizedSortedMap") => {
            "java.util.Collections$SynchronizedSortedMap"
        }
        ("java.util.Collections", "synchronizedNavigableMap") => {
            "java.util.Collections$SynchronizedNavigableMap"
        }
        ("java.util.Collections", "synchronizedList") => "java.util.Collections$SynchronizedList",
        ("java.util.Collections", "synchronizedSet") => "java.util.Collections$SynchronizedSet",
        ("java.util.Collections", "synchronizedSortedSet") => {
            "java.util.Collections$SynchronizedSortedSet"
        }
        ("java.util.Collections", "synchronizedCollection") => {
            "java.util.Collections$SynchronizedCollection"
        }
        ("java.util.Collections", "newSetFromMap") => "java.util.Collections$SetFromMap",
        ("java.util.Collections", "unmodifiableMap" | "emptyMap" | "singletonMap")
        | ("java.util.Map", "of" | "copyOf") => "java.util.Collections$UnmodifiableMap",
        ("java.util.Collections", "unmodifiableList" | "emptyList" | "singletonList")
        | ("java.util.List", "of" | "copyOf") => "java.util.Collections$UnmodifiableList",
        ("java.util.Collections", "unmodifiableSet" | "emptySet" | "singleton")
        | ("java.util.Set", "of" | "copyOf") => "java.util.Collections$UnmodifiableSet",
        ("java.util.concurrent.ConcurrentHashMap", "newKeySet") => {
            "java.util.concurrent.ConcurrentHashMap$KeySetView"
        }
        (
            "java.util.concurrent.Executors",
            "newSingleThreadExecutor" | "newSingleThreadScheduledExecutor",
        ) => SINGLE_THREAD,
        _ => return None,
    })
}

/// Whether two objects of the class can be equal, as keys, without being the same.
pub(super) fn is_value(hierarchy: &Hierarchy, class: ClassId) -> bool {
    let info = hierarchy.class(class);
    match info.loaded {
        Some(_) => hierarchy.body_of(class, ("equals", "(Ljava/lang/Object;)Z")).is_some(),
        None => {
            matches!(
                &*info.name,
                "java.lang.String" | "java.io.File" | "java.net.URI" | "java.util.UUID"
            ) || info.name.starts_with("java.math.")
                || info.name.starts_with("java.lang.") && hierarchy.is_a(class, "java.lang.Number")
        }
    }
}
