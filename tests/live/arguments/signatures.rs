//! Writes programs whose functions have random signatures, and are called with known values.

use std::fmt::Write;

use fastrand::Rng;
use serde_json::Value;

const MAX_PARAMETERS: usize = 11;
/// A probe reads at most eight values, and a string takes two.
const MAX_KEYS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Language {
    C,
    Cpp,
    Rust,
}

/// A type that a contract can compare. `#` in `value` stands for a number below 100.
#[derive(Clone, Copy)]
struct Key {
    spelling: &'static str,
    value: &'static str,
    expected: fn(i64) -> Value,
}

const fn key(spelling: &'static str, value: &'static str, expected: fn(i64) -> Value) -> Key {
    Key { spelling, value, expected }
}

const C_KEYS: &[Key] = &[
    key("long", "#L << 33", |number| (number << 33).into()),
    key("int", "-#", |number| (-number).into()),
    key("unsigned short", "# * 300", |number| (number * 300).into()),
    key("signed char", "#", Value::from),
    key("text", "(text)(#L << 34)", |number| (number << 34).into()),
    key("enum colour", "(enum colour)#", Value::from),
    key("bool", "# > 0", |_| 1.into()),
];
const C_OTHERS: &[&str] = &[
    "float",
    "double",
    "long double",
    "__int128",
    "_Complex double",
    "_Complex float",
    "vector",
    "struct pair",
    "struct mixed",
    "struct floats",
    "struct big",
    "struct odd",
    "struct packed",
    "struct extended",
    "struct aligned",
    "struct wrapped",
    "struct bits",
    "struct bytes",
    "struct straddling",
    "union either",
    "__float128",
];
const C_TYPES: &str = "
#include <stdbool.h>
typedef const char *text;
typedef int vector __attribute__((vector_size(16)));
enum colour { RED, LAST = 1000 };
struct pair { long first, second; };
struct mixed { double weight; int count; };
struct floats { float parts[3]; };
struct big { long words[5]; };
struct odd { char bytes[3]; };
struct __attribute__((packed)) packed { char tag; long value; };
struct extended { long double value; };
struct __attribute__((aligned(32))) aligned { long value; };
struct wrapped { vector value; };
struct bits { unsigned low : 3; long high : 60; float weight; };
struct bytes { char bytes[8]; double weight; };
struct straddling { float weight; int counts[2]; };
union either { double weight; long count; };
static volatile long effect;
#define USE(value) __asm__ volatile(\"\" : : \"m\"(value))
#define HIDE(type, value) ({ volatile type hidden = value; hidden; })
";
const CPP_OTHERS: &[&str] = &[
    "Empty",
    "Destroyed",
    "Defaulted",
    "Trivial",
    "Pinned",
    "MoveOnly",
    "InArray",
    "Virtual",
    "Derived",
    "Method",
    "Assigned",
];
const CPP_TYPES: &str = "
struct Empty {};
struct Destroyed { long value; ~Destroyed() { effect = 0; } };
struct Defaulted { int value; ~Defaulted(); };
Defaulted::~Defaulted() = default;
struct Trivial { long first, second; ~Trivial() = default; };
struct Pinned { int value = 0; Pinned() {} Pinned(const Pinned &) = delete; };
struct MoveOnly { long first = 0, second = 0; MoveOnly() {} MoveOnly(MoveOnly &&) = default; };
struct InArray { Destroyed items[2]; };
struct Virtual { virtual void act() {} };
struct Derived : Empty { double weight; };
struct Assigned { long first, second; Assigned &operator=(Assigned &&) { return *this; } };
typedef void (Virtual::*Method)();
template <class T> using Type = T;
";

