//! Instructions: decoding them, where they jump, and what a probe on one costs.

use std::ops::Range;

#[doc(hidden)]
pub use crate::released::code::*;
use crate::{
    Binary,
    arch::{Architecture, Instruction, Native, Operand, Outline},
};

/// Larger than any real function; bounds what a hostile file can make us decode.
const MAX_FUNCTION_BYTES: u64 = 4 << 20;

/// How the kernel runs the instruction that a probe displaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Step {
    /// The kernel does the instruction's work itself, within the probe's one trap.
    Emulated,
    /// A second trap, which makes the probe about ten times dearer.
    SingleStepped,
}

/// The instructions in `range`, or in as much of it as the file holds.
pub fn decode(binary: &Binary, range: Range<u64>) -> Vec<Instruction> {
    let bytes =
        binary.read(range.start, range.end.saturating_sub(range.start).min(MAX_FUNCTION_BYTES));
    Native::decode(&bytes, range.start)
}

/// What the instruction does, in terms that hold for any processor.
#[inline]
pub fn outline(instruction: &Instruction) -> Outline {
    Native::outline(instruction)
}

/// How the kernel would run the instruction under a probe; `None` where no probe may go.
pub fn step_of(instruction: &Instruction) -> Option<Step> {
    Native::step_of(instruction)
}

/// Where a call or jump goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination<'a> {
    /// To this address in the same file.
    Local(u64),
    /// Through the PLT or the GOT. The symbol may still be one of this file's.
    Named(&'a str),
    /// Through a pointer that may hold anything.
    Unknown,
}

/// Where a call or jump goes, seen through any PLT stub.
pub fn destination<'a>(binary: &'a Binary, branch: &Instruction) -> Destination<'a> {
    match outline(branch).operand {
        Operand::Destination(address) => {
            through_stub(binary, address).unwrap_or(Destination::Local(address))
        }
        operand => through_slot(binary, operand).unwrap_or(Destination::Unknown),
    }
}

fn through_slot(binary: &Binary, operand: Operand) -> Option<Destination<'_>> {
    let Operand::Memory(slot) = operand else { return None };
    // Any other word that holds a function's address is a variable, and may change.
    if !in_section(binary, slot, &[".got", ".got.plt"]) {
        return None;
    }
    let named = binary.slots.get(&slot).map(|name| Destination::Named(name));
    let is_chosen_at_load = |address| {
        binary.symbols_at(address).iter().any(|symbol| symbol.kind == super::SymbolKind::Indirect)
    };
    named.or_else(|| {
        binary
            .pointers
            .get(&slot)
            .copied()
            .filter(|&address| !is_chosen_at_load(address))
            .map(Destination::Local)
    })
}

/// The sections that hold PLT stubs.
pub const STUB_SECTIONS: &[&str] = &[".plt", ".plt.sec", ".plt.got", ".iplt"];

/// `None` if `address` is not a PLT stub.
pub fn through_stub(binary: &Binary, address: u64) -> Option<Destination<'_>> {
    if !in_section(binary, address, STUB_SECTIONS) {
        return None;
    }
    let stub = decode(binary, address..address.saturating_add(Native::PLATFORM.stub_bytes));
    let jump = stub.iter().map(outline).find(|instruction| !instruction.flow.is_straight());
    Some(jump.and_then(|jump| through_slot(binary, jump.operand)).unwrap_or(Destination::Unknown))
}

/// Whether `address` lies in one of the sections with these names.
pub fn in_section(binary: &Binary, address: u64, names: &[&str]) -> bool {
    names
        .iter()
        .any(|name| binary.sections.get(*name).is_some_and(|section| section.contains(&address)))
}
