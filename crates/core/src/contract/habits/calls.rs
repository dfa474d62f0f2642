//! Hints for the calls of a clause, and for what stands between them.

use super::Site;
use crate::contract::zones::{first_word, is_word_part, last_word, words};

pub(super) fn arrow(site: &Site) -> Option<String> {
    if !site.is_in_clause() || site.is_in_condition() {
        return None;
    }
    let is_split = |first: char, second: char| {
        site.after
            .strip_prefix(first)
            .is_some_and(|rest| rest.trim_start().starts_with(second) && !rest.starts_with(second))
    };
    let hint = if is_split('<', '-') {
        "the arrow `<-` has no space in it"
    } else if is_split('-', '>')
        || site.follows(&["-"]) && site.sees(&[">"]) && site.before.ends_with(' ')
    {
        "an arrow has no space in it: `<-` before a spoiler, and `->` in a `sync` clause"
    } else if site.follows(&["<"]) && site.sees(&["–", "—", "−", "‐", "‑"]) {
        "this dash is not a hyphen; type `<-` again"
    } else if site.keyword() == "contract"
        && (site.follows(&["<--"])
            || site.sees(&["<<-", "=>"])
            || site.follows(&["="]) && site.sees(&[">"]))
    {
        "the arrow is `<-`, from the spoiler to the target: `TARGET <- SPOILER`"
    } else {
        return None;
    };
    Some(hint.to_owned())
}

pub(super) fn argument(site: &Site) -> Option<String> {
    if !site.is_in_clause() || site.is_in_condition() {
        return None;
    }
    if words(site.before).any(|word| word == "by") && site.keyword() != "contract" {
        let hint = match () {
            () if site.sees(&["&"]) => {
                "a lock needs no `&`: write `by C.lock`, or the name of a global"
            }
            () if site.sees(&["->"]) => "a field is written `C.lock`, also behind a pointer",
            () => return None,
        };
        return Some(hint.to_owned());
    }
    let word = first_word(site.after);
    let rest = site.after[word.len()..].trim_start();
    let is_result = rest.starts_with('=') && !rest.starts_with("==");
    let qualified =
        site.after.split(|own| !is_word_part(own) && own != ':').next().unwrap_or_default();
    if qualified.contains("::")
        && (site.is_in_arguments() || site.after[qualified.len()..].trim_start().starts_with('='))
    {
        let name = last_word(qualified).to_uppercase();
        return Some(format!(
            "a constant has a plain name: add `const {name} = VALUE;`, and write `{name}`"
        ));
    }
    if !site.is_in_arguments() && !is_result {
        return None;
    }
    let starts_term = site.follows(&["(", ","]) || !site.is_in_arguments();
    let hint = match word {
        "nullptr" | "nil" => "the null pointer is `null`",
        "void" if rest.starts_with(')') => "a call with no arguments is `f()`",
        "sizeof" => "nothing is computed: write the number",
        _ if word.starts_with('_') && starts_term => {
            "`_` alone matches anything, and a variable starts with a capital"
        }
        _ if word.starts_with(char::is_lowercase) && starts_term => {
            if word.starts_with('k') && word[1..].starts_with(char::is_uppercase) {
                return Some(format!(
                    "if it is a constant, add `const {word} = VALUE;`; variables are capitalised"
                ));
            }
            if is_result || !rest.starts_with(|next| is_word_part(next) || "*&(".contains(next)) {
                let mut letters = word.chars();
                let capitalised: String = letters.next()?.to_uppercase().chain(letters).collect();
                return Some(format!(
                    "variables and constants are capitalised: write `{capitalised}`; for a group, put a space before `(`"
                ));
            }
            if rest.starts_with('(') {
                "calls do not nest: write `R = g(M) f(R)`; for a group, put a space before `(`"
            } else {
                TYPES_ELSEWHERE
            }
        }
        _ if site.sees(&["&"]) && starts_term => {
            "there is no `&`: a variable stands for the argument as it is passed, here the address, so \
             write `M` for `&M`; to compare what it points to, give it a type like `*ptr` in a `fn` line"
        }
        _ if site.sees(&["..."]) || site.sees(&["*)", "*,", "?"]) && starts_term => {
            "`_` matches any one argument, and those left off the end match anything"
        }
        _ if site.sees(&["*"]) && starts_term => {
            "to compare what an argument points to, give it a type like `*ptr` in a `fn` line, and write a plain variable"
        }
        _ if site.sees(&["("]) && starts_term => "there are no casts; a `fn` line gives the types",
        _ if site.sees(&["."])
            && last_word(site.before).starts_with(|first: char| first.is_ascii_digit()) =>
        {
            "floating-point values cannot be compared; write `_`"
        }
        _ if site.sees(&["->", ".", "["]) => {
            "a call shows its arguments, not their parts; to compare a field, give the argument a type \
             like `_.name` or `*(u32 + 8)` in a `fn` line"
        }
        _ if site.sees(&["|", "&", "~"]) => {
            "flags are tested in a block: `f(Flags) ... { where Flags & O_CREAT; }`"
        }
        _ if site.sees(&["+", "-", "<", ">", "!", "==", "/", "%"]) => {
            "an argument is one variable or one value; compare it in a block: `{ where N > 0; }`"
        }
        _ if !starts_term && site.sees(&["*"]) => TYPES_ELSEWHERE,
        _ => return None,
    };
    Some(hint.to_owned())
}

