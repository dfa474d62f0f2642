//! x86-64, with the System V calling convention. Instructions are decoded by `iced_x86`.

mod arguments;
pub(crate) mod convention;
pub mod forms;
pub(crate) mod frames;
mod gate;
pub mod lift;
mod slide;
mod stacks;
pub(crate) mod stepping;
#[cfg(test)]
mod tests;

use contract_common::arch::register::*;
use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction, Mnemonic, OpAccess, OpKind};
use object::elf;

use super::{
    Architecture, Flow, FrameUse, Operand, Outline, Platform, PossibleReference, StackSwitch,
};
use crate::{
    Binary, BinaryError,
    arguments::{Placement, Request},
    code::Step,
    flow::Body,
    slide::{Landing, Rules},
    unwind::FrameRule,
};

/// The [`Architecture`] of this folder.
pub struct X86_64;

impl Architecture for X86_64 {
    type Instruction = Instruction;

    const PLATFORM: Platform = Platform {
        name: "x86-64",
        machine: object::Architecture::X86_64,
        relative_relocations: &[elf::R_X86_64_RELATIVE, elf::R_X86_64_IRELATIVE],
        library_directories: &[
            "/usr/local/lib",
            "/lib/x86_64-linux-gnu",
            "/usr/lib/x86_64-linux-gnu",
            "/lib64",
            "/usr/lib64",
            "/lib",
            "/usr/lib",
            "/usr/lib/x86_64-linux-musl",
        ],
        libunwind_step: "_ULx86_64_step",
        // In the order of the decoder's numbers, by which `slide` indexes them.
        registers: &[RAX, RCX, RDX, RBX, RSP, RBP, RSI, RDI, R8, R9, R10, R11, R12, R13, R14, R15],
        stub_bytes: 16,
        short_jump_bytes: 130,
    };

    fn decode(bytes: &[u8], address: u64) -> Vec<Instruction> {
        Decoder::with_ip(64, bytes, address, DecoderOptions::NONE).into_iter().collect()
    }

    #[inline]
    fn outline(instruction: &Instruction) -> Outline {
        Outline {
            address: instruction.ip(),
            next: instruction.next_ip(),
            flow: flow(instruction),
            operand: operand(instruction),
        }
    }

    fn step_of(instruction: &Instruction) -> Option<Step> {
        gate::step_of(instruction)
    }

    /// Older glibc jumps over a `lock` prefix when there is only one thread.
    fn may_jump_inside(body: &Body, destination: u64) -> bool {
        body.from(destination.wrapping_sub(1)).first().is_some_and(Instruction::has_lock_prefix)
    }

    fn frame_use(instruction: &Instruction, rule: &FrameRule) -> FrameUse {
        frames::frame_use(instruction, rule)
    }

    fn slide(body: &Body, start: u64, rules: Rules) -> Option<Landing> {
        slide::slide(body, start, rules)
    }

    /// A distance takes four bytes, and counts from their end.
    #[inline]
    fn possible_references(code: &[u8], address: u64) -> impl Iterator<Item = PossibleReference> {
        let words = code.array_windows().zip(address..);
        // The padding before a function ends in zeros, which would seem to point at it.
        words.filter(|(word, _)| **word != [0; 4]).map(|(word, address)| PossibleReference {
            address,
            destination: (address + 4).wrapping_add_signed(i32::from_le_bytes(*word).into()),
        })
    }

    fn may_handle_stacks(code: &[u8]) -> bool {
        stacks::may_handle_stacks(code)
    }

    fn stack_switches(binary: &Binary) -> Vec<StackSwitch> {
        stacks::stack_switches(binary)
    }

    fn place(binary: &Binary, address: u64, request: &Request) -> Result<Placement, BinaryError> {
        arguments::place(binary, address, request)
    }
}

#[inline]
fn flow(instruction: &Instruction) -> Flow {
    match (instruction.mnemonic(), instruction.flow_control()) {
        (Mnemonic::INVALID, _) => Flow::Invalid,
        (Mnemonic::Nop, _) => Flow::Padding,
        // The decoder counts `syscall` among the calls too.
        (Mnemonic::Call, _) => Flow::Call,
        (_, FlowControl::Next) => Flow::Next,
        (_, FlowControl::UnconditionalBranch | FlowControl::IndirectBranch) => Flow::Jump,
        (_, FlowControl::ConditionalBranch) => Flow::ConditionalJump,
        (_, FlowControl::Return) => Flow::Return,
        _ => Flow::Other,
    }
}

#[inline]
fn operand(instruction: &Instruction) -> Operand {
    if instruction.op0_kind() == OpKind::NearBranch64 {
        return Operand::Destination(instruction.near_branch64());
    }
    match (instruction.mnemonic(), instruction.is_ip_rel_memory_operand()) {
        (Mnemonic::Lea, true) => Operand::Address(instruction.ip_rel_memory_address()),
        (_, true) => Operand::Memory(instruction.ip_rel_memory_address()),
        (Mnemonic::Mov, false) if is_immediate(instruction.op1_kind()) => {
            Operand::Constant(instruction.immediate(1))
        }
        _ => Operand::None,
    }
}

fn is_immediate(kind: OpKind) -> bool {
    use OpKind::*;
    matches!(kind, Immediate8 | Immediate16 | Immediate32 | Immediate32to64 | Immediate64)
}

fn is_write(access: OpAccess) -> bool {
    use OpAccess::*;
    matches!(access, Write | CondWrite | ReadWrite | ReadCondWrite)
}
