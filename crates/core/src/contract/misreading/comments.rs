//! Lines for C's preprocessor, which are comments here.

use super::{File, c_integer};
use crate::contract::zones::{Zone, first_word, zones};

pub(super) fn check(file: &mut File) {
    let text = &file.source.text;
    for (_, span) in zones(text).into_iter().filter(|(zone, _)| *zone == Zone::Comment) {
        let before = text[..span.start].trim_end_matches([' ', '\t']);
        if !before.is_empty() && !before.ends_with('\n') {
            continue;
        }
        let comment = text[span.start + 1..span.end].trim_end();
        let directive = first_word(comment.trim_start());
        let rest = without_c_comment(&comment.trim_start()[directive.len()..]);
        // With a space after the `#` it is most often prose, or an item that was switched off.
        let is_spaced = !comment.starts_with(directive);
        let hint = match directive {
            "include" if !(is_spaced && rest.ends_with(';')) => include(rest, is_spaced),
            "define" => define(rest, is_spaced),
            "if" | "ifdef" | "ifndef" if !is_spaced => condition(directive, rest),
            _ => None,
        };
        if let Some(hint) = hint {
            let message = format!("`#{directive}` does nothing: `#` starts a comment");
            file.warn("preprocessor", span.start..span.start + 1 + comment.len(), message, hint);
        }
    }
}

fn without_c_comment(text: &str) -> &str {
    let ends = [" //", "/*", "#"].into_iter().filter_map(|start| text.find(start));
    text[..ends.min().unwrap_or(text.len())].trim()
}

fn include(rest: &str, is_spaced: bool) -> Option<String> {
    let rest = rest.trim_end_matches(';');
    let enclosed =
        rest.strip_prefix(['<', '"', '“']).and_then(|rest| rest.strip_suffix(['>', '"', '”']));
    let bare = Some(rest).filter(|rest| !is_spaced && !rest.is_empty() && !rest.contains(' '));
    let name = enclosed.or(bare)?;
    Some(match [".h", ".hpp", ".hh"].iter().any(|ending| name.ends_with(ending)) {
        true => "C headers are not read: give constants as `const NAME = 1;` and types in `fn` \
                 lines, read a pack or a contract file with `include \"NAME\";`, and remove this line"
            .to_owned(),
        false => format!("write `include \"{name}\";`, without the `#`"),
    })
}

fn define(rest: &str, is_spaced: bool) -> Option<String> {
    let name = first_word(rest);
    let body = rest[name.len()..].trim().trim_start_matches('=').trim_end_matches(';');
    match c_integer(body) {
        _ if name.is_empty() => None,
        Some(value) => Some(format!("write `const {name} = {value};`")),
        None if is_spaced => None,
        None => Some(format!("there are no macros; a number is named by `const {name} = VALUE;`")),
    }
}

fn condition(directive: &str, rest: &str) -> Option<String> {
    let is_one_word = !rest.is_empty() && first_word(rest) == rest;
    let is_test =
        rest.starts_with(|first: char| !first.is_lowercase()) || rest.starts_with("defined");
    (is_one_word || directive == "if" && is_test).then(|| {
        "the lines up to `#endif` are in force all the same; start each with `#` to switch it off"
            .to_owned()
    })
}
