//! Splits contract text into code, strings and comments. Unlike the lexer it accepts any text, so it
//! can serve to explain an error.

use std::ops::Range;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Zone {
    Code,
    /// What stands between the quotes, which themselves are code.
    Quoted,
    /// From the `#` to the end of the line.
    Comment,
}

/// The stretches that make up `text`, in order.
pub(super) fn zones(text: &str) -> Vec<(Zone, Range<usize>)> {
    let mut zones = Vec::new();
    let (mut zone, mut start) = (Zone::Code, 0);
    for (at, character) in text.char_indices() {
        let (next, boundary) = match (zone, character) {
            (Zone::Code, '#') => (Zone::Comment, at),
            (Zone::Code, '"' | '“') => (Zone::Quoted, at + character.len_utf8()),
            (Zone::Quoted, '"' | '”' | '\n') | (Zone::Comment, '\n') => (Zone::Code, at),
            _ => continue,
        };
        zones.push((zone, start..boundary));
        (zone, start) = (next, boundary);
    }
    zones.push((zone, start..text.len()));
    zones
}

/// `text` with spaces in place of its comments and of what is in its strings. Offsets stay the same.
pub(super) fn code_of(text: &str) -> String {
    let mut code = String::with_capacity(text.len());
    for (zone, range) in zones(text) {
        match zone {
            Zone::Code => code.push_str(&text[range]),
            _ => code.extend(range.map(|_| ' ')),
        }
    }
    code
}

/// Whether it can be part of a name.
pub(super) fn is_word_part(character: char) -> bool {
    character.is_alphanumeric() || matches!(character, '_' | '$')
}

/// The names, keywords and numbers in `code`.
pub(super) fn words(code: &str) -> impl DoubleEndedIterator<Item = &str> {
    code.split(|character| !is_word_part(character)).filter(|word| !word.is_empty())
}

/// The word that `code` starts with, which may be empty.
pub(super) fn first_word(code: &str) -> &str {
    &code[..code.len() - code.trim_start_matches(is_word_part).len()]
}

/// The word that `code` ends with, which may be empty.
pub(super) fn last_word(code: &str) -> &str {
    &code[code.trim_end_matches(is_word_part).len()..]
}
