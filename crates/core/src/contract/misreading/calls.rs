//! Text that is read as a call, or as several, and was meant as something else.

use std::ops::Range;

use super::File;
use crate::contract::{
    Contracts,
    syntax::{Body, Call, Clause, TermKind},
    zones::{first_word, is_word_part, last_word},
};

/// Words that are not part of the language where a call can stand, and what to write instead.
const NOT_WORDS: [(&str, &str); 8] = [
    (
        "then and next before after followed followed_by",
        "calls in a row need only a space: `f(M) g(M)`",
    ),
    ("or else either", "a choice is written `f(M) | g(M)`"),
    ("not no never without unless until", "calls that must stay out go after `<-`"),
    (
        "if when while for do return",
        "a call's result is tested like `1 = f(M)`, and `*` repeats it",
    ),
    (
        "where within except advice",
        "it belongs in a block, in place of the clause's `;`: `{ WORD ...; }`",
    ),
    (
        "by holds reads writes",
        "it belongs to another kind of clause, such as `guarded` or `serial`",
    ),
    (
        "void int char long short unsigned signed bool float double size_t struct enum static extern",
        "calls have no types; those go in a `fn` line",
    ),
    ("const task suppress", "if it starts a new item, end the one before with `;`"),
];

pub(super) fn check(file: &mut File, clause: &Clause, contracts: &Contracts) {
    // Where a glob was read as several calls, the later ones need no warning of their own.
    let mut explained_up_to = 0;
    let found_before = file.found.len();
    for call in clause.body.calls() {
        let span = call.name.place.span.clone();
        if span.start < explained_up_to {
            continue;
        }
        if !file.code[span.clone()].starts_with(is_word_part) {
            check_quoted(file, call);
        }
        if !matches!(clause.body, Body::Contract { .. }) {
            continue;
        }
        if let Some(glob) = unquoted_glob(&file.code, call) {
            let text = &file.code[glob.clone()];
            let message = format!(
                "`{text}` is not a glob: without quotes it repeats a function called `{}`",
                call.name.text
            );
            let hint = format!("write `\"{text}\"`");
            explained_up_to = glob.end;
            file.warn("unquoted-glob", glob, message, hint);
        } else if call.arguments.is_none() && !check_word(file, call, contracts) {
            check_parenthesis(file, call);
        }
    }
    // Each of those mistakes leaves a bare name behind.
    if file.found.len() == found_before {
        check_lone_bare_name(file, &clause.body.calls());
    }
}

/// Warns of `f(M) g(M) <- h`. Bare names share their first argument only with one another.
fn check_lone_bare_name(file: &mut File, calls: &[&Call]) {
    let mut bare = calls.iter().filter(|call| call.arguments.is_none());
    let mut firsts = calls.iter().filter_map(|call| call.arguments.as_ref()?.first());
    let object = firsts.find_map(|term| match &term.kind {
        TermKind::Variable(name) => Some(name),
        _ => None,
    });
    let (Some(call), None, Some(object)) = (bare.next(), bare.next(), object) else { return };
    let span = call.name.place.span.clone();
    let name = &file.source.text[span.clone()];
    let message =
        format!("`{name}` has no parenthesis, so it is a call on any object, not on `{object}`");
    let hint = format!("write `{name}({object})`, or `{name}()` if any call is meant");
    file.warn("bare-name", span, message, hint);
}

/// The whole of a glob that starts with the call's name. `get*` alone is a repeat; but no function's
/// name ends as that in `map_*` does, and a repeat would not touch what follows it.
fn unquoted_glob(code: &str, call: &Call) -> Option<Range<usize>> {
    let span = &call.name.place.span;
    let after = &code[span.end..];
    let is_bare = call.arguments.is_none() && code[span.clone()].starts_with(is_word_part);
    if !is_bare || !after.starts_with(['*', '?']) {
        return None;
    }
    let rest = after.trim_start_matches(|own| is_word_part(own) || matches!(own, '*' | '?'));
    let tail = &after[..after.len() - rest.len()];
    let takes_arguments =
        rest.strip_prefix('(').is_some_and(|inner| inner.starts_with(char::is_uppercase));
    (call.name.text.ends_with('_') || tail.len() > 1 || takes_arguments)
        .then_some(span.start..span.end + tail.len())
}