const RUST_KEYS: &[Key] = &[
    key("u64", "# << 33", |number| (number << 33).into()),
    key("i32", "-#", |number| (-number).into()),
    key("u16", "# * 300", |number| (number * 300).into()),
    key("u8", "#", Value::from),
    key("bool", "# > 0", |_| 1.into()),
    key("*const u8", "(#usize << 34) as *const u8", |number| (number << 34).into()),
    key("&'static ()", "unsafe { &*((#usize << 20) as *const ()) }", |number| {
        (number << 20).into()
    }),
    key("Id", "Id(#)", Value::from),
    key("&'static str", "\"key #\"", |number| format!("key {number}").into()),
];
const RUST_OTHERS: &[&str] = &[
    "()",
    "f32",
    "f64",
    "u128",
    "Option<u32>",
    "Option<u64>",
    "Option<Box<u8>>",
    "Option<f64>",
    "(u8, u64)",
    "(f32, f32)",
    "(u8, u8, u8)",
    "(u32, u32, u32)",
    "[u64; 2]",
    "[u64; 5]",
    "[u8; 0]",
    "String",
    "Box<[u8]>",
    "Outcome",
    "Option<u128>",
    "std::time::Duration",
];
const RUST_TYPES: &str = "
#![allow(warnings)]
use std::hint::black_box;
struct Id(u32);
struct Outcome(std::io::Result<u32>);
impl Default for Outcome { fn default() -> Self { Self(Ok(1)) } }
";

/// A generated function, and the values that a trace of its one call should hold.
pub(super) struct Expected {
    pub(super) name: String,
    /// `None` where the contract has `_`.
    pub(super) arguments: Vec<Option<Value>>,
    pub(super) result: Option<Value>,
}

pub(super) struct Generated {
    pub(super) source: String,
    pub(super) contract: String,
    pub(super) functions: Vec<Expected>,
}

/// A parameter or a result.
struct Slot {
    spelling: &'static str,
    value: String,
    expected: Option<Value>,
    /// Others are left unused, or given a constant, so that the optimiser drops them.
    is_used: bool,
    is_hidden: bool,
}

fn slot(language: Language, random: &mut Rng, number: i64, may_be_key: bool) -> Slot {
    let keys = if language == Language::Rust { RUST_KEYS } else { C_KEYS };
    let (is_used, is_hidden) = (random.u8(..5) > 0, random.u8(..5) > 0);
    if random.bool() {
        let key = keys[random.usize(..keys.len())];
        let value = key.value.replace('#', &number.to_string());
        let expected = (may_be_key && is_used).then(|| (key.expected)(number));
        return Slot { spelling: key.spelling, value, expected, is_used, is_hidden };
    }
    let others = match language {
        Language::Rust => RUST_OTHERS,
        Language::Cpp if random.bool() => CPP_OTHERS,
        Language::C | Language::Cpp => C_OTHERS,
    };
    let spelling = others[random.usize(..others.len())];
    let value = match language {
        Language::C => format!("({spelling}){{0}}"),
        Language::Cpp => format!("Type<{spelling}>{{}}"),
        Language::Rust => "Default::default()".to_owned(),
    };
    Slot {
        spelling,
        value,
        expected: None,
        is_used,
        is_hidden: is_hidden && language == Language::Rust,
    }
}

/// The same seed gives the same program. A Rust one must be built as the crate `generated`.
pub(super) fn generate(language: Language, seed: u64, count: usize) -> Generated {
    let mut random = Rng::with_seed(seed);
    let mut source = match language {
        Language::C => C_TYPES.to_owned(),
        Language::Cpp => [C_TYPES, CPP_TYPES].concat(),
        Language::Rust => RUST_TYPES.to_owned(),
    };
    let (mut calls, mut contract, mut functions) = (String::new(), String::new(), Vec::new());
    for index in 0..count {
        let name = format!("function_{index}_");
        let first_number = random.i64(2..80);
        let mut parameters: Vec<Slot> = Vec::new();
        for number in (first_number..).take(random.usize(1..=MAX_PARAMETERS)) {
            let keys = parameters.iter().filter(|own| own.expected.is_some()).count();
            parameters.push(slot(language, &mut random, number, keys < MAX_KEYS));
        }
        let result = slot(language, &mut random, 99, true);
        let write = if language == Language::Rust { write_rust } else { write_c };
        calls += &write(&mut source, &mut random, (&name, index), &parameters, &result);

        let terms = parameters.iter().enumerate().map(|(position, own)| match own.expected {
            Some(_) => format!("K{position}"),
            None => "_".to_owned(),
        });
        let path =
            if language == Language::Rust { format!("generated::{name}") } else { name.clone() };
        let bound = if result.expected.is_some() { "R = " } else { "" };
        let terms = terms.collect::<Vec<_>>().join(", ");
        writeln!(contract, "contract c{index}: {bound}{path}({terms}) {path}() <- {path}();")
            .unwrap();
        let arguments = parameters.into_iter().map(|own| own.expected).collect();
        functions.push(Expected { name, arguments, result: result.expected });
    }
    let main = if language == Language::Rust { "fn main()" } else { "int main(void)" };
    writeln!(source, "{main} {{\n{calls}}}").unwrap();
    Generated { source, contract, functions }
}

