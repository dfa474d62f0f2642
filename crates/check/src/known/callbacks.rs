//! What is known, or guessed from its name, of how a library's function treats a callback.

/// When a function that is given to a library runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Timing {
    /// Inside the call that it is given to.
    During,
    /// Inside later calls of the library, such as that of its event loop.
    Later,
    /// In any number of the library's own threads.
    Threaded,
    /// In the main thread, after `main`.
    AtExit,
}

/// The C library takes few callbacks, so they are listed. `None` for the rest, and for those that
/// cannot be followed, such as signal handlers.
pub(crate) fn timing_in_libc(symbol: &str) -> Option<Timing> {
    Some(match symbol.trim_end_matches("64") {
        "qsort" | "qsort_r" | "bsearch" | "lfind" | "lsearch" | "tsearch" | "tfind" | "tdelete"
        | "twalk" | "twalk_r" | "tdestroy" | "ftw" | "nftw" | "scandir" | "scandirat" | "glob"
        | "dl_iterate_phdr" => Timing::During,
        "atexit" | "__cxa_atexit" | "on_exit" | "at_quick_exit" | "__cxa_at_quick_exit" => {
            Timing::AtExit
        }
        "timer_create" | "mq_notify" | "aio_read" | "aio_write" | "aio_fsync" | "lio_listio"
        | "getaddrinfo_a" => Timing::Threaded,
        _ => return None,
    })
}

/// For any other library. `has_threads` says whether it is able to start some.
pub(crate) fn timing(symbol: &str, has_threads: bool) -> Option<Timing> {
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
        () if is_threaded => Timing::Threaded,
        () => Timing::Later,
    })
}

/// Whether it sounds like the function in which a library calls what was registered with it.
pub(crate) fn dispatches(symbol: &str) -> bool {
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
pub(crate) fn waits_for_threads(symbol: &str) -> bool {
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
