//! Hints for an item that has the wrong shape altogether.

use super::{Site, prototype};
use crate::contract::zones::{is_word_part, words};

const OTHER_WORDS: [&str; 9] =
    ["fn", "include", "library", "suppress", "const", "where", "within", "except", "advice"];

/// What is wrong with the item as a whole.
pub(super) fn item(site: &Site) -> Option<String> {
    let keyword = site.keyword();
    let second = words(site.item).nth(1).unwrap_or_default();
    let hint = match keyword {
        _ if site.opens_block
            && site.sees(&["0", "1", "2", "3", "4", "5", "6", "7", "8", "9"])
            && site.before.is_empty() =>
        {
            "there are no counts: write the call again, or use `?`, `*` or `+`"
        }
        _ if site.opens_block => return None,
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
        "fn" if site.follows(&[")"])
            && site.before.matches('(').count() == site.before.matches(')').count()
            && (site.sees(&[":", "="]) || site.after.starts_with(is_word_part))
            && !site.after.contains('\n') =>
        {
            "a result's type follows an arrow: `fn NAME(ptr) -> i32;`"
        }
        "fn" if site.sees(&["&str", "string", "String"]) => {
            "a C string is `str`, Rust's `&str` is `slice`, and C++'s is `std::string`"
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
