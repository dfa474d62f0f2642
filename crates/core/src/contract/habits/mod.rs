//! Gives a syntax error the hint that names its cause, where that is a habit from C.
//!
//! The parser knows what it expected, but the cause often lies a few tokens back, or in the shape of
//! the whole item. So these rules read the text around the error, and the first that fits gives the hint.

mod calls;
mod items;
mod prototype;
#[cfg(test)]
mod tests;

use super::{
    ContractError, c_integer,
    misreading::{characters::invisible, known},
    zones::{code_of, first_word, is_word_part, words},
};

const CLAUSE_WORDS: [&str; 8] =
    ["contract", "serial", "guarded", "invariant", "sync", "lock", "drop", "task"];

/// The text around an error, without comments or the insides of strings.
struct Site<'a> {
    /// From the start of the item, or of the line of a block, up to the error.
    before: &'a str,
    /// From the error to the end of the item.
    after: &'a str,
    /// Both together.
    item: &'a str,
    /// From the error to the end of its line, as it is written.
    written: &'a str,
    is_first_item: bool,
    /// The error is at the first line of a block.
    opens_block: bool,
}

pub(super) fn explain(mut error: ContractError) -> ContractError {
    let Some(place) = &error.place else { return error };
    let (text, span) = (&place.source.text, &place.span);
    let code = code_of(text);
    let at = code.floor_char_boundary(span.start);
    let start = code[..at].rfind([';', '{', '}']).map_or(0, |end| end + 1);
    let end = code[at..].find(';').map_or(code.len(), |length| at + length);
    let site = Site {
        before: code[start..at].trim_start(),
        after: &code[at..end],
        item: code[start..end].trim(),
        written: text[span.start..].lines().next().unwrap_or_default(),
        is_first_item: start == 0,
        opens_block: code[..start].ends_with('{'),
    };
    let is = |start: &str| error.message.starts_with(start);
    let lacks_constant = is("expected a number")
        || is("expected an operand")
        || is("there is no constant")
        || error.message.ends_with("nor a constant");
    let constant = lacks_constant.then(|| constant(&site, text)).flatten();
    let hint = if constant.is_some() {
        constant
    } else if is("expected") || is("unexpected") {
        let rules = [
            characters,
            calls::arrow,
            items::item,
            glob,
            condition,
            calls::argument,
            calls::sequence,
        ];
        rules.iter().find_map(|rule| rule(&site))
    } else if is("this is not a 64-bit integer") {
        let is_name = site.before.trim_end() == site.keyword() && site.is_in_clause();
        (c_integer(&text[span.clone()]).map(|value| format!("write `{value}`"))).or_else(|| {
            is_name.then(|| "a name that starts with a digit goes in double quotes".to_owned())
        })
    } else if is("this quote is never closed")
        && text[..span.start].lines().last().is_some_and(|line| line.contains("\\\""))
    {
        Some("strings have no escapes, so `\\\"` ends one".to_owned())
    } else if is("this side can match no call") {
        let is_glob = |piece: &&str| piece.contains(['*', '?']) && piece.starts_with(is_word_part);
        let mut pieces =
            code[span.clone()].split(|own: char| own.is_whitespace() || "()|".contains(own));
        pieces
            .find(is_glob)
            .map(|glob| format!("if `{glob}` is a glob, write `\"{glob}\"`; else {}", error.hint))
    } else if is("cannot read") && site.written.starts_with("\"~") {
        Some("`~` is not expanded; give the whole path, or one relative to this file".to_owned())
    } else {
        None
    };
    error.hint = hint.unwrap_or(error.hint);
    error
}

impl Site<'_> {
    fn keyword(&self) -> &str {
        first_word(self.item)
    }

    fn is_in_clause(&self) -> bool {
        CLAUSE_WORDS.contains(&self.keyword())
    }

    fn is_in_condition(&self) -> bool {
        self.keyword() == "where" || words(self.before).any(|word| word == "holds")
    }

    /// Whether the error lies between the parentheses of a call.
    fn is_in_arguments(&self) -> bool {
        let Some(open) = self.before.rfind(['(', ')']) else { return false };
        self.before[open..].starts_with('(')
            && self.before[..open].ends_with(|last| is_word_part(last) || "\"”".contains(last))
    }

    fn sees(&self, starts: &[&str]) -> bool {
        starts.iter().any(|start| self.after.starts_with(start))
    }

    fn follows(&self, ends: &[&str]) -> bool {
        ends.iter().any(|end| self.before.trim_end().ends_with(end))
    }
}

