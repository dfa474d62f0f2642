//! The suffixes that compilers give to their copies and parts of a function, as in `get.isra.0`.

use contractmon_core::contract::demangle;

/// What a suffix says of the code that bears it.
#[derive(Clone, Copy, PartialEq)]
enum Meaning {
    /// A specialised copy, whose arguments may have been moved or dropped.
    Clone,
    /// A part that seldom runs. It is jumped to, and never called.
    Cold,
    /// The function itself, under a name that cannot clash with another file's.
    Renamed,
}

const SUFFIXES: [(&str, Meaning); 10] = [
    (".constprop", Meaning::Clone),
    (".isra", Meaning::Clone),
    (".part", Meaning::Clone),
    (".specialized", Meaning::Clone),
    (".argprom", Meaning::Clone),
    (".cold", Meaning::Cold),
    (".lto_priv", Meaning::Renamed),
    (".llvm", Meaning::Renamed),
    (".localalias", Meaning::Renamed),
    (".__uniq", Meaning::Renamed),
];

/// Where each suffix of `symbol` starts, and what it means.
fn suffixes(symbol: &str) -> impl Iterator<Item = (usize, Meaning)> {
    symbol.match_indices('.').filter_map(|(start, _)| {
        // Rust's older mangling writes `::` as `..`, so `a..partition` has no suffix.
        let is_path = symbol[..start].ends_with('.');
        let (_, meaning) = SUFFIXES.iter().find(|(text, _)| symbol[start..].starts_with(text))?;
        (!is_path).then_some((start, *meaning))
    })
}

/// The symbol without any of its suffixes.
pub fn base_symbol(symbol: &str) -> &str {
    suffixes(symbol).next().map_or(symbol, |(start, _)| &symbol[..start])
}

/// The name that the source gives to the function that `symbol` is, or is a copy or part of.
pub fn name_of(symbol: &str) -> String {
    demangle(base_symbol(symbol))
}

/// Whether it is a specialised copy, whose arguments may have been moved or dropped.
pub fn is_clone(symbol: &str) -> bool {
    suffixes(symbol).any(|(_, meaning)| meaning == Meaning::Clone)
}

/// Whether it is a part of a function that was moved out of the way, and is no function itself.
pub fn is_cold(symbol: &str) -> bool {
    suffixes(symbol).any(|(_, meaning)| meaning == Meaning::Cold)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn suffixes_may_be_stacked() {
        let symbol = "_Z3geti.lto_priv.0.isra.0.cold";
        assert_eq!(base_symbol(symbol), "_Z3geti");
        assert!(is_clone(symbol) && is_cold(symbol));
    }

    #[test]
    fn a_renamed_function_is_no_clone() {
        assert_eq!(name_of("get.llvm.123"), "get");
        assert!(!is_clone("get.llvm.123") && !is_cold("get.llvm.123"));
    }

    #[test]
    fn a_rust_path_is_no_suffix() {
        let symbol = "_ZN36_$LT$db..partition..cold..Map$GT$3get17h0123456789abcdefE";
        assert_eq!(base_symbol(symbol), symbol);
        assert!(!is_clone(symbol) && !is_cold(symbol));
    }
}
