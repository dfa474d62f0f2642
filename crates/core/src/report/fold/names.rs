//! The names that outlive a build: of a function, of a finding, and in a `suppress` line.

use crate::{
    contract::{demangle, short_name},
    text::is_unprintable,
};

/// What compilers append, after a dot, to the name of a function that they copy or split.
const CLONE_WORDS: &[&str] = &[
    "__uniq",
    "clone",
    "cold",
    "constprop",
    "isra",
    "llvm",
    "localalias",
    "lto_priv",
    "part",
    "specialized",
];

/// A function as its source names it: no parameters, generic arguments, hash or clone suffix.
pub(super) fn plain_function(symbol: &str) -> String {
    let demangled = demangle(symbol);
    let mut name = demangled.split(" [clone ").next().unwrap_or_default();
    while let Some((stem, suffix)) = name.rsplit_once('.')
        && (CLONE_WORDS.contains(&suffix) || suffix.bytes().all(|byte| byte.is_ascii_digit()))
    {
        name = stem;
    }
    if let Some((stem, hash)) = name.rsplit_once("::h")
        && hash.len() == 16
        && hash.bytes().all(|byte| byte.is_ascii_hexdigit())
    {
        name = stem;
    }
    Some(short_name(name)).filter(|short| !short.is_empty()).unwrap_or_else(|| symbol.to_owned())
}

/// A path without its directories.
pub(super) fn base_name(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or(path)
}

/// FNV-1a of the parts. Users store the result in baselines, so the method must never change.
pub(super) fn id(parts: &[&str]) -> String {
    let bytes = parts.iter().flat_map(|part| part.bytes().chain([0]));
    let hash = bytes.fold(0xcbf2_9ce4_8422_2325_u64, |hash, byte| {
        (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3)
    });
    format!("{hash:016x}")
}

/// A glob that fits `name`. Strings have no escapes, so `?` stands for what one cannot hold.
pub(super) fn glob_for(name: &str) -> String {
    let glob =
        name.replace(|letter| matches!(letter, '"' | '”' | '*') || is_unprintable(letter), "?");
    match glob.as_str() {
        "" => "*".to_owned(),
        // The language does not take `_` for a name, even in quotes.
        "_" => "?".to_owned(),
        _ => glob,
    }
}

/// One `suppress` item. The reason is for the user to replace.
pub(super) fn suppress_item(clause: &str, glob: &str) -> String {
    let is_word = clause.starts_with(|first: char| first.is_ascii_alphabetic())
        && clause.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_');
    let quote = if is_word { "" } else { "\"" };
    format!("suppress {quote}{clause}{quote} in \"{glob}\" because \"TODO: say why\";")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_function_keeps_its_name_whatever_the_compiler_adds() {
        for (symbol, plain) in [
            ("refund.constprop.0.isra.0", "refund"),
            ("refund.part.1.cold", "refund"),
            ("refund.llvm.8812", "refund"),
            ("shop::refund(int) [clone .cold]", "shop::refund"),
            ("_ZN4shop6refundEi.isra.0", "shop::refund"),
            ("shop::Cart<int>::add(int) const", "shop::Cart::add"),
            ("shop::refund::h0123456789abcdef", "shop::refund"),
            ("_ZN4shop6refund17h0123456789abcdefE", "shop::refund"),
            ("demo.Shop.refund", "demo.Shop.refund"),
            (".1", ".1"),
        ] {
            assert_eq!(plain_function(symbol), plain);
        }
    }
}
