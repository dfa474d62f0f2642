//! Instructions: decoding them, where they jump, and what a probe on one costs.

mod forms;
mod gate;

use std::ops::Range;

pub use forms::{Form, Operands, allowed_forms};
pub use gate::step_of;
use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction, OpKind};

use super::Binary;

/// Larger than any real function; bounds what a hostile file can make us decode.
const MAX_FUNCTION_BYTES: u64 = 4 << 20;

/// How the kernel runs the instruction that a probe displaces.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Step {
    Emulated,
    /// A second trap, which makes the probe about ten times dearer.
    SingleStepped,
}

pub fn decode(binary: &Binary, range: Range<u64>) -> Vec<Instruction> {
    let bytes =
        binary.read(range.start, range.end.saturating_sub(range.start).min(MAX_FUNCTION_BYTES));
    Decoder::with_ip(64, &bytes, range.start, DecoderOptions::NONE).into_iter().collect()
}

/// Where a call or jump goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination<'a> {
    Local(u64),
    /// Through the PLT or the GOT. The symbol may still be one of this file's.
    Named(&'a str),
    Unknown,
}

pub fn destination<'a>(binary: &'a Binary, branch: &Instruction) -> Destination<'a> {
    if branch.op0_kind() == OpKind::NearBranch64 {
        let target = branch.near_branch64();
        return through_stub(binary, target).unwrap_or(Destination::Local(target));
    }
    through_slot(binary, branch).unwrap_or(Destination::Unknown)
}

fn through_slot<'a>(binary: &'a Binary, branch: &Instruction) -> Option<Destination<'a>> {
    let slot = branch.is_ip_rel_memory_operand().then(|| branch.ip_rel_memory_address())?;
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

pub const STUB_SECTIONS: &[&str] = &[".plt", ".plt.sec", ".plt.got", ".iplt"];

/// `None` if `address` is not a PLT stub.
pub fn through_stub(binary: &Binary, address: u64) -> Option<Destination<'_>> {
    if !in_section(binary, address, STUB_SECTIONS) {
        return None;
    }
    let stub = decode(binary, address..address.saturating_add(16));
    let jump = stub.iter().find(|instruction| instruction.flow_control() != FlowControl::Next);
    Some(jump.and_then(|jump| through_slot(binary, jump)).unwrap_or(Destination::Unknown))
}

pub fn in_section(binary: &Binary, address: u64, names: &[&str]) -> bool {
    names
        .iter()
        .any(|name| binary.sections.get(*name).is_some_and(|section| section.contains(&address)))
}