/// Warns of a word such as `then`, and returns whether it did.
fn check_word(file: &mut File, call: &Call, contracts: &Contracts) -> bool {
    let (word, span) = (&call.name.text, call.name.place.span.clone());
    let is_it = |known: &str| known == word || known.to_uppercase() == *word;
    let Some((_, cure)) = NOT_WORDS.iter().find(|(words, _)| words.split(' ').any(is_it)) else {
        return false;
    };
    let is_declared = (contracts.functions.iter())
        .any(|function| function.name.as_str() == word && function.signature.is_some());
    let (before, after) = (&file.code[..span.start], &file.code[span.end..]);
    let leads_on = after.trim_start().starts_with(|own| is_word_part(own) || "\"“(".contains(own));
    let starts_line = before.trim_end_matches([' ', '\t']).ends_with('\n');
    // These are likely names of functions too, so they must stand where the other meaning would.
    let is_in_place = match word.as_str() {
        "task" | "suppress" => starts_line && leads_on,
        "next" | "before" | "after" | "reads" | "writes" | "holds" | "advice" => {
            leads_on && before.trim_end().ends_with(')')
        }
        _ => true,
    };
    if is_declared || !is_in_place || file.code[span.clone()] != **word {
        return false;
    }
    let message = format!("`{word}` is read as a call of a function with that name");
    let cure = cure.replace("WORD", word);
    file.warn(
        "word-as-call",
        span,
        message,
        format!("{cure}; if it is a function, write `\"{word}\"`"),
    );
    true
}

/// Warns of `f (M)`, which is `f` and then a group that calls `M`.
fn check_parenthesis(file: &mut File, call: &Call) {
    let span = &call.name.place.span;
    let Some(opened) = file.code[span.end..].trim_start().strip_prefix('(') else { return };
    let Some((inner, rest)) = opened.split_once(')') else { return };
    let is_one_word = !inner.trim().is_empty() && first_word(inner.trim()) == inner.trim();
    let is_one_string = inner.split_whitespace().collect::<String>() == "\"\"";
    // A group of one call is pointless unless it is repeated, and even then a capital is a variable's.
    let is_repeated = rest.trim_start().starts_with(['*', '+', '?']);
    let is_variable = is_one_word && inner.trim().starts_with(char::is_uppercase);
    if !(is_variable || (is_one_word || is_one_string) && !is_repeated) {
        return;
    }
    let end = file.code.len() - rest.len();
    let text = &file.source.text;
    let (name, inner) = (&text[span.clone()], text[end - 1 - inner.len()..end - 1].trim());
    let message =
        format!("this is read as two calls: `{name}`, and then a function called `{inner}`");
    let hint = format!("a call's parenthesis touches its name: write `{name}({inner})`");
    file.warn("spaced-call", span.start..end, message, hint);
}

/// Warns of a quoted name that is a regular expression, or a whole call.
fn check_quoted(file: &mut File, call: &Call) {
    let name = &call.name.text;
    // In a Java name, `.*` is a dot and then a glob.
    if name.contains("operator") || crate::contract::java::JavaName::parse(name).is_some() {
        return;
    }
    let is_plain = !name.contains(['<', '(']);
    let hint = if is_plain
        && (name.contains(['|', '[', '^']) || name.contains(".*") || name.contains(".+"))
    {
        "a name is a glob, with `*` and `?`, and no regular expression; a choice is `f(M) | g(M)`"
    } else if let Some((_, arguments)) =
        name.strip_suffix(')').and_then(|name| name.split_once('('))
        && call.arguments.is_none()
        && arguments.split(',').map(str::trim).all(|own| own.len() == 1 && last_word(own) == own)
    {
        "only the name goes in the quotes: `\"map_*\"(M)`"
    } else {
        return;
    };
    let message = format!("all of `{name}` is read as the name of a function");
    file.warn("quoted-name", call.name.place.span.clone(), message, hint.to_owned());
}