const TYPES_ELSEWHERE: &str =
    "a call's arguments have no types: write `f(M, K)`, and give the types in a `fn` line";

/// What stands between calls.
pub(super) fn sequence(site: &Site) -> Option<String> {
    if !site.is_in_clause() || site.is_in_condition() || site.is_in_arguments() {
        return None;
    }
    let is_regular = site.keyword() == "contract";
    let unclosed =
        site.before.rfind(['(', ')']).filter(|&open| site.before[open..].starts_with('('));
    let called = |open: usize| {
        let name = site.before[..open].trim_end();
        name.len() < open && name.ends_with(|last| is_word_part(last) || "\"”".contains(last))
    };
    let is_spaced = match unclosed {
        Some(open) => {
            called(open)
                && (site.sees(&[")", ",", "_", "&"])
                    || site.after.starts_with(|own: char| own.is_ascii_digit()))
        }
        None => site.sees(&["("]) && called(site.before.len()),
    };
    let hint = match first_word(site.after) {
        _ if is_spaced => "a call's parenthesis touches its name: `f(X, Y)`, not `f (X, Y)`",
        "or" | "and" => "the calls of a list are joined by `|`",
        "where" | "within" | "except" | "advice" => {
            "this goes in a block, in place of the clause's `;`: `{ where M != null; }`"
        }
        _ if site.sees(&["||"]) => "a choice is one bar: `f(M) | g(M)`",
        _ if site.keyword() == "lock"
            && (site.sees(&[","]) || site.follows(&[".."]) && site.sees(&["."])) =>
        {
            "two dots stand between the calls that take a lock and those that release it: `take(L) .. give(L)`"
        }
        _ if site.sees(&["<-"]) && site.before.contains("<-") => {
            "a clause has one arrow; several spoilers are `<- f(M) | g(M)`"
        }
        _ if site.sees(&["->"])
            && is_regular
            && site.after.contains("<-")
            && site.follows(&[")"]) =>
        {
            "calls in a row need only a space: `f(M) g(M)`"
        }
        _ if site.sees(&["["]) && site.before.ends_with(' ') && is_regular => {
            "an optional call is `f(M)?`"
        }
        _ if site.sees(&["::"]) && !site.before.ends_with(is_word_part) => {
            "a name starts with no `::`"
        }
        _ if site.sees(&["&", ","]) && is_regular => {
            "calls in a row need only a space, and a choice is `f(M) | g(M)`"
        }
        _ if site.sees(&["&", ","]) => "the calls of a list are joined by `|`",
        _ if site.sees(&["==", "="]) && site.follows(&[")"]) => {
            "a result comes before its call: `1 = f(M)`"
        }
        _ if site.sees(&["=="]) => "a result is matched with one `=`: `1 = f(M)`",
        _ if site.sees(&["!=", ">", "<"]) && site.follows(&[")"]) && !site.sees(&["<-", "<="]) => {
            "to compare a result, name it and add a block: `R = f(M) ... { where R != 0; }`"
        }
        _ if site.sees(&["!"]) => "a call that returns false is `0 = f(M)`",
        _ if site.sees(&["->", "."])
            && site.before.contains(':')
            && !site.sees(&[".."])
            && site.before.ends_with(is_word_part)
            && site.after.trim_start_matches(['-', '>', '.']).starts_with(is_word_part) =>
        {
            "a method is `Class::method(Object, K)`; put any other name with such signs in double quotes"
        }
        word if is_regular && (word == "_" || site.sees(&["...", ".*"])) => {
            "other calls may lie between those of a sequence anyway, so leave this out"
        }
        _ => return None,
    };
    Some(hint.to_owned())
}
