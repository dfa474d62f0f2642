//! Says what each instruction does to registers and memory.

use iced_x86::{Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind, Register};

use super::registers::{FRAME_POINTER, index_of};
use crate::arch::lifted::{
    Index, Inputs, Memory, Operand, Operation, Operator, RegisterIndex, Start,
};

/// Turns instructions into operations. It keeps its buffers from one to the next.
pub struct Translator {
    info: InstructionInfoFactory,
    written: Vec<RegisterIndex>,
}

impl Default for Translator {
    fn default() -> Self {
        Self { info: InstructionInfoFactory::new(), written: Vec::new() }
    }
}

impl Translator {
    /// What the instruction does. Jumps and returns do nothing; see [`super::Instruction::flow`].
    pub fn operation(&mut self, instruction: &super::Instruction) -> Operation<'_> {
        use Mnemonic::*;
        let own = &instruction.0;
        let at = |position| operand(own, position);
        let is_vector = |position| own.op_register(position).is_xmm();
        match own.mnemonic() {
            Nop | Endbr64 | Cdqe | Cwde | Jmp | Ret => Operation::Nothing,
            _ if own.is_jcc_short_or_near() => Operation::Nothing,
            Call => Operation::Call(at(0)),
            Movq | Vmovq if is_vector(0) => {
                Operation::MakePair { to: at(0), words: [at(1), Operand::Number(0)] }
            }
            Mov | Movzx | Movsx | Movsxd | Movq | Vmovq => {
                Operation::Copy { to: at(0), from: at(1) }
            }
            Lea => Operation::TakeAddress { to: at(0), of: memory(own) },
            Push => Operation::Push(at(0)),
            Pop => Operation::Pop(at(0)),
            Leave => Operation::LeaveFrame { frame_pointer: FRAME_POINTER },
            Cmp => Operation::Compare { left: at(0), right: at(1) },
            Test => Operation::TestBits { left: at(0), right: at(1), is_byte: is_byte(own) },
            Add | Sub | Inc | Dec | And | Xor => {
                let right = if own.op_count() == 1 { Operand::Number(1) } else { at(1) };
                Operation::Arithmetic { operator: operator(own), to: at(0), left: at(0), right }
            }
            Shl if own.op1_kind() == OpKind::Immediate8 && own.immediate8() < 16 => {
                let right = Operand::Number(1 << own.immediate8());
                Operation::Arithmetic {
                    operator: Operator::Multiply,
                    to: at(0),
                    left: at(0),
                    right,
                }
            }
            Imul if own.op_count() == 3 => {
                let (left, right) = (at(1), Operand::Number(own.immediate(2) as i32));
                Operation::Arithmetic { operator: Operator::Multiply, to: at(0), left, right }
            }
            Cmove | Cmovne | Cmova | Cmovae | Cmovb | Cmovbe | Cmovg | Cmovge | Cmovl | Cmovle
            | Cmovs | Cmovns => Operation::Select { to: at(0), options: [at(0), at(1)] },
            Movaps | Movups | Movdqa | Movdqu | Vmovaps | Vmovups | Vmovdqa | Vmovdqu
                if is_vector(0) || is_vector(1) =>
            {
                Operation::CopyPair { to: at(0), from: at(1) }
            }
            Punpcklqdq | Movlhps | Movhps | Pinsrq if is_vector(0) => {
                Operation::MakePair { to: at(0), words: [at(0), at(1)] }
            }
            Vpunpcklqdq | Vpinsrq if is_vector(0) => {
                Operation::MakePair { to: at(0), words: [at(1), at(2)] }
            }
            _ => self.overwrite(own),
        }
    }

    /// What the instruction's outputs are made from.
    pub fn inputs(&mut self, instruction: &super::Instruction) -> Inputs {
        use OpAccess::*;
        let own = &instruction.0;
        let reads = |access| matches!(access, Read | CondRead | ReadWrite | ReadCondWrite);
        let info = self.info.info(own);
        let read = info.used_registers().iter().filter(|used| reads(used.access()));
        let indices = read.filter_map(|used| index_of(used.register()));
        let is_loaded = |at| own.op_kind(at) == OpKind::Memory && reads(info.op_access(at));
        let is_part = |register: Register| register.is_gpr() && !register.is_gpr64();
        Inputs {
            registers: indices.fold(0, |set, index| set | 1 << index),
            memory: (0..own.op_count()).any(is_loaded).then(|| memory(own)),
            reads_comparison: own.rflags_read() != 0,
            sets_comparison: own.rflags_modified() != 0,
            is_narrow: (0..own.op_count()).any(|at| is_part(own.op_register(at))),
        }
    }

    fn overwrite(&mut self, instruction: &Instruction) -> Operation<'_> {
        let writes =
            |access| !matches!(access, OpAccess::Read | OpAccess::CondRead | OpAccess::None);
        let info = self.info.info(instruction);
        let written = info.used_registers().iter().filter(|used| writes(used.access()));
        self.written.clear();
        self.written.extend(written.filter_map(|used| index_of(used.register())));
        let stores = instruction.op0_kind() == OpKind::Memory && writes(info.op0_access());
        Operation::Overwrite {
            registers: &self.written,
            memory: stores.then(|| memory(instruction)),
            forgets_comparison: instruction.rflags_modified() != 0,
        }
    }
}

