//! The ways on from a name that was inlined everywhere: the real calls inside its copies, and how
//! its compiler can be made to keep it a call.

use contractmon_core::contract::{Function, short_name};
use contractmon_elf::{
    Binary,
    arch::Flow,
    clones,
    code::{self, Destination},
    dwarf::InlinedCode,
};

use crate::plan::name_of;

/// Copies are alike, so a few show what all of them call.
const MAX_COPIES: usize = 32;
const MAX_CALLS_LISTED: usize = 8;

/// What compilers call on their own account, and so says nothing of the function.
const HOUSEKEEPING: &[&str] = &[
    "__stack_chk_fail",
    "__assert_fail",
    "__cxa_",
    "__clang_call_terminate",
    "__tls_get_addr",
    "_Unwind_",
    "std::__throw_",
    "std::terminate",
    "core::panicking::",
];
/// Called from all over a program, so a clause about one is seldom what the user wants.
const COMMONPLACE: &[&str] = &[
    "operator new",
    "operator delete",
    "malloc",
    "free",
    "memc",
    "memmove",
    "memset",
    "strlen",
    "std::__cxx11::basic_string::",
    "std::__1::basic_string::",
];

/// `None` unless `binary`'s debug information shows an inlined copy of `function`.
pub(super) fn hint(function: &Function, binary: &Binary) -> Option<String> {
    let is_wanted = |symbol: &str| {
        function.name.may_match_symbol(symbol) && function.name.matches(&name_of(symbol))
    };
    let copies = binary.dwarf().ok()??.inlined_code(MAX_COPIES, is_wanted).ok()?;
    let first = copies.first()?;
    let calls: Vec<String> =
        real_calls(binary, &copies).iter().map(|name| format!("`{name}`")).collect();
    let inside = match calls.is_empty() {
        true => "its copies call nothing that could be named instead".to_owned(),
        false => format!(
            "name one of the real calls inside it, with that call's own arguments: {}",
            calls.join(", ")
        ),
    };
    Some(format!(
        "it was inlined everywhere, such as at {}; only real calls can be probed\n{inside}\nto keep it a call, {}",
        first.location,
        cure(&first.producer)
    ))
}

/// The names of the functions that the copies call, the telling ones first.
fn real_calls(binary: &Binary, copies: &[InlinedCode]) -> Vec<String> {
    let ranges = copies.iter().flat_map(|copy| &copy.ranges);
    let instructions = ranges.flat_map(|range| code::decode(binary, range.clone()));
    let branches = instructions.filter(|instruction| {
        matches!(code::outline(instruction).flow, Flow::Call | Flow::Jump | Flow::ConditionalJump)
    });
    let symbols = branches.filter_map(|branch| match code::destination(binary, &branch) {
        Destination::Named(symbol) => Some(symbol),
        // A jump to a function's start is a tail call.
        Destination::Local(address) => {
            let symbol = binary.symbol_containing(address)?;
            (symbol.address == address && !clones::is_cold(&symbol.name)).then_some(&*symbol.name)
        }
        Destination::Unknown => None,
    });
    let is_among = |name: &str, starts: &[&str]| starts.iter().any(|start| name.starts_with(start));
    let mut names = Vec::new();
    for name in symbols.map(|symbol| short_name(&name_of(symbol))) {
        if !is_among(&name, HOUSEKEEPING) && !names.contains(&name) {
            names.push(name);
        }
    }
    names.sort_by_key(|name| is_among(name, COMMONPLACE));
    names.truncate(MAX_CALLS_LISTED);
    names
}

fn cure(producer: &str) -> &'static str {
    // rustc calls itself `clang LLVM (rustc version ...)`.
    if producer.contains("rustc") {
        "mark it `#[inline(never)]`, or build with `-C opt-level=0`"
    } else if producer.contains("clang") {
        "mark it `__attribute__((noinline))`, or build with `-fno-inline`"
    } else {
        // Merely kept out of line, it may be replaced by a clone that has lost arguments.
        "mark it `__attribute__((noipa))`, or build with `-fno-inline -fno-ipa-sra -fno-ipa-cp`"
    }
}
