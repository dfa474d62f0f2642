//! Judges a function by its name, where its code is missing or would mislead.

use super::Summary;
use crate::behaviour::{Access, Fields};

const ASKS: &str = "get find lookup search peek has contains is exists size length len count empty \
                    equal";
const CHANGES: &str = "set put add insert append prepend push pop remove delete erase clear \
                       replace update store steal take reset write";
const LOCKING: &str = "lock unlock trylock rdlock wrlock mutex rwlock";
/// Each of these counts only as a name's last word.
const COUNTS_REFERENCES: &str = "ref unref incref decref retain";
const STARTS_OR_ENDS_LIFE: &str = "init deinit uninit free destroy dispose finalize cleanup";
/// GLib's type checks, one-time set-up and error reports, which go with calls of every kind.
const GLIB_CHORES: [&str; 5] =
    ["g_type_check_", "g_once_", "g_set_error", "g_prefix_error", "g_propagate_"];

/// The words of a name's last part, as in `map_get`, `mapGet` or `Map::get`, in lower case.
fn words(name: &str) -> Vec<String> {
    let mut spaced = String::new();
    let mut follows_lower = false;
    for letter in name.rsplit("::").next().unwrap_or(name).chars() {
        if letter == '_' || follows_lower && letter.is_ascii_uppercase() {
            spaced.push(' ');
        }
        spaced.extend((letter != '_').then_some(letter.to_ascii_lowercase()));
        follows_lower = letter.is_ascii_lowercase();
    }
    spaced.split_whitespace().map(str::to_owned).collect()
}

fn is_among(word: &str, list: &str) -> bool {
    list.split_whitespace().any(|own| own == word)
}

fn has_any(words: &[String], list: &str) -> bool {
    words.iter().any(|word| is_among(word, list))
}

/// Some libraries run their words together, as in `findnode` and `fullcompare`.
fn asks(words: &[String]) -> bool {
    let is_compound = |word: &String| {
        ["get", "find", "lookup"].iter().any(|verb| word.starts_with(verb))
            || word.ends_with("compare")
    };
    has_any(words, ASKS) || words.iter().any(is_compound)
}

/// A question such as `slot_is_free` does not do what its last word says.
fn ends_with_any(words: &[String], list: &str) -> bool {
    words.last().is_some_and(|last| is_among(last, list)) && !asks(words)
}

/// Locking an object, or counting its users, leaves it as it was.
fn changes_nothing(words: &[String]) -> bool {
    ends_with_any(words, LOCKING) || ends_with_any(words, COUNTS_REFERENCES)
}

/// Whether the function looks after an object's lock or life, and is no operation on its state.
pub(in crate::elf) fn is_housekeeping(name: &str) -> bool {
    let words = words(name);
    changes_nothing(&words)
        || ends_with_any(&words, STARTS_OR_ENDS_LIFE)
        || has_any(&words, "new") && !asks(&words) && !has_any(&words, CHANGES)
        || GLIB_CHORES.iter().any(|start| name.starts_with(start))
}

/// What the name says that the function does to its first argument.
fn by_verb(words: &[String]) -> Access {
    let all_if = |holds: bool| if holds { Fields::MAX } else { 0 };
    let (is_asking, changes) = (asks(words), has_any(words, CHANGES));
    // `set_size` changes and `set_contains` asks, so a name with both kinds of word says nothing.
    let (reads, writes) = (all_if(is_asking != changes), all_if(changes && !is_asking));
    Access { is_used: true, reads, writes, changes: writes != 0, ..Access::default() }
}

/// For an import whose library was not found.
pub(super) fn guess(name: &str) -> Summary {
    let mut summary = Summary::unknown();
    summary.accesses[0] = Access { is_guess: true, ..by_verb(&words(name)) };
    summary
}

/// Corrects what the code of a function showed.
pub(super) fn amend(name: &str, mut summary: Summary) -> Summary {
    let words = words(name);
    if changes_nothing(&words) {
        summary.handed_on = 0;
        summary
            .accesses
            .iter_mut()
            .for_each(|access| *access = Access { is_used: access.is_used, ..Access::default() });
    }
    if asks(&words) && !has_any(&words, CHANGES) {
        summary.accesses.iter_mut().for_each(|access| access.changes = false);
    }
    // A method that is called through a table does its work out of sight.
    let first = &mut summary.accesses[0];
    if summary.handed_on & 1 != 0 && first.reads != 0 && first.writes == 0 {
        let verb = by_verb(&words);
        *first = match verb.touches() {
            0 => Access { is_partial: true, ..*first },
            _ => verb,
        };
    }
    summary
}

/// The functions of the C library that read or write what they are given. In each signature, `r` is
/// an argument whose object is read, `w` one whose object is written, and `-` any other.
pub(super) fn in_c_library(name: &str) -> Option<Summary> {
    let plain = name.trim_start_matches("__").trim_end_matches("_chk");
    let signature = match plain.trim_end_matches("_unlocked").trim_end_matches("64") {
        "free" | "realloc" => "--",
        "memcpy" | "memmove" | "mempcpy" | "strncpy" | "strncat" => "wr-",
        "strcpy" | "stpcpy" | "strcat" => "wr",
        "memset" | "snprintf" | "sprintf" | "vsnprintf" => "w--",
        "memcmp" | "strncmp" | "strncasecmp" => "rr-",
        "strcmp" | "strcasecmp" | "strstr" => "rr",
        "strlen" | "strdup" | "ftell" | "ftello" | "feof" | "ferror" | "telldir" => "r",
        "fseek" | "fseeko" => "w--",
        "rewind" | "clearerr" | "rewinddir" => "w",
        "seekdir" => "w-",
        "tfind" => "-r-",
        "tsearch" | "tdelete" => "-w-",
        _ => return None,
    };
    let mut summary = Summary::default();
    for (access, letter) in summary.accesses.iter_mut().zip(signature.chars()) {
        // The length is not known, and most often they are given one field.
        let (reads, writes) = (Fields::from(letter != '-'), Fields::from(letter == 'w'));
        *access =
            Access { is_used: true, reads, writes, changes: writes != 0, ..Access::default() };
    }
    Some(summary)
}
