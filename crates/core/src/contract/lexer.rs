//! Text to tokens.

use std::{ops::Range, sync::Arc};

use super::{
    ContractError, Place, Source,
    zones::{code_of, is_word_part},
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// A name, keyword, variable or `_`.
    Word(String),
    Quoted(String),
    Int(u64),
    Symbol(&'static str),
    /// The braces of a `class` block and all between them, which is another language.
    ClassBody,
    End,
}

#[derive(Clone, Debug)]
pub(super) struct Token {
    pub(super) kind: Kind,
    pub(super) span: Range<usize>,
}

/// Spellings and the symbols that they stand for. Longer ones come first.
const SYMBOLS: &[(&str, &str)] = &[
    ("<-", "<-"),
    ("⇐", "<-"),
    ("←", "<-"),
    ("⟵", "<-"),
    ("⟸", "<-"),
    ("->", "->"),
    ("→", "->"),
    ("..", ".."),
    ("<=", "<="),
    (">=", ">="),
    ("==", "=="),
    ("!=", "!="),
    ("&&", "&&"),
    ("||", "||"),
    (".", "."),
    ("<", "<"),
    (">", ">"),
    ("!", "!"),
    (":", ":"),
    (";", ";"),
    (",", ","),
    ("(", "("),
    (")", ")"),
    ("{", "{"),
    ("}", "}"),
    ("|", "|"),
    ("&", "&"),
    ("?", "?"),
    ("*", "*"),
    ("+", "+"),
    ("-", "-"),
    ("=", "="),
    ("@", "@"),
];

pub(super) fn tokens(source: &Arc<Source>) -> Result<Vec<Token>, ContractError> {
    tokens_in(source, 0..source.text.len())
}

pub(super) fn tokens_in(
    source: &Arc<Source>,
    span: Range<usize>,
) -> Result<Vec<Token>, ContractError> {
    let text = &source.text[..span.end];
    let mut tokens = Vec::new();
    let mut start = span.start;
    while let Some(first) = text[start..].chars().next() {
        let rest = &text[start..];
        let line = || rest.find('\n').map_or(rest, |end| &rest[..end]);
        let error = |length: usize, message: &str, hint: &str| {
            Place { source: source.clone(), span: start..start + length }.error(message, hint)
        };
        let (kind, length) = if first.is_whitespace()
            || matches!(first, '\u{feff}' | '\u{200b}' | '\u{1a}')
        {
            (None, first.len_utf8())
        } else if first == '#' {
            (None, line().len())
        } else if let '"' | '“' = first {
            let inner = &rest[first.len_utf8()..];
            let end =
                inner.match_indices(['"', '”', '\n']).next().filter(|(_, found)| *found != "\n");
            let (end, quote) = end.ok_or_else(|| {
                error(
                    line().len(),
                    "this quote is never closed",
                    "add `\"` before the end of the line",
                )
            })?;
            (Some(Kind::Quoted(inner[..end].to_owned())), first.len_utf8() + end + quote.len())
        } else if first == '{' && is_in_class_item(&tokens) {
            let length = braces_length(rest)
                .ok_or_else(|| error(1, "this brace is never closed", "end the block with `}`"))?;
            (Some(Kind::ClassBody), length)
        } else if first.is_ascii_digit() {
            let length = rest.find(|next: char| !is_word_part(next)).unwrap_or(rest.len());
            let int = integer(&rest[..length]).ok_or_else(|| {
                error(length, "this is not a 64-bit integer", "write it like `42` or `0x2a`")
            })?;
            (Some(Kind::Int(int)), length)
        } else if is_word_part(first) {
            let length = word_length(rest);
            (Some(Kind::Word(rest[..length].to_owned())), length)
        } else if let Some((spelling, symbol)) =
            SYMBOLS.iter().find(|(spelling, _)| rest.starts_with(spelling))
        {
            (Some(Kind::Symbol(symbol)), spelling.len())
        } else {
            let hint = match first {
                '/' => "comments start with `#`",
                _ => "put a name in double quotes if it has operators, templates or globs",
            };
            return Err(error(first.len_utf8(), &format!("unexpected character {first:?}"), hint));
        };
        tokens.extend(kind.map(|kind| Token { kind, span: start..start + length }));
        start += length;
    }
    let end = tokens.last().map_or(0, |last| last.span.end);
    tokens.push(Token { kind: Kind::End, span: end..end });
    Ok(tokens)
}

/// Whether the item that `tokens` end in starts with `class`.
fn is_in_class_item(tokens: &[Token]) -> bool {
    let is_of_item =
        |token: &&Token| !matches!(token.kind, Kind::Symbol(";" | "{" | "}") | Kind::ClassBody);
    let first = tokens.iter().rev().take_while(is_of_item).last();
    first.is_some_and(|token| matches!(&token.kind, Kind::Word(word) if word == "class"))
}

/// The length of the `{...}` that `text` starts with.
fn braces_length(text: &str) -> Option<usize> {
    let mut depth = 0;
    let close = code_of(text).bytes().position(|byte| {
        depth += i32::from(byte == b'{') - i32::from(byte == b'}');
        depth == 0
    });
    Some(close? + 1)
}

/// Words may be joined by `::`, by `::~` for a destructor, or by `-` in a clause's name.
fn word_length(text: &str) -> usize {
    let mut rest = text;
    loop {
        rest = rest.trim_start_matches(is_word_part);
        let mut joined =
            ["::~", "::", "-"].into_iter().filter_map(|joint| rest.strip_prefix(joint));
        match joined
            .find(|after| after.starts_with(|next: char| next.is_alphabetic() || next == '_'))
        {
            Some(after) => rest = after,
            None => return text.len() - rest.len(),
        }
    }
}

fn integer(digits: &str) -> Option<u64> {
    let digits = digits.replace('_', "");
    match digits.get(..2) {
        Some("0x" | "0X") => u64::from_str_radix(&digits[2..], 16).ok(),
        Some("0o") => u64::from_str_radix(&digits[2..], 8).ok(),
        // As in C. `08` is not octal, and has always been eight.
        _ if digits.starts_with('0') && !digits.contains(['8', '9']) => {
            u64::from_str_radix(&digits, 8).ok()
        }
        _ => digits.parse().ok(),
    }
}
