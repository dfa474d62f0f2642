//! Moves a probe forward to an instruction that the kernel emulates.
//!
//! A probe may slide as long as every pass reaches the new place exactly once, the values that it
//! wants are still in some register, and nothing that another thread could see has happened.

use contract_common::register;
use iced_x86::{
    FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind, Register,
};

use super::{
    code::{Step, step_of},
    flow::Body,
};

/// Sliding past more than this would blur when the event happened.
const MAX_INSTRUCTIONS: usize = 48;

/// In the order of [`Register::number`].
const SAVED_AS: [u8; 16] = {
    use register::*;
    [RAX, RCX, RDX, RBX, RSP, RBP, RSI, RDI, R8, R9, R10, R11, R12, R13, R14, R15]
};

/// A register as it was where the slide began.
#[derive(Clone, Copy, Debug)]
pub struct Wanted {
    pub register: u8,
    /// How many of its low bytes matter.
    pub bytes: u8,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Rules<'a> {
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
struct Copied {
    origin: u8,
    added: i32,
    bytes: u8,
}

#[derive(Clone, Debug)]
pub struct Landing {
    pub address: u64,
    pub step: Step,
    registers: [Option<Copied>; 16],
}

impl Landing {
    /// A probe that stays where it is.
    pub fn unmoved(address: u64, step: Step) -> Self {
        Self {
            address,
            step,
            registers: SAVED_AS.map(|origin| Some(Copied { origin, added: 0, bytes: 8 })),
        }
    }

    /// The register that has the wanted value here, and what to add to it.
    pub fn find(&self, wanted: Wanted) -> Option<(u8, i32)> {
        let holders = self
            .registers
            .iter()
            .zip(SAVED_AS)
            .filter_map(|(copied, register)| Some((register, (*copied)?)));
        holders
            .filter(|(_, copied)| copied.origin == wanted.register && copied.bytes >= wanted.bytes)
            .min_by_key(|(register, _)| *register != wanted.register)
            .map(|(register, copied)| (register, copied.added.wrapping_neg()))
    }

    /// Added to the stack pointer here, gives the stack pointer where the slide began.
    pub fn stack_offset(&self) -> Option<i32> {
        let copied = self.registers[Register::RSP.number()]?;
        (copied.origin == register::RSP && copied.bytes == 8).then_some(copied.added.wrapping_neg())
    }
}

/// The cheapest place for a probe that stands for `start`; `None` if no instruction can take one.
pub fn slide(body: &Body, start: u64, rules: Rules) -> Option<Landing> {
    let mut registers = Landing::unmoved(start, Step::SingleStepped).registers;
    let mut info = InstructionInfoFactory::new();
    let mut first_possible = None;
    for instruction in body.from(start).iter().take(MAX_INSTRUCTIONS) {
        let address = instruction.ip();
        let here = Landing { address, step: Step::SingleStepped, registers };
        let is_join = address != start && body.is_branch_target(address);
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
    registers: &mut [Option<Copied>; 16],
    instruction: &Instruction,
    factory: &mut InstructionInfoFactory,
    rules: Rules,
) -> bool {
    let info = factory.info(instruction);
    let writes = |access| {
        matches!(
            access,
            OpAccess::Write | OpAccess::CondWrite | OpAccess::ReadWrite | OpAccess::ReadCondWrite
        )
    };
    // Only the stack below where the slide began is private: above lie arguments and callers' data.
    let is_private = |memory: &iced_x86::UsedMemory| {
        let base = general(memory.base()).and_then(|base| registers[base]);
        base.is_some_and(|base| {
            base.origin == register::RSP
                && memory.displacement().cast_signed().saturating_add(base.added.into()) < 0
        }) && memory.index() == Register::None
    };
    let stores =
        info.used_memory().iter().any(|memory| writes(memory.access()) && !is_private(memory));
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
        .filter(|used| writes(used.access()) && used.register().is_gpr())
    {
        registers[used.register().full_register().number()] = None;
    }
    if let Some((destination, copied)) = result {
        registers[destination] = Some(copied);
    }
    true
}

/// The register that the instruction sets to another's value plus a constant.
fn copied_by(
    instruction: &Instruction,
    registers: &[Option<Copied>; 16],
) -> Option<(usize, Copied)> {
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
    Some((
        general(destination)?,
        Copied { origin: from.origin, added: from.added.checked_add(added)?, bytes },
    ))
}