fn characters(site: &Site) -> Option<String> {
    let mut rest = site.written.chars();
    let hint = match rest.next()? {
        '/' if site.sees(&["//"]) => "a comment starts with `#`, not with `//`",
        '/' if site.sees(&["/*"]) => {
            "there are no `/* */` comments; start each line of one with `#`"
        }
        '\\' if site.follows(&["\""]) || site.sees(&["\\\""]) => {
            "strings have no escapes, so `\\\"` ends one"
        }
        '\\' if rest.as_str().trim().is_empty() => {
            "an item goes on to its `;`, so it needs no `\\` at the end of a line"
        }
        '\'' | '‘' | '`' => {
            let inner = rest.as_str().split(['\'', '’', '`']).next().unwrap_or_default();
            return Some(match character_code(inner) {
                Some(code) => format!(
                    "a character is its number: write `{code}` for '{inner}'; a string has double quotes"
                ),
                None => format!("strings and names have double quotes: write `\"{inner}\"`"),
            });
        }
        first if !first.is_whitespace() => {
            let name = invisible(first)?;
            return Some(format!(
                "this is {name} (U+{:04X}), which cannot be seen; delete it",
                u32::from(first)
            ));
        }
        _ => return None,
    };
    Some(hint.to_owned())
}

/// The value of what stands between the quotes of a C character.
fn character_code(inner: &str) -> Option<u8> {
    match inner.as_bytes() {
        [code] | [b'\\', code @ (b'\\' | b'"')] => Some(*code),
        b"\\n" => Some(b'\n'),
        b"\\t" => Some(b'\t'),
        b"\\r" => Some(b'\r'),
        [b'\\', b'x', ..] => u8::from_str_radix(&inner[2..], 16).ok(),
        [b'\\', ..] => u8::from_str_radix(&inner[1..], 8).ok(),
        _ => None,
    }
}

/// A name with `*` or `?` in it, at the error or in the call that the error is in.
fn glob(site: &Site) -> Option<String> {
    let takes_names = site.is_in_clause() || matches!(site.keyword(), "fn" | "within" | "except");
    if !takes_names || site.is_in_condition() {
        return None;
    }
    let is_part = |own: char| is_word_part(own) || matches!(own, '*' | '?' | ':');
    let around = |at: usize| {
        let start = site.item[..at].trim_end_matches(is_part).len();
        let end = site.item.len() - site.item[at..].trim_start_matches(is_part).len();
        let name = &site.item[start..end];
        let is_pointer = site.item[..start].trim_end().ends_with(['(', ','])
            || words(&site.item[..start]).any(|word| word == "by");
        let is_repeat = site.item[..start].ends_with([')', '"', '”']);
        let is_glob = name.contains(['*', '?']) && name.contains(is_word_part);
        Some(name).filter(|_| is_glob && !is_pointer && !is_repeat)
    };
    let at = site.before.len().min(site.item.len());
    let open = site.before.rfind(['(', ')']).filter(|&open| site.before[open..].starts_with('('));
    let glob = match open.filter(|&open| open < site.item.len()) {
        Some(open) => around(open),
        None => around(at),
    }?;
    Some(format!("a glob goes in double quotes: write `\"{glob}\"`"))
}

/// The `const` line for a name that stands where only a number can.
fn constant(site: &Site, text: &str) -> Option<String> {
    let name = first_word(site.after);
    let rest = site.after[name.len()..].trim_start();
    if !name.starts_with(char::is_uppercase)
        || rest.starts_with(['.', '('])
        || rest.starts_with("->")
    {
        return None;
    }
    let defined = text.lines().find_map(|line| {
        let rest = line.trim_start().strip_prefix("#define")?.trim_start();
        c_integer(
            rest.strip_prefix(name).filter(|_| first_word(rest) == name)?.trim_end_matches(';'),
        )
    });
    match (defined, known::value(name)) {
        (Some(value), _) => {
            Some(format!("`#define` is only a comment; write `const {name} = {value};`"))
        }
        (None, Some(value)) => Some(format!("add `const {name} = {value};`")),
        // In a `where` it may be a misspelt variable, and the hint there says both.
        (None, None) => (site.is_in_clause() && name != "NULL")
            .then(|| format!("add `const {name} = VALUE;` with its number")),
    }
}

fn condition(site: &Site) -> Option<String> {
    if !site.is_in_condition() {
        return None;
    }
    let hint = match first_word(site.after) {
        "and" | "AND" => "`and` is written `&&`",
        "or" | "OR" => "`or` is written `||`",
        "not" | "NOT" => "`not` is written `!( )`",
        _ if site.keyword() == "where" && site.sees(&["->", "."]) => {
            "`where` tests arguments and results; give one a type like `_.count` in a `fn` line to read its field"
        }
        word if site.after[word.len()..].starts_with("->") => {
            "a field is written `C.count`, also behind a pointer"
        }
        _ if site.keyword() == "where"
            && site.sees(&["("])
            && site.before.ends_with(is_word_part) =>
        {
            "no function can be called here; strings compare with `==` and `!=`, or with `matches \"GLOB\"`"
        }
        _ if site.sees(&["*", "/", "%"]) && !site.follows(&["by"]) => {
            "numbers can be added and subtracted, but not multiplied or divided"
        }
        _ if site.sees(&["="]) && !site.sees(&["=="]) && !site.follows(&["="]) => {
            "a comparison for equality is `==`"
        }
        _ => return None,
    };
    Some(hint.to_owned())
}
