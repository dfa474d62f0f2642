//! Follows each byte of the arguments through a function's first instructions.
//!
//! Debug information mostly names the place where an argument ends up. Running the opening moves
//! on labels in place of values tells where it came from.

use std::collections::HashMap;

use iced_x86::{
    Code, FlowControl, Instruction, InstructionInfoFactory, Mnemonic, OpKind, Register,
};

use super::usage::{CALLER_SAVED, PASSED_IN};
use crate::{
    arch::{convention::ARGUMENT_REGISTERS, x86_64::is_write},
    dwarf::Word,
};

/// Unoptimised code may take a dozen instructions for each argument.
const MAX_INSTRUCTIONS: usize = 768;
/// A realigned frame is at an unknown distance, so it is given one at which it meets nothing.
const REALIGNED: i64 = -1 << 40;

/// What one byte of a register or of the stack holds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Byte {
    #[default]
    Unknown,
    /// Byte `index` of what the caller put in `word`.
    Passed { word: Word, index: u8 },
    /// Byte `index` of the address that lies `offset` from the return address.
    Frame { offset: i64, index: u8 },
}

/// The most that is followed of one value.
pub(super) type Bytes = [Byte; 16];

fn word_of(byte: impl Fn(u8) -> Byte) -> Bytes {
    std::array::from_fn(|index| if index < 8 { byte(index as u8) } else { Byte::Unknown })
}

/// Registers and stack at one instruction. Stack offsets count from the return address.
#[derive(Clone)]
pub(super) struct Machine {
    registers: HashMap<Register, Bytes>,
    stack: HashMap<i64, Byte>,
}

impl Machine {
    pub(super) fn on_entry() -> Self {
        let passed = PASSED_IN.into_iter().zip(ARGUMENT_REGISTERS).map(|(register, saved_as)| {
            (register, word_of(|index| Byte::Passed { word: Word::Register(saved_as), index }))
        });
        let mut machine = Self { registers: passed.collect(), stack: HashMap::new() };
        machine.point(Register::RSP, Some(0));
        machine
    }

    pub(super) fn register(&self, register: Register) -> Bytes {
        let whole = self.registers.get(&register.full_register());
        whole.filter(|_| !is_high_byte(register)).copied().unwrap_or_default()
    }

    /// The stack offset that `register` points to.
    pub(super) fn pointer(&self, register: Register) -> Option<i64> {
        let bytes = self.register(register);
        let Byte::Frame { offset, .. } = bytes[0] else { return None };
        (register.is_gpr64() && bytes == word_of(|index| Byte::Frame { offset, index }))
            .then_some(offset)
    }

    pub(super) fn load(&self, offset: i64) -> Bytes {
        std::array::from_fn(|index| {
            let offset = offset.wrapping_add(index as i64);
            self.stack.get(&offset).copied().unwrap_or_else(|| match i32::try_from(offset) {
                Ok(offset @ 8..) => {
                    Byte::Passed { word: Word::Stack(offset & !7), index: (offset & 7) as u8 }
                }
                _ => Byte::Unknown,
            })
        })
    }

    fn point(&mut self, register: Register, offset: Option<i64>) {
        let bytes = offset.map(|offset| word_of(|index| Byte::Frame { offset, index }));
        self.registers.insert(register, bytes.unwrap_or_default());
    }

    fn operand_address(&self, instruction: &Instruction) -> Option<i64> {
        let base = self.pointer(instruction.memory_base())?;
        (instruction.memory_index() == Register::None)
            .then(|| base.wrapping_add(instruction.memory_displacement64().cast_signed()))
    }

    /// The bytes that the instruction copies unchanged to its first operand.
    fn moved(&self, instruction: &Instruction) -> Option<Bytes> {
        use Mnemonic::*;
        let most = match instruction.mnemonic() {
            // Unoptimised code masks a `bool` before it stores it.
            And if instruction.op0_kind() == OpKind::Register
                && instruction.try_immediate(1).is_ok_and(|mask| mask == 1) =>
            {
                let mut bytes = Bytes::default();
                bytes[0] = self.register(instruction.op0_register())[0];
                return Some(bytes);
            }
            _ if instruction.op_count() != 2 || instruction.is_string_instruction() => return None,
            Movd | Vmovd | Movss | Vmovss => 4,
            Mov | Movzx | Movsx | Movsxd | Movq | Vmovq | Movsd | Vmovsd => 8,
            Movaps | Movups | Movdqa | Movdqu | Vmovaps | Vmovups | Vmovdqa | Vmovdqu => 16,
            _ => return None,
        };
        let (mut bytes, size) = match instruction.op1_kind() {
            OpKind::Register => {
                (self.register(instruction.op1_register()), instruction.op1_register().size())
            }
            OpKind::Memory => {
                (self.load(self.operand_address(instruction)?), instruction.memory_size().size())
            }
            _ => return None,
        };
        bytes[size.min(most)..].fill(Byte::Unknown);
        Some(bytes)
    }

    /// The register that the instruction points into the stack, and where.
    fn pointed(&self, instruction: &Instruction) -> Option<(Register, i64)> {
        let first = instruction.op0_register();
        let constant = || instruction.try_immediate(1).ok().map(u64::cast_signed);
        let offset = match instruction.mnemonic() {
            Mnemonic::Call => return Some((Register::RSP, self.pointer(Register::RSP)?)),
            Mnemonic::Push | Mnemonic::Pop => {
                let step = instruction.stack_pointer_increment().into();
                return Some((Register::RSP, self.pointer(Register::RSP)?.wrapping_add(step)));
            }
            _ if !first.is_gpr64() => return None,
            Mnemonic::Lea => self.operand_address(instruction)?,
            Mnemonic::Add => self.pointer(first)?.wrapping_add(constant()?),
            Mnemonic::Sub => self.pointer(first)?.wrapping_sub(constant()?),
            Mnemonic::And if first == Register::RSP => REALIGNED,
            _ => return None,
        };
        Some((first, offset))
    }

