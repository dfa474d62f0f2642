//! Follows the general registers through the instructions that a probe slides past.

use contract_common::arch::register;
use iced_x86::{FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpKind, Register};

use super::{gate::step_of, is_write};
use crate::{
    code::Step,
    flow::Body,
    slide::{Copied, Copies, Landing, Rules},
};

/// Sliding past more than this would blur when the event happened.
const MAX_INSTRUCTIONS: usize = 48;

/// The cheapest place for a probe that stands for `start`; `None` if no instruction can take one.
pub(super) fn slide(body: &Body, start: u64, rules: Rules) -> Option<Landing> {
    let mut registers = Landing::unmoved(start, Step::SingleStepped).registers;
    let mut info = InstructionInfoFactory::new();
    let mut first_possible = None;
    for instruction in body.from(start).iter().take(MAX_INSTRUCTIONS) {
        let address = instruction.ip();
        let here = Landing { address, step: Step::SingleStepped, registers };
        let is_join = address != start && body.is_jump_destination(address);
        let has_values = rules.wanted.iter().all(|&wanted| here.find(wanted).is_some());
        let stack_fits =
            here.stack_offset().is_some_and(|offset| offset == 0 || !rules.keep_stack_pointer);
        if is_join && !rules.may_pass_joins || !has_values {
            break;
        }
        match step_of(instruction).filter(|_| stack_fits) {
            Some(Step::Emulated) => return Some(Landing { step: Step::Emulated, ..here }),
            Some(Step::SingleStepped) => drop(first_possible.get_or_insert(here)),
            None => {}
        }
        if instruction.flow_control() != FlowControl::Next
            || !advance(&mut registers, instruction, &mut info, rules)
        {
            break;
        }
    }
    first_possible
}

fn general(register: Register) -> Option<usize> {
    (register.is_gpr64() || register.is_gpr32()).then(|| register.number())
}

/// Tracks one instruction's effect. Returns whether the probe may pass it.
fn advance(
    registers: &mut Copies,
    instruction: &Instruction,
    factory: &mut InstructionInfoFactory,
    rules: Rules,
) -> bool {
    let info = factory.info(instruction);
    // Only the stack below where the slide began is private: above lie arguments and callers' data.
    let is_private = |memory: &iced_x86::UsedMemory| {
        let base = general(memory.base()).and_then(|base| registers[base]);
        base.is_some_and(|base| {
            base.origin == register::RSP
                && memory.displacement().cast_signed().saturating_add(base.added.into()) < 0
        }) && memory.index() == Register::None
    };
    let stores =
        info.used_memory().iter().any(|memory| is_write(memory.access()) && !is_private(memory));
    let spills_result = instruction.mnemonic() == Mnemonic::Mov
        && instruction.op1_register().full_register() == Register::RAX
        && matches!(instruction.memory_base(), Register::RSP | Register::RBP)
        && instruction.memory_index() == Register::None;
    if stores && !rules.may_pass_stores && !(rules.may_spill_result && spills_result) {
        return false;
    }
    if instruction.mnemonic() == Mnemonic::Xchg
        && let Some(first) = general(instruction.op0_register())
        && let Some(second) = general(instruction.op1_register())
    {
        let bytes = instruction.op0_register().size() as u8;
        [registers[first], registers[second]] = [registers[second], registers[first]]
            .map(|held| held.map(|held| Copied { bytes: held.bytes.min(bytes), ..held }));
        return true;
    }
    let result = copied_by(instruction, registers);
    for used in info
        .used_registers()
        .iter()
        .filter(|used| is_write(used.access()) && used.register().is_gpr())
    {
        registers[used.register().full_register().number()] = None;
    }
    if let Some(Assignment { register, copied }) = result {
        registers[register] = Some(copied);
    }
    true
}

/// A register's new content.
struct Assignment {
    register: usize,
    copied: Copied,
}

/// The register that the instruction sets to another's value plus a constant.
fn copied_by(instruction: &Instruction, registers: &Copies) -> Option<Assignment> {
    let constant = || instruction.try_immediate(1).ok().map(|immediate| immediate as i32);
    let first = instruction.op0_register();
    let (destination, source, added) = match instruction.mnemonic() {
        Mnemonic::Pop if first != Register::RSP => (Register::RSP, Register::RSP, 8),
        Mnemonic::Push => (Register::RSP, Register::RSP, instruction.stack_pointer_increment()),
        _ if instruction.op0_kind() != OpKind::Register => return None,
        Mnemonic::Mov | Mnemonic::Movsxd | Mnemonic::Movzx | Mnemonic::Movsx
            if instruction.op1_kind() == OpKind::Register =>
        {
            (first, instruction.op1_register(), 0)
        }
        Mnemonic::Lea if instruction.memory_index() == Register::None => {
            (first, instruction.memory_base(), instruction.memory_displacement64() as i32)
        }
        Mnemonic::Add => (first, first, constant()?),
        Mnemonic::Sub => (first, first, constant()?.checked_neg()?),
        _ => return None,
    };
    if !source.is_gpr() || (Register::AH..=Register::BH).contains(&source) {
        return None;
    }
    let from = registers[source.full_register().number()]?;
    let bytes = from.bytes.min(source.size().min(destination.size()) as u8);
    Some(Assignment {
        register: general(destination)?,
        copied: Copied { origin: from.origin, added: from.added.checked_add(added)?, bytes },
    })
}
