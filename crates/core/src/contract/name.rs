//! Matching the names in contracts with the names of a program's functions.

use cpp_demangle::DemangleOptions;
use wildmatch::WildMatch;

/// A symbol as contracts spell it: Rust without its hash, C++ without its return type.
pub fn demangle(symbol: &str) -> String {
    // Legacy Rust symbols are valid C++ ones too; the hash gives them away.
    if let Ok(rust) = rustc_demangle::try_demangle(symbol) {
        let plain = format!("{rust:#}");
        if symbol.starts_with("_R") || plain != rust.to_string() {
            return plain;
        }
    }
    let options = DemangleOptions::new().no_return_type();
    symbol
        .starts_with("_Z")
        .then(|| cpp_demangle::Symbol::new(symbol).ok()?.demangle_with_options(&options).ok())
        .flatten()
        .map_or_else(|| symbol.to_owned(), |name| without_abi_tags(&name))
}

fn without_abi_tags(name: &str) -> String {
    let mut pieces = name.split("[abi:");
    let first = pieces.next().unwrap_or_default().to_owned();
    pieces.fold(first, |kept, piece| kept + piece.split_once(']').map_or(piece, |(_, rest)| rest))
}

/// A demangled name without parameters or generic arguments: `shop::List::find`.
pub fn short_name(name: &str) -> String {
    without_generics(&with_plain_self(&without_parameters(name)))
}

fn without_parameters(name: &str) -> String {
    let name = name.replace("(anonymous namespace)::", "");
    let Some(close) = name.rfind(')').filter(|&close| !name[close..].contains([':', '>'])) else {
        return name;
    };
    let mut depth = 0;
    for (index, byte) in name[..=close].bytes().enumerate().rev() {
        depth += i32::from(byte == b')') - i32::from(byte == b'(');
        if depth == 0 {
            // In `operator()` the parentheses are the name.
            let end = if name[..index].ends_with("operator") { name.len() } else { index };
            return name[..end].to_owned();
        }
    }
    name
}

/// The length of the `<...>` that `text` starts with.
fn bracket_length(text: &str) -> Option<usize> {
    let mut depth = 0;
    let mut previous = 0;
    text.bytes()
        .position(|byte| {
            depth += i32::from(byte == b'<') - i32::from(byte == b'>' && previous != b'-');
            previous = byte;
            depth == 0
        })
        .map(|close| close + 1)
}

/// Rust's `<Type as Trait>::method` and `<Type>::method` become `Type::method`.
fn with_plain_self(name: &str) -> String {
    match name.starts_with('<').then(|| bracket_length(name)).flatten() {
        Some(length) => {
            let inner = &name[1..length - 1];
            inner.split_once(" as ").map_or(inner, |(this, _)| this).to_owned() + &name[length..]
        }
        None => name.to_owned(),
    }
}

fn without_generics(name: &str) -> String {
    let mut kept = String::new();
    let mut rest = name;
    while let Some(open) = rest.find('<') {
        kept += &rest[..open];
        rest = &rest[open..];
        let is_operator = kept.ends_with("operator") || kept.ends_with("operator<");
        match bracket_length(rest).filter(|_| !is_operator) {
            Some(length) => {
                kept.truncate(kept.trim_end_matches("::").trim_end().len());
                rest = &rest[length..];
            }
            None => {
                kept.push('<');
                rest = &rest[1..];
            }
        }
    }
    kept + rest
}

fn without_spaces(name: &str) -> String {
    name.replace(' ', "")
}

/// Whether some text fits both globs. `row[j]` is whether one fits both what has been read of
/// `one`, and the first `j` characters of `other`.
fn globs_overlap(one: &str, other: &str) -> bool {
    let other: Vec<char> = other.chars().collect();
    let mut row: Vec<bool> =
        (0..=other.len()).map(|end| other[..end].iter().rev().all(|&own| own == '*')).collect();
    for own in one.chars() {
        let mut next = vec![row[0] && own == '*'];
        for (at, &theirs) in other.iter().enumerate() {
            next.push(match own == '*' || theirs == '*' {
                true => row[at + 1] || next[at],
                false => row[at] && (own == theirs || own == '?' || theirs == '?'),
            });
        }
        row = next;
    }
    row[other.len()]
}

