//! What is known, or guessed from its name, of how a library's function treats a callback.

use super::{image::Function, libraries::Libraries, roles};
use crate::role::{LibraryFunction, Role, Timing};

/// `None` unless the function is another file's, or registers exit handlers in a static program.
pub(super) fn treatment(function: &Function, libraries: &Libraries) -> Option<LibraryFunction> {
    let symbol = *function.symbols.first()?;
    let in_libc = timing_in_libc(symbol);
    if !function.code.is_empty() && in_libc != Some(Timing::AtExit)
        || !matches!(function.role, Role::Plain | Role::Constructs | Role::ConstructsChild)
    {
        return None;
    }
    let library = libraries.home_of(symbol);
    let timing = in_libc.or_else(|| match library {
        Some(library) if libraries.is_runtime(library) => None,
        None if roles::is_plumbing(symbol) => None,
        _ => timing(symbol, library.is_none_or(|library| libraries.has_threads(library))),
    });
    Some(LibraryFunction {
        library,
        timing,
        dispatches: dispatches(symbol),
        waits_for_threads: waits_for_threads(symbol),
    })
}

/// The C library takes few callbacks, so they are listed. `None` for the rest, and for those that
/// cannot be followed, such as signal handlers.
fn timing_in_libc(symbol: &str) -> Option<Timing> {
    Some(match symbol.trim_end_matches("64") {
        "qsort" | "qsort_r" | "bsearch" | "lfind" | "lsearch" | "tsearch" | "tfind" | "tdelete"
        | "twalk" | "twalk_r" | "tdestroy" | "ftw" | "nftw" | "scandir" | "scandirat" | "glob"
        | "dl_iterate_phdr" => Timing::During,
        "atexit" | "__cxa_atexit" | "on_exit" | "at_quick_exit" | "__cxa_at_quick_exit" => {
            Timing::AtExit
        }
        // These start a thread only if a structure that they are given asks for one.
        "timer_create" | "mq_notify" | "aio_read" | "aio_write" | "aio_fsync" | "lio_listio"
        | "getaddrinfo_a" => Timing::PerhapsThreaded,
        _ => return None,
    })
}

/// For any other library. `has_threads` says whether it is able to start some.
fn timing(symbol: &str, has_threads: bool) -> Option<Timing> {
    const VISITS: [&str; 9] =
        ["foreach", "each", "sort", "sorted", "walk", "visit", "traverse", "find", "search"];
    let starts = |prefixes: &[&str]| prefixes.iter().any(|prefix| symbol.starts_with(prefix));
    // OpenMP's barriers and critical sections are not known, so its regions cannot be judged.
    if starts(&["GOMP_", "__kmpc_"]) {
        return None;
    }
    // These two can start threads, but run a program's callbacks there only when asked to.
    let is_threaded =
        if starts(&["g_", "sqlite3_"]) { symbol.contains("thread") } else { has_threads };
    Some(match () {
        () if is_threaded && has_word(symbol, &["parallel"]) => Timing::Threaded,
        () if symbol == "sqlite3_exec" || has_word(symbol, &VISITS) => Timing::During,
        () if is_threaded && has_word(symbol, &["thread", "pool", "async"]) => Timing::Threaded,
        () if is_threaded => Timing::PerhapsThreaded,
        () => Timing::Later,
    })
}

/// Whether it sounds like the function in which a library calls what was registered with it.
fn dispatches(symbol: &str) -> bool {
    const VERBS: [&str; 12] = [
        "dispatch",
        "loop",
        "run",
        "iterate",
        "iteration",
        "poll",
        "process",
        "perform",
        "step",
        "exec",
        "fire",
        "emit",
    ];
    has_word(symbol, &VERBS) && !has_word(symbol, &["new", "init", "quit", "stop", "ref", "unref"])
}

/// Whether it sounds as if the library's threads are done when it returns.
fn waits_for_threads(symbol: &str) -> bool {
    const VERBS: [&str; 12] = [
        "join", "wait", "drain", "finish", "stop", "shutdown", "close", "destroy", "delete", "run",
        "parallel", "sync",
    ];
    has_word(symbol, &VERBS) || symbol.ends_with("pool_free")
}

/// Words end at `_`, at `::` and before a capital.
fn has_word(symbol: &str, words: &[&str]) -> bool {
    let name =
        contractmon_core::contract::short_name(&contractmon_core::contract::demangle(symbol));
    let mut spaced = String::new();
    for letter in name.chars() {
        spaced.extend(letter.is_ascii_uppercase().then_some('_'));
        spaced.push(letter.to_ascii_lowercase());
    }
    spaced.split(['_', ':']).any(|word| words.contains(&word))
}
