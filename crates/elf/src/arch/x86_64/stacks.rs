//! Recognises code that switches stacks or walks them.

use iced_x86::{Decoder, DecoderOptions, FlowControl, Instruction, Mnemonic, OpKind, Register};
use memchr::memmem;

use crate::{Binary, arch::StackSwitch, code, flow::Body};

/// A function that switches stacks only saves and loads registers, so it is short.
const MAX_SWITCH_BYTES: u64 = 512;
/// How far after its load of the stack pointer a switch without an extent may end.
const SWITCH_REACH: u64 = 96;

/// Whether anything sets the stack pointer freely, or follows the chain of frame pointers.
pub(super) fn may_handle_stacks(code: &[u8]) -> bool {
    let (mut has_frame_pointer, mut follows_push) = (false, false);
    Decoder::new(64, code, DecoderOptions::NONE).into_iter().any(|instruction| {
        let operands = (instruction.op0_register(), instruction.op1_register());
        match (instruction.mnemonic(), operands) {
            (Mnemonic::Push, (Register::RBP, _)) => {
                (has_frame_pointer, follows_push) = (false, true)
            }
            (Mnemonic::Mov, (Register::RBP, Register::RSP)) => has_frame_pointer = follows_push,
            (Mnemonic::Push | Mnemonic::Sub, _) => follows_push = false,
            _ => {}
        }
        switches_stacks(&instruction) || has_frame_pointer && leaves_own_frame(&instruction)
    })
}

fn switches_stacks(instruction: &Instruction) -> bool {
    let sets_stack =
        instruction.op0_kind() == OpKind::Register && instruction.op0_register() == Register::RSP;
    match instruction.mnemonic() {
        Mnemonic::Mov => sets_stack && instruction.op1_register() != Register::RBP,
        Mnemonic::Lea => {
            sets_stack && !matches!(instruction.memory_base(), Register::RBP | Register::RSP)
        }
        Mnemonic::Xchg => sets_stack || instruction.op1_register() == Register::RSP,
        Mnemonic::Pop => sets_stack,
        _ => false,
    }
}

/// Whether it copies the frame pointer or loads the caller's: the first step along their chain.
fn leaves_own_frame(instruction: &Instruction) -> bool {
    let loads_callers = instruction.op1_kind() == OpKind::Memory
        && (instruction.memory_base(), instruction.memory_index())
            == (Register::RBP, Register::None)
        && instruction.memory_displacement64() == 0;
    instruction.mnemonic() == Mnemonic::Mov
        && instruction.op0_register() != Register::RSP
        && (loads_callers || instruction.op1_register() == Register::RBP)
}

/// A switch is a short leaf function that both saves the stack pointer and loads another.
pub(super) fn stack_switches(binary: &Binary) -> Vec<StackSwitch> {
    let switch_at = |load| match binary.function_range(load) {
        Some(range) if range.end - range.start <= MAX_SWITCH_BYTES => {
            let body = Body::at(binary, load)?;
            let switches = body.from(load).first().is_some_and(loads_stack_pointer)
                && body.instructions.iter().any(saves_stack_pointer)
                && !body.instructions.iter().any(|own| own.mnemonic() == Mnemonic::Call);
            switches.then_some(StackSwitch::Function(body))
        }
        Some(_) => None,
        None => is_followed_by_pops(binary, load).then_some(StackSwitch::Unbounded { load }),
    };
    possible_loads(binary).into_iter().filter_map(switch_at).collect()
}

/// Where the bytes look like `mov rsp, REG` or `mov rsp, [REG + n]` with an argument register.
/// Decoding whole files would be slow.
fn possible_loads(binary: &Binary) -> Vec<u64> {
    const COPIES: [[u8; 3]; 3] = [[0x48, 0x89, 0xfc], [0x48, 0x89, 0xf4], [0x48, 0x89, 0xd4]];
    let loads = [0x26, 0x27, 0x66, 0x67, 0xa6, 0xa7].map(|operands| [0x48, 0x8b, operands]);
    let mut found = Vec::new();
    for segment in binary.segments.iter().filter(|segment| segment.is_executable) {
        let bytes = binary.read(segment.address, segment.file_size);
        for pattern in COPIES.iter().chain(&loads) {
            found.extend(memmem::find_iter(&bytes, pattern).map(|at| segment.address + at as u64));
        }
    }
    found
}

fn loads_stack_pointer(instruction: &Instruction) -> bool {
    instruction.mnemonic() == Mnemonic::Mov
        && instruction.op0_kind() == OpKind::Register
        && instruction.op0_register() == Register::RSP
}

/// `longjmp` loads the stack pointer too, but has no use for the old one. A function with an array
/// of variable length saves it in its frame pointer.
fn saves_stack_pointer(instruction: &Instruction) -> bool {
    let is_copied = match instruction.mnemonic() {
        Mnemonic::Mov => instruction.op1_register() == Register::RSP,
        Mnemonic::Lea => instruction.memory_base() == Register::RSP,
        _ => false,
    };
    is_copied
        && (instruction.op0_register() == Register::RAX || instruction.op0_kind() == OpKind::Memory)
}

/// A switch goes on to take the other stack's registers off it.
fn is_followed_by_pops(binary: &Binary, load: u64) -> bool {
    const SAVED_REGISTERS: usize = 4;
    let after = code::decode(binary, load..load + SWITCH_REACH);
    let straight = after.iter().take_while(|own| own.flow_control() == FlowControl::Next);
    straight.filter(|own| own.mnemonic() == Mnemonic::Pop).count() >= SAVED_REGISTERS
}