    /// Returns the stack bytes that the instruction wrote.
    fn step(
        &mut self,
        instruction: &Instruction,
        factory: &mut InstructionInfoFactory,
    ) -> Vec<(i64, Byte)> {
        let (moved, pointed) = (self.moved(instruction), self.pointed(instruction));
        let info = factory.info(instruction);
        let mut stored = Vec::new();
        for memory in info.used_memory().iter().filter(|memory| is_write(memory.access())) {
            let base = self.pointer(memory.base()).filter(|_| memory.index() == Register::None);
            let Some(base) = base else { continue };
            let start = base.wrapping_add(memory.displacement().cast_signed());
            stored.extend((0..memory.memory_size().size()).map(|index| {
                let byte = moved.and_then(|bytes| bytes.get(index).copied());
                (start.wrapping_add(index as i64), byte.unwrap_or_default())
            }));
        }
        self.stack.extend(stored.iter().copied());
        for used in info.used_registers().iter().filter(|used| is_write(used.access())) {
            self.registers.remove(&used.register().full_register());
        }
        if instruction.mnemonic() == Mnemonic::Call {
            self.registers
                .retain(|register, _| register.is_gpr() && !CALLER_SAVED.contains(register));
        }
        let destination = instruction.op0_register();
        if let Some((register, offset)) = pointed {
            self.point(register, Some(offset));
        } else if let Some(mut bytes) = moved
            && instruction.op0_kind() == OpKind::Register
            && !is_high_byte(destination)
        {
            bytes[destination.size().min(16)..].fill(Byte::Unknown);
            self.registers.insert(destination.full_register(), bytes);
        }
        stored
    }
}

fn is_high_byte(register: Register) -> bool {
    (Register::AH..=Register::BH).contains(&register)
}

/// The instructions that a call runs first.
pub(super) struct Prologue<'a> {
    path: &'a [Instruction],
    /// The first instruction of the function's body.
    end: u64,
    /// The machine there.
    pub(super) settled: Machine,
    /// The first thing that the body stores in each byte of the stack.
    first_stored: HashMap<i64, Byte>,
}

impl<'a> Prologue<'a> {
    /// `all` is the function's code, from its entry on.
    pub(super) fn new(all: &'a [Instruction], end: u64) -> Self {
        // Before `end` there may be a branch around saving the registers of a variadic function,
        // or a loop that touches each page of a large frame.
        let goes_on = |instruction: &Instruction| match instruction.flow_control() {
            FlowControl::Next | FlowControl::Call | FlowControl::IndirectCall => true,
            FlowControl::ConditionalBranch => instruction.ip() < end,
            FlowControl::UnconditionalBranch => {
                instruction.near_branch64() == instruction.next_ip()
            }
            _ => false,
        };
        let length = all.iter().take(MAX_INSTRUCTIONS).take_while(|own| goes_on(own)).count();
        let path = &all[..all.len().min(length + 1)];
        let mut prologue =
            Self { path, end, settled: Machine::on_entry(), first_stored: HashMap::new() };
        match prologue.at(end) {
            Some(settled) => prologue.settled = settled,
            // Nothing is known of the frame.
            None => prologue.settled.registers.clear(),
        }
        let (mut machine, mut factory) = (prologue.settled.clone(), InstructionInfoFactory::new());
        for instruction in path.iter().filter(|instruction| instruction.ip() >= end) {
            for (offset, byte) in machine.step(instruction, &mut factory) {
                prologue.first_stored.entry(offset).or_insert(byte);
            }
        }
        prologue
    }

    /// The machine just before the instruction at `address`; `None` if that is not on the path.
    pub(super) fn at(&self, address: u64) -> Option<Machine> {
        let count = self.path.binary_search_by_key(&address, Instruction::ip).ok()?;
        let (mut machine, mut factory) = (Machine::on_entry(), InstructionInfoFactory::new());
        for (index, instruction) in self.path[..count].iter().enumerate() {
            machine.step(instruction, &mut factory);
            // The loop over a large frame ends when `rsp` has reached another register.
            if instruction.code() == Code::Jne_rel8_64
                && instruction.near_branch64() < instruction.ip()
            {
                let limit = self.path[..index]
                    .last()
                    .filter(|test| {
                        test.mnemonic() == Mnemonic::Cmp && test.op0_register() == Register::RSP
                    })
                    .and_then(|test| machine.pointer(test.op1_register()));
                machine.point(Register::RSP, limit);
            }
        }
        Some(machine)
    }

    pub(super) fn is_before_body(&self, address: u64) -> bool {
        address < self.end
    }

    /// What a variable's home on the stack is first given.
    pub(super) fn first_in(&self, offset: i64) -> Bytes {
        let mut bytes = self.settled.load(offset);
        for (index, byte) in (0..).zip(&mut bytes).filter(|(_, byte)| **byte == Byte::Unknown) {
            *byte = self.first_stored.get(&offset.wrapping_add(index)).copied().unwrap_or_default();
        }
        bytes
    }
}
