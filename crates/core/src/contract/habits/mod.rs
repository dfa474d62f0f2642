//! Gives a syntax error the hint that names its cause, where that is a habit from C.
//!
//! The parser knows what it expected, but the cause often lies a few tokens back, or in the shape of
//! the whole item. So these rules read the text around the error, and the first that fits gives the hint.

mod prototype;
#[cfg(test)]
mod tests;

use super::{
    ContractError, c_integer,
    misreading::characters::invisible,
    zones::{code_of, first_word, is_word_part, last_word, words},
};

const CLAUSE_WORDS: [&str; 8] =
    ["contract", "serial", "guarded", "invariant", "sync", "lock", "drop", "task"];
const OTHER_WORDS: [&str; 9] =
    ["fn", "include", "library", "suppress", "const", "where", "within", "except", "advice"];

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
    };
    let is = |start: &str| error.message.starts_with(start);
    let hint = if is("expected") || is("unexpected") {
        let rules = [characters, arrow, item, glob, condition, argument, sequence];
        rules.iter().find_map(|rule| rule(&site))
    } else if is("this is not a 64-bit integer") {
        c_integer(&text[span.clone()]).map(|value| format!("write `{value}`"))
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

fn arrow(site: &Site) -> Option<String> {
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

/// What is wrong with the item as a whole.
fn item(site: &Site) -> Option<String> {
    let keyword = site.keyword();
    let second = words(site.item).nth(1).unwrap_or_default();
    let hint = match keyword {
        "" if site.written.starts_with(';') => "there is one `;` too many",
        "" if site.item.starts_with('[') && !site.item.contains('(') => CONFIGURATION,
        "listen" if site.item["listen".len()..].trim_start().starts_with('=') => CONFIGURATION,
        "" if site.item.starts_with("<-") && !site.is_first_item => ENDED_EARLY,
        "enum" | "typedef" | "struct" | "class" | "union" if !site.item.contains('(') => {
            "C's declarations are not read; name each number like `const FOUND = 0;`"
        }
        "import" | "use" | "using" | "require" => "write `include \"sqlite3\";`",
        "include" if site.sees(&["<"]) => "the name goes in double quotes: `include \"sqlite3\";`",
        "include" | "library" if !site.item.contains(['"', '“']) && !second.is_empty() => {
            let name = site.item[keyword.len()..].lines().next().unwrap_or_default().trim();
            return name
                .contains(['.', '/', '*'])
                .then(|| format!("write `{keyword} \"{name}\";`"));
        }
        "fn" => return prototype::of_fn_line(site.item),
        _ if site.is_in_clause() && site.sees(&["{", "="]) && !site.before.contains([':', '(']) => {
            return Some(format!("a clause's name is followed by a colon: `{keyword} NAME: ...;`"));
        }
        _ if site.is_in_clause()
            && site.sees(&["("])
            && !site.before.contains(':')
            && !matches!(keyword, "drop" | "task") =>
        {
            return Some(format!(
                "a clause needs a name, and a colon after it: `{keyword} NAME: ...;`"
            ));
        }
        _ if site.is_in_clause() || OTHER_WORDS.contains(&keyword) && keyword != "const" => {
            return None;
        }
        _ => {
            return prototype::of_declaration(site.item).or_else(|| {
                let rest = site.item[keyword.len()..].trim_start();
                let is_call = rest.starts_with('(') || rest.starts_with('=') && rest.contains('(');
                match () {
                    () if keyword.is_empty() || keyword == "const" => None,
                    () if is_call && !site.is_first_item => Some(ENDED_EARLY.to_owned()),
                    () if is_call => Some(
                        "a clause starts with its kind and its name: `contract NAME: ...;`"
                            .to_owned(),
                    ),
                    () if rest.starts_with(": ") => {
                        Some(format!("a clause starts with its kind: `contract {keyword}: ...;`"))
                    }
                    () => None,
                }
            });
        }
    };
    Some(hint.to_owned())
}

const CONFIGURATION: &str = "this looks like the daemon's configuration, which `contractmon serve --check --config FILE` checks";
const ENDED_EARLY: &str = "the `;` before this ended the item; calls in a row need only a space, and \
                           a new clause starts with `contract NAME:`";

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

fn condition(site: &Site) -> Option<String> {
    if !site.is_in_condition() {
        return None;
    }
    let hint = match first_word(site.after) {
        "and" | "AND" => "`and` is written `&&`",
        "or" | "OR" => "`or` is written `||`",
        "not" | "NOT" => "`not` is written `!( )`",
        _ if site.sees(&["->"]) => "a field is written `C.count`, also behind a pointer",
        _ if site.sees(&["="]) && !site.sees(&["=="]) && !site.follows(&["="]) => {
            "a comparison for equality is `==`"
        }
        _ => return None,
    };
    Some(hint.to_owned())
}

fn argument(site: &Site) -> Option<String> {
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
fn sequence(site: &Site) -> Option<String> {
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
            && !site.sees(&[".."])
            && site.before.ends_with(is_word_part)
            && site.after.trim_start_matches(['-', '>', '.']).starts_with(is_word_part) =>
        {
            "a method is `Class::method(Object, K)`; put any other name with such signs in double quotes"
        }
        _ if site.sees(&["..."]) && is_regular => {
            "other calls may lie between those of a sequence anyway, so leave out `...`"
        }
        _ => return None,
    };
    Some(hint.to_owned())
}
