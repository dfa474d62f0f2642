//! Moves a probe forward to an instruction that the kernel emulates.
//!
//! A probe may slide as long as every pass reaches the new place exactly once, the values that it
//! wants are still in some register, and nothing that another thread could see has happened.

use contract_common::arch::STACK_POINTER;

use crate::{
    arch::{Architecture, Instruction, Native},
    code::{Step, outline, step_of},
    flow::Body,
};

const REGISTERS: &[u8] = Native::PLATFORM.registers;

/// What each of the platform's registers holds; `None` if it is no copy of any.
pub(crate) type Copies = [Option<Copied>; REGISTERS.len()];

/// A register as it was where the slide began.
#[derive(Clone, Copy, Debug)]
pub struct Wanted {
    /// As probe specs number it.
    pub register: u8,
    /// How many of its low bytes matter.
    pub bytes: u8,
}

/// What a slide must keep, and what it may pass.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rules<'a> {
    /// The values that the probe reads.
    pub wanted: &'a [Wanted],
    /// For a uretprobe, which finds the return address at the top of the stack.
    pub keep_stack_pointer: bool,
    /// For an acquire, which takes effect later anyway.
    pub may_pass_stores: bool,
    /// For a return site, where passes that did not come from the call are recognised and ignored.
    pub may_pass_joins: bool,
    /// For a return site, where unoptimised code first puts the result in a local variable.
    pub may_spill_result: bool,
}

/// A register now holds the low `bytes` of what `origin` held, plus `added`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Copied {
    pub(crate) origin: u8,
    pub(crate) added: i32,
    pub(crate) bytes: u8,
}

/// Where a probe goes, and where the registers' first values are by then.
#[derive(Clone, Debug)]
pub struct Landing {
    /// The instruction that it displaces.
    pub address: u64,
    /// How the kernel runs that instruction.
    pub step: Step,
    pub(crate) registers: Copies,
}

impl Landing {
    /// A probe that stays where it is.
    pub fn unmoved(address: u64, step: Step) -> Self {
        let whole = |index| Some(Copied { origin: REGISTERS[index], added: 0, bytes: 8 });
        Self { address, step, registers: std::array::from_fn(whole) }
    }

    /// A probe on this very instruction; `None` if it cannot take one.
    pub fn on(instruction: &Instruction) -> Option<Self> {
        Some(Self::unmoved(outline(instruction).address, step_of(instruction)?))
    }

    /// The register that has the wanted value here, and what to add to it.
    pub fn find(&self, wanted: Wanted) -> Option<(u8, i32)> {
        let holders = self
            .registers
            .iter()
            .zip(REGISTERS.iter().copied())
            .filter_map(|(copied, register)| Some((register, (*copied)?)));
        holders
            .filter(|(_, copied)| copied.origin == wanted.register && copied.bytes >= wanted.bytes)
            .min_by_key(|(register, _)| *register != wanted.register)
            .map(|(register, copied)| (register, copied.added.wrapping_neg()))
    }

    /// Added to the stack pointer here, gives the stack pointer where the slide began.
    pub fn stack_offset(&self) -> Option<i32> {
        let index = REGISTERS.iter().position(|&register| register == STACK_POINTER)?;
        let copied = self.registers[index]?;
        (copied.origin == STACK_POINTER && copied.bytes == 8).then_some(copied.added.wrapping_neg())
    }
}

/// The cheapest place for a probe that stands for `start`; `None` if no instruction can take one.
pub fn slide(body: &Body, start: u64, rules: Rules) -> Option<Landing> {
    Native::slide(body, start, rules)
}
