//! The locks and threads of LLVM's libc++, which keeps them out of line and under its own names.

use super::Role;

/// The mutexes that are made of a `std::mutex` at their own address, a condition and some state.
const COMPOSITES: [&str; 4] =
    ["timed_mutex", "recursive_timed_mutex", "__shared_mutex_base", "shared_timed_mutex"];

/// `None` if the symbol is not one of libc++'s, or means nothing special.
pub(super) fn role(symbol: &str) -> Option<Role> {
    let rest = symbol.strip_prefix("_ZNSt3__1").or_else(|| symbol.strip_prefix("_ZNKSt3__1"))?;
    let (class, rest) = identifier(rest)?;
    let method = identifier(rest).map_or("", |(method, _)| method);
    let is_composite = COMPOSITES.contains(&class);
    let is_mutex = is_composite || matches!(class, "mutex" | "recursive_mutex");
    let shared = method.contains("shared");
    Some(match (class, method) {
        (_, "lock" | "lock_shared") if is_mutex => Role::Locks { shared, success: None },
        _ if is_mutex && method.starts_with("try_lock") => Role::Locks { shared, success: Some(1) },
        (_, "unlock" | "unlock_shared") if is_composite => Role::UnlocksComposite,
        ("mutex", "unlock") => Role::UnlocksPart,
        ("recursive_mutex", "unlock") => Role::Unlocks,
        ("condition_variable", "wait" | "__do_timed_wait") => Role::WaitsOnUniqueLock,
        ("__call_once", _) => Role::RunsOnce { function: 2, argument: Some(1) },
        ("__libcpp_thread_create", _) => Role::Spawns { entry: 1, argument: 2 },
        ("__async_assoc_state", _) if rest.ends_with("16__on_zero_sharedEv") => Role::ReleasesAsync,
        // Its destructor can release any future's state, which would pass for a join.
        ("__thread_struct", _) => Role::Opaque,
        ("thread", "join") => Role::Joins,
        ("__assoc_sub_state", "wait" | "__sub_wait" | "copy") => Role::JoinsAsync,
        ("future", _)
            if ["IvE3getE", "IvED1E", "IvED2E"].iter().any(|end| rest.starts_with(end)) =>
        {
            Role::JoinsAsync
        }
        _ if [class, method].iter().any(|name| name.starts_with("__throw_")) => Role::NeverReturns,
        _ => return None,
    })
}

/// Whether it is the function that a thread of `std::async` starts in.
pub(crate) fn starts_async(symbol: &str) -> bool {
    symbol.starts_with("_ZNSt3__114__thread_proxy") && symbol.contains("19__async_assoc_state")
}

/// Splits off a mangled identifier, which is its length and then its letters.
fn identifier(mangled: &str) -> Option<(&str, &str)> {
    let (length, rest) = mangled.split_at(mangled.find(|next: char| !next.is_ascii_digit())?);
    rest.split_at_checked(length.parse().ok()?)
}
