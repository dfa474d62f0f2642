//! Turns a pasted C prototype into the `fn` line that says the same.

use crate::contract::{
    Leaf,
    zones::{first_word, is_word_part, words},
};

/// C's types, and what a `fn` line calls them. A type of several words goes by the first that is here.
const TYPES: [(&str, &str); 14] = [
    ("bool _Bool", "bool"),
    ("double", "f64"),
    ("float", "f32"),
    ("char int8_t", "i8"),
    ("short int16_t", "i16"),
    ("long int64_t ssize_t off_t time_t intptr_t", "i64"),
    ("int int32_t unsigned signed enum pid_t gboolean gint", "i32"),
    ("uint8_t", "u8"),
    ("uint16_t", "u16"),
    ("uint32_t mode_t uid_t gid_t guint", "u32"),
    ("uint64_t uintptr_t", "u64"),
    ("size_t", "usize"),
    ("gpointer gconstpointer", "ptr"),
    ("string_view", "slice"),
];

const QUALIFIERS: [&str; 7] = ["const", "struct", "void", "static", "extern", "inline", "virtual"];

/// The hint for an item that has no keyword, if it is a prototype or defines a number.
pub(super) fn of_declaration(item: &str) -> Option<String> {
    let head = item.split(['(', '=']).next()?;
    if !item[head.len()..].starts_with('(') {
        let (name, value) =
            (words(head).next_back()?, item[head.len()..].strip_prefix('=')?.trim());
        let is_foreign = first_word(head) != "const" || words(head).count() > 2;
        let value = crate::contract::c_integer(value).filter(|_| is_foreign)?;
        return Some(format!("a constant is `const {name} = {value};`, with no type"));
    }
    let (result, name) = split_name(head);
    let is_type = !result.trim().is_empty() && !result.replace("::", "").contains(':');
    (is_type && !name.is_empty() && !name.ends_with(':'))
        .then(|| format!("this is a C prototype; write `{}`", fn_line(item)))
}

/// The hint for a `fn` line, if it has C's types or the names of parameters.
pub(super) fn of_fn_line(item: &str) -> Option<String> {
    let declaration = item["fn".len()..].trim();
    let (head, rest) = declaration.split_once('(')?;
    let is_c = |word: &str| {
        own_spelling(word).is_none() && (QUALIFIERS.contains(&word) || number(word).is_some())
    };
    // A field's name may be anything.
    let has_fields = rest.contains("_.");
    let has_names = rest
        .split([',', ')'])
        .any(|part| !part.contains(['+', '-', '(']) && words(&part.replace("::", "_")).count() > 1);
    let has_result_first = !split_name(head).0.trim().is_empty() && !head.contains(['"', '*', '?'])
        || words(head).count() > 1 && is_c(first_word(head));
    let is_foreign = words(rest).any(is_c)
        || has_names
        || rest.contains("*,")
        || rest.contains("*)")
        || rest.contains("...");
    (has_result_first || is_foreign && !has_fields && !head.contains('"')).then(|| {
        let line = fn_line(declaration);
        format!("a `fn` line is no C prototype: it has types of its own, and no names of parameters; write `{line}`")
    })
}

/// What comes before the function's name, and that name.
fn split_name(head: &str) -> (&str, &str) {
    let head = head.trim_end();
    head.split_at(head.trim_end_matches(|own| is_word_part(own) || own == ':').len())
}

fn fn_line(declaration: &str) -> String {
    let (head, rest) = declaration.split_once('(').unwrap_or((declaration, ""));
    let (result, name) = split_name(head);
    let (mut depth, mut parameters, mut after) = (0, vec![String::new()], "");
    for (at, character) in rest.char_indices() {
        match (character, depth) {
            (')', 0) => {
                after = &rest[at + 1..];
                break;
            }
            (',', 0) => parameters.push(String::new()),
            _ => parameters.last_mut().into_iter().for_each(|last| last.push(character)),
        }
        depth += i32::from("(<".contains(character)) - i32::from(")>".contains(character));
    }
    // A method's object is its first argument.
    let object = (name.contains("::")
        && !result.trim().is_empty()
        && !words(result).any(|word| word == "static"))
    .then_some("ptr".to_owned());
    let parameters: Vec<_> =
        object.into_iter().chain(parameters.iter().filter_map(|own| translate(own))).collect();
    let result = translate(after.trim_start().strip_prefix("->").unwrap_or(result));
    let result = result.map_or_else(String::new, |result| format!(" -> {result}"));
    format!("fn {name}({}){result};", parameters.join(", "))
}

/// `None` for `void`, `...` or nothing.
fn translate(c_type: &str) -> Option<String> {
    let has = |wanted: &str| words(c_type).any(|word| word == wanted);
    let pointers = c_type.matches(['*', '[', '&']).count();
    let spelling = match pointers {
        _ if c_type.contains("std::string") && !has("string_view") => "std::string",
        _ if c_type.trim_start().starts_with('*') => {
            let inner = c_type.trim().trim_start_matches('*');
            let own = if inner.starts_with('(') { inner.to_owned() } else { translate(inner)? };
            return Some("*".repeat(c_type.trim().len() - inner.len()) + &own);
        }
        1 if (has("char") || has("gchar")) && !has("unsigned") && !c_type.contains('(') => "str",
        1.. => "ptr",
        0 if has("void") || words(c_type).next().is_none() => return None,
        0 => {
            let of_c =
                TYPES.iter().find(|(names, _)| names.split(' ').any(has)).map(|(_, own)| *own);
            words(c_type).find_map(own_spelling).or(of_c).unwrap_or("_")
        }
    };
    Some(match spelling.strip_prefix('i') {
        Some(bits) if has("unsigned") => format!("u{bits}"),
        _ => spelling.to_owned(),
    })
}

fn number(word: &str) -> Option<&'static str> {
    TYPES.iter().find(|(names, _)| names.split(' ').any(|name| name == word)).map(|(_, own)| *own)
}

fn own_spelling(word: &str) -> Option<&'static str> {
    Leaf::SPELLINGS.iter().map(|(spelling, _)| *spelling).find(|spelling| *spelling == word)
}