pub(super) fn operand(instruction: &Instruction, position: u32) -> Operand {
    match instruction.op_kind(position) {
        OpKind::Register => {
            index_of(instruction.op_register(position)).map_or(Operand::Unknown, Operand::Register)
        }
        OpKind::Memory => Operand::Memory(memory(instruction)),
        OpKind::NearBranch64 => Operand::Address(instruction.near_branch64()),
        _ => instruction.try_immediate(position).map_or(Operand::Unknown, Operand::Immediate),
    }
}

fn memory(instruction: &Instruction) -> Memory {
    let bytes = instruction.memory_size().size();
    if instruction.is_ip_rel_memory_operand() {
        let start = Start::Address(instruction.ip_rel_memory_address());
        return Memory { start, index: None, is_thread_local: false, bytes };
    }
    let displacement = instruction.memory_displacement64();
    let scale = instruction.memory_index_scale().cast_signed();
    let index = index_of(instruction.memory_index()).map(|register| Index { register, scale });
    let start = match instruction.memory_base() {
        _ if index.is_none() && instruction.memory_index() != Register::None => Start::Unknown,
        Register::None => Start::Immediate(displacement),
        base => {
            index_of(base).map_or(Start::Unknown, |base| Start::Register(base, displacement as i32))
        }
    };
    Memory { start, index, is_thread_local: instruction.segment_prefix() == Register::FS, bytes }
}

fn operator(instruction: &Instruction) -> Operator {
    let is_own_operand = instruction.op1_kind() == OpKind::Register
        && instruction.op0_register() == instruction.op1_register();
    match instruction.mnemonic() {
        Mnemonic::Xor | Mnemonic::Sub if is_own_operand => Operator::Clear,
        Mnemonic::Add | Mnemonic::Inc => Operator::Add,
        Mnemonic::Sub | Mnemonic::Dec => Operator::Subtract,
        Mnemonic::Xor => Operator::Xor,
        Mnemonic::And if is_byte(instruction) => Operator::AndBytes,
        _ => Operator::Other,
    }
}

fn is_byte(instruction: &Instruction) -> bool {
    instruction.op0_register().is_gpr8() || instruction.memory_size().size() == 1
}

#[cfg(test)]
mod tests {
    use iced_x86::{Decoder, DecoderOptions};

    use super::*;
    use crate::arch::x86_64::lift::{self, RESULT};

    fn assert_does(bytes: &[u8], expected: Operation) {
        let decoded = Decoder::with_ip(64, bytes, 0x1000, DecoderOptions::NONE).decode();
        assert_eq!(Translator::default().operation(&lift::Instruction(decoded)), expected);
    }

    #[test]
    fn a_load_names_its_register_and_offset() {
        // mov rsi, [rdi + 8]
        let start = Start::Register(0, 8);
        let from = Operand::Memory(Memory { start, index: None, is_thread_local: false, bytes: 8 });
        assert_does(&[0x48, 0x8b, 0x77, 0x08], Operation::Copy { to: Operand::Register(1), from });
    }

    #[test]
    fn xor_with_itself_clears_a_register() {
        // xor eax, eax
        let (to, operator) = (Operand::Register(RESULT), Operator::Clear);
        assert_does(&[0x31, 0xc0], Operation::Arithmetic { operator, to, left: to, right: to });
    }

    #[test]
    fn any_other_instruction_overwrites_its_outputs() {
        // imul edi, esi
        let expected =
            Operation::Overwrite { registers: &[0], memory: None, forgets_comparison: true };
        assert_does(&[0x0f, 0xaf, 0xfe], expected);
    }
}
