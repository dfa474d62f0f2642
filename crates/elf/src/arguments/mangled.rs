//! What a function's symbol says of its parameters and its result.

use contractmon_core::contract::{Leaf, short_name};
use cpp_demangle::DemangleOptions;

/// Library classes that are passed and returned by address, since copying them runs code.
const BY_ADDRESS: &[&str] = &[
    "string",
    "basic_string",
    "vector",
    "deque",
    "list",
    "map",
    "multimap",
    "set",
    "multiset",
    "unordered_map",
    "unordered_set",
    "function",
    "shared_ptr",
    "weak_ptr",
    "unique_ptr",
];

pub(crate) enum Language {
    /// The symbol is not mangled, and says nothing.
    C,
    /// The symbol holds no parameter types.
    Rust,
    Cpp(Declaration),
}

#[derive(Debug, PartialEq)]
pub(crate) struct Declaration {
    /// Without `this`.
    pub(crate) parameters: Vec<Kind>,
    pub(crate) is_variadic: bool,
    /// `None` if the name does not show it: a class and a namespace are mangled alike.
    pub(crate) has_this: Option<bool>,
    pub(crate) result: ResultHint,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Integer(Leaf),
    Float,
    /// A class that is known to be passed by address.
    Address,
    /// An enum, or a class that may take no register, or one, or two.
    Opaque,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ResultHint {
    /// A number, a pointer, a reference or nothing.
    Plain,
    /// A class that is known to be returned through a hidden pointer.
    Object,
    /// A class, or a reference to one.
    MayBeObject,
    Unsaid,
}

pub(crate) fn language(symbol: &str) -> Language {
    // A legacy Rust symbol is a valid C++ one too, but for its hash.
    let rust = rustc_demangle::try_demangle(symbol);
    if rust.is_ok_and(|rust| symbol.starts_with("_R") || format!("{rust:#}") != rust.to_string()) {
        return Language::Rust;
    }
    declaration(symbol).map_or(Language::C, Language::Cpp)
}

pub(crate) fn declaration(symbol: &str) -> Option<Declaration> {
    let symbol = symbol.split('.').next().filter(|symbol| symbol.starts_with("_Z"))?;
    let parsed = cpp_demangle::Symbol::new(symbol).ok()?;
    let spell = |options: DemangleOptions| parsed.demangle_with_options(&options).ok();
    let whole = spell(DemangleOptions::new())?;
    let bare = spell(DemangleOptions::new().no_return_type())?;
    let close = bare.rfind(')')?;
    let open = outside_brackets(&bare[..close], b'(').next()?;
    let (name, list, qualifiers) = (&bare[..open], &bare[open + 1..close], &bare[close + 1..]);

    let mut spellings = Vec::new();
    let mut end = list.len();
    for comma in outside_brackets(list, b',') {
        spellings.push(list[comma + 1..end].trim());
        end = comma;
    }
    spellings.push(&list[..end]);
    let is_variadic = spellings[0] == "...";
    let parameters = spellings.iter().rev().filter(|own| !["", "void", "..."].contains(own));

    let short = short_name(&bare);
    let mut path = short.rsplit("::");
    let (last, scope) = (path.next()?, path.next());
    let makes_or_ends = scope == Some(last.trim_start_matches('~'));
    let has_this = match scope {
        None => Some(false),
        Some(_) if makes_or_ends || !qualifiers.trim().is_empty() => Some(true),
        Some(_) => None,
    };
    // Only a template's symbol holds its return type. Others get a tag if it involves `std::string`.
    let result = match whole.strip_suffix(&bare).map(str::trim).filter(|own| !own.is_empty()) {
        _ if makes_or_ends => ResultHint::Plain,
        Some("void") => ResultHint::Plain,
        Some(spelling) => match kind(spelling) {
            Kind::Integer(_) | Kind::Float => ResultHint::Plain,
            Kind::Address => ResultHint::Object,
            Kind::Opaque => ResultHint::Unsaid,
        },
        None if name.ends_with("[abi:cxx11]") => ResultHint::MayBeObject,
        None => ResultHint::Unsaid,
    };
    Some(Declaration {
        parameters: parameters.map(|own| kind(own)).collect(),
        is_variadic,
        has_this,
        result,
    })
}

/// Where `wanted` stands in `text` outside all brackets, from the end.
fn outside_brackets(text: &str, wanted: u8) -> impl Iterator<Item = usize> {
    let mut depth = 0;
    text.bytes().enumerate().rev().filter_map(move |(index, byte)| {
        let is_found = byte == wanted && depth == 0;
        depth += i32::from(b")>]}".contains(&byte)) - i32::from(b"(<[{".contains(&byte));
        is_found.then_some(index)
    })
}

fn kind(spelling: &str) -> Kind {
    let int = |bytes, signed| Kind::Integer(Leaf::Int { bytes, signed });
    let spelling = spelling.trim_end_matches(" const");
    match spelling {
        "bool" => Kind::Integer(Leaf::Bool),
        "char" | "signed char" => int(1, true),
        "unsigned char" | "char8_t" => int(1, false),
        "short" => int(2, true),
        "unsigned short" | "char16_t" => int(2, false),
        "int" | "wchar_t" => int(4, true),
        "unsigned int" | "char32_t" => int(4, false),
        "long" | "long long" => int(8, true),
        "unsigned long" | "unsigned long long" => int(8, false),
        "float" | "double" => Kind::Float,
        _ if spelling.ends_with(['*', '&']) => Kind::Integer(Leaf::POINTER),
        // A pointer to a function or to an array.
        _ if spelling.ends_with([')', ']'])
            && (spelling.contains("(*)") || spelling.contains("(&)")) =>
        {
            Kind::Integer(Leaf::POINTER)
        }
        _ => {
            let class = short_name(spelling).replace("__cxx11::", "").replace("__1::", "");
            let is_known = class.strip_prefix("std::").is_some_and(|own| BY_ADDRESS.contains(&own));
            if is_known { Kind::Address } else { Kind::Opaque }
        }
    }
}
