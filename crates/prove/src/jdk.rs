//! What is known of the JDK's classes, by name. Whatever is not listed gets the cautious answer.

use contractmon_classfile::{Member, Type};

/// Whether `name` is one of the space-separated `words`.
pub(crate) fn is_among(name: &str, words: &str) -> bool {
    words.split_whitespace().any(|word| word == name)
}

/// Classes whose objects hold state with no lock of their own.
pub(crate) fn is_container(class: &str) -> bool {
    const UNSYNCHRONIZED: &str = "ArrayList LinkedList ArrayDeque PriorityQueue HashMap \
        LinkedHashMap TreeMap IdentityHashMap WeakHashMap EnumMap HashSet LinkedHashSet TreeSet BitSet";
    class == "java.lang.StringBuilder"
        || class.strip_prefix("java.util.").is_some_and(|name| is_among(name, UNSYNCHRONIZED))
}

pub(crate) fn is_collection_interface(class: &str) -> bool {
    const INTERFACES: &str =
        "Collection List Queue Deque Set SortedSet NavigableSet Map SortedMap NavigableMap";
    class.strip_prefix("java.util.").is_some_and(|name| is_among(name, INTERFACES))
}

/// Whether a constructor makes a map that changes when it is read.
pub(crate) fn makes_restless_map(constructor: &Member) -> bool {
    &*constructor.class == "java.util.WeakHashMap"
        || &*constructor.class == "java.util.LinkedHashMap" && &*constructor.descriptor == "(IFZ)V"
}

/// Whether a method of a container, or of a view of one, leaves it as it is.
pub(crate) fn only_reads(method: &str) -> bool {
    const READERS: &str = "get getOrDefault size isEmpty contains containsAll containsKey \
        containsValue indexOf lastIndexOf peek peekFirst peekLast element getFirst getLast first \
        last firstKey lastKey floor ceiling higher lower floorKey ceilingKey higherKey lowerKey \
        hasNext next hasPrevious previous toArray toString hashCode equals clone forEach length \
        charAt substring cardinality nextSetBit nextClearBit getClass";
    is_among(method, READERS) || returns_view(method)
}

/// Whether the result of a container's method is backed by the container.
pub(crate) fn returns_view(method: &str) -> bool {
    const VIEWS: &str = "iterator listIterator descendingIterator spliterator stream \
        parallelStream keySet navigableKeySet descendingKeySet values entrySet subList subMap \
        headMap tailMap descendingMap subSet headSet tailSet descendingSet reversed \
        sequencedKeySet sequencedValues sequencedEntrySet";
    is_among(method, VIEWS)
}

/// How a call uses an array or container that it is given as parameter number `position`:
/// `Some(true)` if it may write it, `Some(false)` if it only reads it, and `None` if it may keep it.
pub(crate) fn borrows(call: &Member, position: usize) -> Option<bool> {
    let (class, name) = (&*call.class, &*call.name);
    let is_collection = is_container(class) || is_collection_interface(class);
    match class {
        "java.lang.System" if name == "arraycopy" => Some(position == 2),
        "java.util.Arrays" if is_among(name, "fill sort setAll") => Some(true),
        "java.util.Arrays" if !is_among(name, "asList stream spliterator") => {
            Some(name.starts_with("parallel"))
        }
        "java.util.Collections" if is_among(name, "sort shuffle reverse swap fill addAll") => {
            Some(position == 0)
        }
        "java.lang.String" | "java.lang.StringBuilder" | "java.lang.StringBuffer" => {
            Some(name.starts_with("get"))
        }
        _ if is_collection && is_among(name, "<init> addAll putAll removeAll retainAll copyOf") => {
            Some(false)
        }
        _ if class.starts_with("java.io.") && is_among(name, "read readFully") => Some(true),
        _ if class.starts_with("java.io.") && is_among(name, "write print println") => Some(false),
        _ => None,
    }
}

/// Whether a type is there to be called back.
fn is_callback(class: &str) -> bool {
    const CALLBACKS: &str = "java.lang.Runnable java.lang.AutoCloseable java.util.Comparator \
        java.util.Observer java.util.Observable java.util.TimerTask java.util.concurrent.Callable \
        java.util.concurrent.FutureTask java.util.concurrent.CompletableFuture \
        java.util.concurrent.ThreadFactory";
    const PACKAGES: [&str; 5] = [
        "java.util.function.",
        "java.util.stream.",
        "java.util.concurrent.Flow",
        "java.lang.reflect.",
        "java.lang.invoke.",
    ];
    is_among(class, CALLBACKS) || PACKAGES.iter().any(|package| class.starts_with(package))
}

/// Whether a call of the JDK is taken not to run the program's own code.
pub(crate) fn is_self_contained(call: &Member) -> bool {
    const PACKAGES: [&str; 7] = [
        "java.lang.",
        "java.util.",
        "java.time.",
        "java.math.",
        "java.text.",
        "java.io.Print",
        "[",
    ];
    let takes_callback = (call.signature().parameters.into_iter().filter_map(Type::class_name))
        .any(|class| is_callback(&class));
    PACKAGES.iter().any(|package| call.class.starts_with(package))
        && !is_callback(&call.class)
        && (!takes_callback || &*call.name == "<init>")
}

/// Whether a call on a receiver that is not null always returns.
pub(crate) fn never_throws(call: &Member) -> bool {
    let (class, name) = (&*call.class, &*call.name);
    let is_collection = is_container(class) || is_collection_interface(class);
    match class.strip_prefix("java.lang.") {
        Some("Object") => is_among(name, "<init> getClass"),
        Some("System") => is_among(name, "nanoTime currentTimeMillis identityHashCode"),
        Some("Thread") => is_among(name, "currentThread interrupt interrupted isInterrupted yield"),
        Some("Math") => is_among(name, "min max abs"),
        Some("String") => is_among(name, "length isEmpty equals hashCode"),
        Some("Integer" | "Long" | "Short" | "Byte" | "Character" | "Boolean" | "Double") => {
            name.ends_with("Value") || name == "valueOf" && !call.descriptor.starts_with("(L")
        }
        _ if class.starts_with("java.util.concurrent.atomic.") => {
            !class.contains("Array") && !call.descriptor.contains("function")
        }
        _ if is_collection => is_among(name, "size isEmpty clear peek poll"),
        _ => false,
    }
}

/// Whether a call may order threads in a way that the model has no rule for.
pub(crate) fn synchronises_otherwise(call: &Member) -> bool {
    const CLASSES: &str = "Semaphore CountDownLatch CyclicBarrier Phaser Exchanger Future \
        locks.StampedLock locks.AbstractQueuedSynchronizer";
    call.class.strip_prefix("java.util.concurrent.").is_some_and(|name| is_among(name, CLASSES))
        && &*call.name != "<init>"
        || &*call.name == "compareAndSet"
        || &*call.class == "java.lang.Thread" && is_among(&call.name, "join holdsLock")
}

/// Whether a class is one of the JDK's explicit locks, or an interface of one.
pub(crate) fn is_explicit_lock(class: &str) -> bool {
    const LOCKS: &str = "Lock ReentrantLock ReadWriteLock ReentrantReadWriteLock \
        ReentrantReadWriteLock$ReadLock ReentrantReadWriteLock$WriteLock";
    class.strip_prefix("java.util.concurrent.locks.").is_some_and(|name| is_among(name, LOCKS))
}
