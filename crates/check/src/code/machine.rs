//! What each instruction, other than a call, does to the symbolic state.

use contractmon_elf::code;
use iced_x86::{Instruction, InstructionInfoFactory, Mnemonic, OpAccess, OpKind, Register};

use super::{
    Program,
    state::{self, RBP, RSP, State},
};
use crate::term::{Base, Site, Term};

pub(super) struct Machine<'a> {
    pub(super) program: &'a Program<'a>,
    pub(super) info: &'a mut InstructionInfoFactory,
    pub(super) state: State,
    /// The operands of the comparison that set the flags.
    pub(super) compared: Option<(Term, i32)>,
    pub(super) stores: &'a mut Vec<(Term, Term)>,
    pub(super) merges: &'a mut Vec<(Base, Term)>,
}

fn computed(instruction: &Instruction) -> Term {
    Base::Computed(instruction.ip() as Site).into()
}

impl Machine<'_> {
    pub(super) fn run(&mut self, instruction: &Instruction) {
        use Mnemonic::*;
        let is_vector = |operand| instruction.op_register(operand).is_xmm();
        match instruction.mnemonic() {
            Nop | Endbr64 | Cdqe | Cwde | Jmp | Ret => {}
            _ if instruction.is_jcc_short_or_near() => {}
            Mov | Movzx | Movsx | Movsxd => {
                let value = self.read(instruction, 1);
                self.write(instruction, value);
            }
            Lea => self.write(instruction, self.address(instruction)),
            Push => {
                let value = self.read(instruction, 0);
                self.state.registers[RSP] = self.state.registers[RSP].plus(-8);
                self.store(self.state.registers[RSP], 8, value);
            }
            Pop => {
                let value = self.pop();
                self.write(instruction, value);
            }
            Leave => {
                self.state.registers[RSP] = self.state.registers[RBP].or(self.state.registers[RSP]);
                self.state.registers[RBP] = self.pop();
            }
            Cmp | Test => self.compare(instruction),
            Add | Sub | Inc | Dec | And | Xor => {
                self.compared = None;
                let value = self.arithmetic(instruction);
                self.write(instruction, value);
            }
            Cmove | Cmovne | Cmova | Cmovae | Cmovb | Cmovbe | Cmovg | Cmovge | Cmovl | Cmovle
            | Cmovs | Cmovns => {
                let merged = Base::Merged(instruction.ip() as Site, u16::MAX);
                let options = [0, 1].map(|operand| (merged, self.read(instruction, operand)));
                self.merges.extend(options);
                self.write(instruction, merged.into());
            }
            Movq | Vmovq => {
                let value = self.read(instruction, 1);
                match is_vector(0) {
                    true => self.write_lanes(instruction, [value, Term::number(0)]),
                    false => self.write(instruction, value),
                }
            }
            Movaps | Movups | Movdqa | Movdqu | Vmovaps | Vmovups | Vmovdqa | Vmovdqu
                if is_vector(0) || is_vector(1) =>
            {
                self.write_lanes(instruction, self.lanes(instruction, 1));
            }
            Punpcklqdq | Movlhps | Movhps | Pinsrq | Vpunpcklqdq | Vpinsrq if is_vector(0) => {
                let first = u32::from(matches!(instruction.mnemonic(), Vpunpcklqdq | Vpinsrq));
                let lanes = [first, first + 1].map(|operand| self.read(instruction, operand));
                self.write_lanes(instruction, lanes);
            }
            _ => self.clobber(instruction),
        }
    }

    fn pop(&mut self) -> Term {
        let top = self.state.registers[RSP];
        self.state.registers[RSP] = top.plus(8);
        self.state.word(top).unwrap_or_default()
    }

    fn compare(&mut self, instruction: &Instruction) {
        let (left, right) = (self.read(instruction, 0), self.read(instruction, 1));
        self.compared = match instruction.mnemonic() {
            Mnemonic::Cmp => (right.base == Base::Number).then_some((left, right.offset)),
            // Unoptimised code tests a `bool` by its lowest bit.
            _ => (left == right || right == Term::number(1) && is_byte(instruction))
                .then_some((left, 0)),
        };
    }

    fn arithmetic(&self, instruction: &Instruction) -> Term {
        let left = self.read(instruction, 0);
        let right = match instruction.op_count() {
            1 => Term::number(1),
            _ => self.read(instruction, 1),
        };
        let is_own_operand = instruction.op1_kind() == OpKind::Register
            && instruction.op0_register() == instruction.op1_register();
        match (instruction.mnemonic(), left.base, right.base) {
            (Mnemonic::Xor | Mnemonic::Sub, ..) if is_own_operand => Term::number(0),
            (Mnemonic::Add | Mnemonic::Inc, _, Base::Number) => left.plus(right.offset),
            (Mnemonic::Add, Base::Number, _) => right.plus(left.offset),
            (Mnemonic::Sub | Mnemonic::Dec, _, Base::Number) => {
                left.plus(right.offset.wrapping_neg())
            }
            (Mnemonic::Xor, Base::Result(site), Base::Number)
                if (left.offset, right.offset) == (0, 1) =>
            {
                Base::Negation(site).into()
            }
            (Mnemonic::And, Base::Result(_), Base::Number)
                if right.offset == 1 && is_byte(instruction) =>
            {
                left
            }
            _ => Term::UNKNOWN,
        }
    }

    fn clobber(&mut self, instruction: &Instruction) {
        if instruction.rflags_modified() != 0 {
            self.compared = None;
        }
        let address = self.address(instruction);
        let writes =
            |access| !matches!(access, OpAccess::Read | OpAccess::CondRead | OpAccess::None);
        let info = self.info.info(instruction);
        if instruction.op0_kind() == OpKind::Memory && writes(info.op0_access()) {
            self.state.forget(address, instruction.memory_size().size());
        }
        let mut value = computed(instruction);
        for used in info.used_registers().iter().filter(|used| writes(used.access())) {
            match state::index_of(used.register()) {
                None | Some(RSP) => {}
                Some(index @ state::VECTORS..) => {
                    self.state.registers[index..index + 2].fill(Term::UNKNOWN)
                }
                // A second output, such as a remainder, must not pass for the first.
                Some(index) => {
                    self.state.registers[index] = value;
                    value = Base::Merged(instruction.ip() as Site, index as u16 | 0x100).into();
                }
            }
        }
    }

    fn register(&self, register: Register) -> Term {
        state::index_of(register).map_or(Term::UNKNOWN, |index| self.state.registers[index])
    }

    fn address(&self, instruction: &Instruction) -> Term {
        if instruction.is_ip_rel_memory_operand() {
            return Term::global(instruction.ip_rel_memory_address());
        }
        let displacement = instruction.memory_displacement64();
        let mut address = match instruction.memory_base() {
            Register::None => self.program.constant(displacement),
            base => self.register(base).plus(displacement as i32),
        };
        if instruction.memory_index() != Register::None {
            let (index, scale) =
                (self.register(instruction.memory_index()), instruction.memory_index_scale());
            address = match index.base {
                Base::Number => address.plus(index.offset.wrapping_mul(scale.cast_signed())),
                _ => Term::UNKNOWN,
            };
        }
        match (instruction.segment_prefix(), address.base) {
            (Register::FS, Base::Number) => Term { base: Base::ThreadLocal, ..address },
            (Register::FS, _) => Term::UNKNOWN,
            _ => address,
        }
    }

    fn load(&self, address: Term) -> Term {
        let program = self.program;
        let in_got = || {
            let slot = address.address()?;
            code::in_section(program.binary, slot, &[".got", ".got.plt"])
                .then(|| program.initial_pointer(slot))?
        };
        match address.base {
            // The first word of a thread's block points to the block.
            Base::ThreadLocal if address.offset == 0 => address,
            _ => self
                .state
                .word(address)
                .or_else(in_got)
                .unwrap_or_else(|| program.loads.load(address)),
        }
    }

    pub(super) fn read(&self, instruction: &Instruction, operand: u32) -> Term {
        match instruction.op_kind(operand) {
            OpKind::Register => self.register(instruction.op_register(operand)),
            OpKind::Memory => self.load(self.address(instruction)),
            OpKind::NearBranch64 => Term::global(instruction.near_branch64()),
            _ => (instruction.try_immediate(operand))
                .map_or(Term::UNKNOWN, |number| self.program.constant(number)),
        }
    }

    fn write(&mut self, instruction: &Instruction, value: Term) {
        let value = value.or(computed(instruction));
        if instruction.op0_kind() == OpKind::Memory {
            return self.store(self.address(instruction), instruction.memory_size().size(), value);
        }
        match state::index_of(instruction.op0_register()) {
            // Aligning the stack, or making room for an array, leaves its words where they were.
            Some(RSP) if !value.is_stack() => {}
            Some(index) => self.state.registers[index] = value,
            None => {}
        }
    }

    pub(super) fn store(&mut self, address: Term, bytes: usize, value: Term) {
        if bytes == 8 && value.may_point() && !address.is_stack() {
            self.stores.push((address, value));
        }
        self.state.store(address, bytes, value);
    }

    fn lanes(&self, instruction: &Instruction, operand: u32) -> [Term; 2] {
        match state::index_of(instruction.op_register(operand)) {
            Some(index) => [0, 1].map(|lane| self.state.registers[index + lane]),
            None if instruction.op_kind(operand) == OpKind::Memory => {
                [0, 8].map(|offset| self.load(self.address(instruction).plus(offset)))
            }
            None => [Term::UNKNOWN; 2],
        }
    }

    fn write_lanes(&mut self, instruction: &Instruction, lanes: [Term; 2]) {
        if instruction.op0_kind() == OpKind::Memory {
            let address = self.address(instruction);
            self.store(address, 8, lanes[0]);
            self.store(address.plus(8), 8, lanes[1]);
        } else if let Some(index) = state::index_of(instruction.op0_register()) {
            self.state.registers[index..index + 2].copy_from_slice(&lanes);
        }
    }
}

fn is_byte(instruction: &Instruction) -> bool {
    instruction.op0_register().is_gpr8() || instruction.memory_size().size() == 1
}
