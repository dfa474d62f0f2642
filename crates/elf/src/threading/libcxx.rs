//! The locks and threads of LLVM's libc++, which keeps them out of line and under its own names.

use super::Blocking;

/// The inline namespaces that builds of the library put everything in, as they are mangled.
pub const NAMESPACES: [&str; 4] = ["3__1", "3__2", "4__Cr", "6__ndk1"];

/// The classes of mutex.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MutexClass {
    /// `std::mutex`, which wraps the C library's. It may be the first member of a layered one.
    Plain,
    /// `std::recursive_mutex`, which wraps the C library's too.
    Recursive,
    /// A shared or timed mutex: a `std::mutex` at its own address, a condition and some state.
    Layered {
        /// It is `std::recursive_timed_mutex`.
        is_recursive: bool,
    },
}

/// What a function of the library does, to the object that is its first argument.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operation {
    /// Takes a mutex. One that may fail returns `true` if it has the mutex.
    Lock {
        /// The sort of mutex.
        class: MutexClass,
        /// It is taken for reading.
        shared: bool,
        /// The timed ones are templates, so they lie in the program and not in the library.
        blocking: Blocking,
    },
    /// Releases a mutex.
    Unlock {
        /// The sort of mutex.
        class: MutexClass,
        /// It was taken for reading.
        shared: bool,
    },
    /// Waits on a condition. The second argument points to a `std::unique_lock`.
    ConditionWait {
        /// It has a deadline.
        is_timed: bool,
    },
    /// `__call_once(flag, argument, function)`. Callers check the flag inline first.
    Once,
    /// `__libcpp_thread_create(thread, entry, argument)`.
    Spawn,
    /// `std::thread::join`.
    Join,
    /// Waits for the result of a future, and so for a thread of `std::async`.
    JoinAsync,
    /// Waits for such a thread because the last reference to its shared state has gone.
    ReleaseAsync,
    /// A method of `__thread_struct`, which keeps the futures to be set when a thread ends.
    ThreadBookkeeping,
    /// Throws an exception, and never returns.
    Throw,
}

/// What follows `std::__1::` in a mangled name.
pub fn member(symbol: &str) -> Option<&str> {
    let in_std = symbol.strip_prefix("_ZNSt").or_else(|| symbol.strip_prefix("_ZNKSt"))?;
    NAMESPACES.iter().find_map(|namespace| in_std.strip_prefix(namespace))
}

/// `None` if the symbol is not one of libc++'s, or means nothing special.
pub fn operation(symbol: &str) -> Option<Operation> {
    let Identifier { name: class, rest } = identifier(member(symbol)?)?;
    let method = identifier(rest).map_or("", |method| method.name);
    if let Some(operation) = mutex_class(class).and_then(|class| on_mutex(class, method)) {
        return Some(operation);
    }
    let ends_future = || ["IvE3getE", "IvED1E", "IvED2E"].iter().any(|end| rest.starts_with(end));
    Some(match (class, method) {
        ("condition_variable", "wait") => Operation::ConditionWait { is_timed: false },
        ("condition_variable", "__do_timed_wait") => Operation::ConditionWait { is_timed: true },
        ("__call_once", _) => Operation::Once,
        ("__libcpp_thread_create", _) => Operation::Spawn,
        ("__async_assoc_state", _) if rest.ends_with("16__on_zero_sharedEv") => {
            Operation::ReleaseAsync
        }
        ("__thread_struct", _) => Operation::ThreadBookkeeping,
        ("thread", "join") => Operation::Join,
        ("__assoc_sub_state", "wait" | "__sub_wait" | "copy") => Operation::JoinAsync,
        ("future", _) if ends_future() => Operation::JoinAsync,
        _ if [class, method].iter().any(|name| name.starts_with("__throw_")) => Operation::Throw,
        _ => return None,
    })
}

/// Whether it is the function that a thread of `std::async` starts in.
pub fn starts_async(symbol: &str) -> bool {
    member(symbol).is_some_and(|member| {
        member.starts_with("14__thread_proxy") && member.contains("19__async_assoc_state")
    })
}

fn mutex_class(name: &str) -> Option<MutexClass> {
    Some(match name {
        "mutex" => MutexClass::Plain,
        "recursive_mutex" => MutexClass::Recursive,
        "timed_mutex" | "shared_timed_mutex" | "__shared_mutex_base" => {
            MutexClass::Layered { is_recursive: false }
        }
        "recursive_timed_mutex" => MutexClass::Layered { is_recursive: true },
        _ => return None,
    })
}

fn on_mutex(class: MutexClass, method: &str) -> Option<Operation> {
    let shared = method.contains("shared");
    let blocking = match method {
        "unlock" | "unlock_shared" => return Some(Operation::Unlock { class, shared }),
        "lock" | "lock_shared" => Blocking::Forever,
        "try_lock" | "try_lock_shared" => Blocking::Never,
        _ if method.starts_with("try_lock") => Blocking::Timed,
        _ => return None,
    };
    Some(Operation::Lock { class, shared, blocking })
}

/// The identifier that a mangled name starts with, and what follows it.
struct Identifier<'a> {
    name: &'a str,
    rest: &'a str,
}

/// A mangled identifier is its length and then its letters.
fn identifier(mangled: &str) -> Option<Identifier<'_>> {
    let (length, rest) = mangled.split_at(mangled.find(|next: char| !next.is_ascii_digit())?);
    let (name, rest) = rest.split_at_checked(length.parse().ok()?)?;
    Some(Identifier { name, rest })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mutex_is_known_in_every_namespace() {
        let class = MutexClass::Layered { is_recursive: false };
        for namespace in NAMESPACES {
            assert_eq!(
                operation(&format!("_ZNSt{namespace}19__shared_mutex_base15try_lock_sharedEv")),
                Some(Operation::Lock { class, shared: true, blocking: Blocking::Never })
            );
        }
    }

    #[test]
    fn other_names_mean_nothing() {
        for symbol in ["_ZNSt5mutex4lockEv", "_ZNSt3__15mutexD1Ev", "_ZNSt3__199x", "_ZNSt3__1"] {
            assert_eq!(operation(symbol), None, "{symbol}");
        }
    }
}