/// A function's name as a contract spells it, which may stand for several of a program's.
#[derive(Clone, Debug)]
pub struct NamePattern {
    spelling: String,
    compact: String,
    glob: Option<WildMatch>,
    needle: String,
    /// The names that `except` leaves out of the glob.
    left_out: Vec<NamePattern>,
}

impl NamePattern {
    /// From a plain or mangled name, or a glob.
    pub fn new(spelling: &str) -> Self {
        let name = demangle(spelling);
        let short = short_name(&name);
        // A `*` in parameters, generic arguments or an operator belongs to C++.
        let is_glob = short.contains(['*', '?']) && !short.contains("operator");
        let last = short.rsplit("::").next().unwrap_or_default();
        let words =
            last.split(|character: char| !character.is_ascii_alphanumeric() && character != '_');
        // Operators and the constructors of `std` types are abbreviated when mangled.
        let abbreviated = short.contains("operator") || short.starts_with("std::");
        let needle =
            words.max_by_key(|word| word.len()).filter(|_| !abbreviated).unwrap_or_default();
        // Java's nested classes may be spelt either way, and traces spell them with dots.
        let is_java = super::java::JavaName::parse(spelling).is_some();
        let compact = without_spaces(&if is_java { name.replace('$', ".") } else { name });
        Self {
            spelling: spelling.to_owned(),
            glob: is_glob.then(|| WildMatch::new(&compact)),
            compact,
            needle: needle.to_owned(),
            left_out: Vec::new(),
        }
    }

    /// As it was spelt.
    pub fn as_str(&self) -> &str {
        &self.spelling
    }

    /// A cheap test on a mangled symbol, which spares demangling most of a large program.
    pub fn may_match_symbol(&self, symbol: &str) -> bool {
        symbol.contains(&self.needle)
    }

    /// Whether this names the function that [`demangle`] spells `name`.
    pub fn matches(&self, name: &str) -> bool {
        self.spells(name) && !self.leaves_out(name)
    }

    /// The names that an `except` line has left out of this glob.
    pub fn left_out(&self) -> &[Self] {
        &self.left_out
    }

    /// Whether an `except` line has left the function out of this glob.
    pub fn leaves_out(&self, name: &str) -> bool {
        self.left_out.iter().any(|exception| exception.spells(name))
    }

    pub(super) fn is_glob(&self) -> bool {
        self.glob.is_some()
    }

    pub(super) fn without(&self, left_out: Vec<Self>) -> Self {
        Self { left_out, ..self.clone() }
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        let left_out = self.left_out.iter().map(Self::as_str);
        self.spelling == other.spelling && left_out.eq(other.left_out.iter().map(Self::as_str))
    }

    /// Whether it is plain that this stands for every function that the glob `other` does.
    pub(super) fn covers(&self, other: &Self) -> bool {
        let fits = |glob: &WildMatch| glob.matches(&other.compact);
        self.compact == other.compact
            || !self.compact.contains('?') && self.glob.as_ref().is_some_and(fits)
    }

    /// Whether some function could fit both.
    pub(super) fn overlaps(&self, other: &Self) -> bool {
        let short = |name: &Self| without_spaces(&short_name(&demangle(&name.spelling)));
        globs_overlap(&self.compact, &other.compact) || globs_overlap(&short(self), &short(other))
    }

    fn spells(&self, name: &str) -> bool {
        let is_spelling = |form: &str| {
            let form = without_spaces(form);
            form == self.compact || self.glob.as_ref().is_some_and(|glob| glob.matches(&form))
        };
        if name == self.spelling || self.glob.is_none() && is_spelling(name) {
            return true;
        }
        let bare = without_parameters(name);
        let plain_self = with_plain_self(&bare);
        let unqualified = name.trim_end_matches([' ', '&']).trim_end_matches(" const");
        self.glob.is_none() && is_spelling(unqualified)
            || is_spelling(&bare)
            || is_spelling(&plain_self)
            || is_spelling(&without_generics(&plain_self))
    }
}