/// Adds the function to `source`, and returns its call.
fn write_c(
    source: &mut String,
    random: &mut Rng,
    (name, index): (&str, usize),
    parameters: &[Slot],
    result: &Slot,
) -> String {
    let value = |own: &Slot| {
        if own.is_hidden {
            format!("HIDE({}, {})", own.spelling, own.value)
        } else {
            own.value.clone()
        }
    };
    let linkage = ["", "", "static", "static", "__attribute__((ms_abi))"][random.usize(..5)];
    let (mut list, mut body) = (Vec::new(), String::new());
    for (position, own) in parameters.iter().enumerate() {
        list.push(format!("{} p{position}", own.spelling));
        match (own.is_used, &own.expected) {
            (true, Some(_)) => write!(body, "effect = (long)p{position}; ").unwrap(),
            (true, None) => write!(body, "USE(p{position}); ").unwrap(),
            (false, _) => {}
        }
    }
    // A path that needs no frame makes the compiler put off making one.
    let early = if random.bool() {
        format!("if (effect == -7777) return {};", value(result))
    } else {
        String::new()
    };
    let call =
        if random.bool() { "__builtin_free(HIDE(text, 0) ? (void *)effect : 0);" } else { "" };
    writeln!(
        source,
        "{linkage} __attribute__((noinline)) {} {name}({}) {{\n    {early} {call} effect = {index}; {body}\n    return {};\n}}",
        result.spelling,
        list.join(", "),
        value(result)
    )
    .unwrap();
    let arguments: Vec<_> = parameters.iter().map(value).collect();
    let taken = if result.expected.is_some() { "effect = (long)" } else { "" };
    format!("    {taken}{name}({});\n", arguments.join(", "))
}

/// Adds the function to `source`, and returns its call.
fn write_rust(
    source: &mut String,
    random: &mut Rng,
    (name, index): (&str, usize),
    parameters: &[Slot],
    result: &Slot,
) -> String {
    let value = |own: &Slot| {
        if own.is_hidden { format!("black_box({})", own.value) } else { own.value.clone() }
    };
    let convention = ["", "", "", "extern \"C\"", "extern \"win64\""][random.usize(..5)];
    let (mut list, mut body) = (Vec::new(), String::new());
    for (position, own) in parameters.iter().enumerate() {
        list.push(format!("p{position}: {}", own.spelling));
        if own.is_used {
            write!(body, "black_box(p{position}); ").unwrap();
        }
    }
    let early = if random.bool() {
        format!("if black_box(false) {{ return {}; }}", value(result))
    } else {
        String::new()
    };
    let frame = ["", "", "", "black_box(&mut [0u8; 70000]);"][random.usize(..4)];
    writeln!(
        source,
        "#[inline(never)]\n{convention} fn {name}({}) -> {} {{\n    {early} {frame} black_box({index}); {body}\n    {}\n}}",
        list.join(", "),
        result.spelling,
        value(result)
    )
    .unwrap();
    let arguments: Vec<_> = parameters.iter().map(value).collect();
    format!("    black_box({name}({}));\n", arguments.join(", "))
}
