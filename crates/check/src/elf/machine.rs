//! What each operation, other than a call, does to the symbolic state.

use contractmon_elf::arch::lifted::{Memory, Operand, Operation, Operator, RegisterIndex, Start};

use super::{
    arrays::Arrays,
    image::{Image, address_of, global},
    lifter::{FIRST_VECTOR, STACK_POINTER},
    state::{Comparison, MergeOption, State},
};
use crate::term::{Base, Loads, Site, Store, Term};

/// How far an array on the stack is taken to reach.
const LOCAL_ARRAY_BYTES: i32 = 256;

/// Runs the operations of one block.
pub(super) struct Machine<'a> {
    pub(super) image: &'a Image<'a>,
    pub(super) loads: &'a Loads,
    pub(super) state: State,
    pub(super) stores: &'a mut Vec<Store>,
    pub(super) merges: &'a mut Vec<MergeOption>,
    pub(super) arrays: &'a mut Arrays,
    /// That of the instruction at hand, which names the new values that it makes.
    pub(super) site: Site,
}

impl Machine<'_> {
    pub(super) fn run(&mut self, operation: Operation) {
        let site = self.site;
        match operation {
            Operation::Nothing | Operation::Call(_) => {}
            Operation::Copy { to, from } => {
                let value = self.read(from);
                self.write(to, value, site);
            }
            Operation::TakeAddress { to, of } => {
                let address = self.address(of);
                self.write(to, address, site);
            }
            Operation::Push(operand) => {
                let value = self.read(operand);
                let top = self.state.registers[STACK_POINTER].plus(-8);
                self.state.registers[STACK_POINTER] = top;
                self.store(top, 8, value);
            }
            Operation::Pop(to) => {
                let value = self.pop();
                self.write(to, value, site);
            }
            Operation::LeaveFrame { frame_pointer } => {
                let registers = &mut self.state.registers;
                registers[STACK_POINTER] = registers[frame_pointer].or(registers[STACK_POINTER]);
                self.state.registers[frame_pointer] = self.pop();
            }
            Operation::Compare { left, right } => {
                let (value, right) = (self.read(left), self.read(right));
                self.state.compared = (right.base == Base::Number)
                    .then_some(Comparison { value, number: right.offset });
            }
            Operation::TestBits { left, right, is_byte } => {
                let (value, right) = (self.read(left), self.read(right));
                // Unoptimised code tests a `bool` by its lowest bit.
                self.state.compared = (value == right || right == Term::number(1) && is_byte)
                    .then_some(Comparison { value, number: 0 });
            }
            Operation::Arithmetic { operator, to, left, right } => {
                self.state.compared = None;
                let (left, right) = (self.read(left), self.read(right));
                let value = match (operator, arithmetic(operator, left, right)) {
                    (Operator::Multiply, _) => self.arrays.product(left, right.offset, site),
                    (Operator::Add, Term::UNKNOWN) => self.sum(left, right, 1),
                    (_, value) => value,
                };
                self.write(to, value, site);
            }
            Operation::Select { to, options } => {
                let merged = Base::Merged(site, u16::MAX);
                let options = options.map(|from| MergeOption { merged, value: self.read(from) });
                options.iter().for_each(|option| self.state.kept.rename(option.value, merged));
                self.merges.extend(options);
                self.write(to, merged.into(), site);
            }
            Operation::CopyPair { to, from } => {
                let words = self.read_pair(from);
                self.write_pair(to, words);
            }
            Operation::MakePair { to, words } => {
                let words = words.map(|word| self.read(word));
                self.write_pair(to, words);
            }
            Operation::Overwrite { registers, memory, forgets_comparison } => {
                self.state.compared.take_if(|_| forgets_comparison);
                if let Some(memory) = memory {
                    let address = self.address(memory);
                    self.state.forget(address, memory.bytes);
                }
                self.overwrite(registers, site);
            }
        }
    }

    fn pop(&mut self) -> Term {
        let top = self.state.registers[STACK_POINTER];
        self.state.registers[STACK_POINTER] = top.plus(8);
        self.state.word(top).unwrap_or_default()
    }

    fn overwrite(&mut self, registers: &[RegisterIndex], site: Site) {
        let mut value = Base::Computed(site).into();
        for &index in registers {
            match index {
                STACK_POINTER => {}
                FIRST_VECTOR.. => self.state.registers[index..index + 2].fill(Term::UNKNOWN),
                // A second output, such as a remainder, must not pass for the first.
                _ => {
                    self.state.registers[index] = value;
                    value = Base::Merged(site, index as u16 | 0x100).into();
                }
            }
        }
    }

    fn sum(&mut self, start: Term, index: Term, scale: i32) -> Term {
        // The engine has to know what a local array holds, though no call is given it.
        for array in [start, index].into_iter().filter(|term| term.is_stack()) {
            let words = self.state.words_from(array, LOCAL_ARRAY_BYTES);
            let pointers = words.filter(|word| word.value.may_point());
            self.stores
                .extend(pointers.map(|own| Store { address: own.address, value: own.value }));
        }
        let sum = self.arrays.sum(start, index, scale, self.site);
        if sum.may_point() {
            [start, index].into_iter().for_each(|part| self.state.kept.rename(part, sum.base));
        }
        sum
    }

    fn address(&mut self, memory: Memory) -> Term {
        let mut address = match memory.start {
            Start::Unknown => Term::UNKNOWN,
            Start::Address(address) => global(address),
            Start::Immediate(number) => self.image.constant(number),
            Start::Register(register, offset) => self.state.registers[register].plus(offset),
        };
        if let Some(index) = memory.index {
            let element = self.state.registers[index.register];
            address = match element.base {
                Base::Number => address.plus(element.offset.wrapping_mul(index.scale)),
                _ if address.base == Base::Number && index.scale == 1 => {
                    element.plus(address.offset)
                }
                _ => self.sum(address, element, index.scale),
            };
        }
        match address.base {
            _ if !memory.is_thread_local => address,
            Base::Number => Term { base: Base::ThreadLocal, ..address },
            _ => Term::UNKNOWN,
        }
    }

    fn load(&self, address: Term) -> Term {
        let fixed = || self.image.fixed_pointer(address_of(address)?);
        match address.base {
            // The first word of a thread's block points to the block.
            Base::ThreadLocal if address.offset == 0 => address,
            _ => {
                self.state.word(address).or_else(fixed).unwrap_or_else(|| self.loads.load(address))
            }
        }
    }

    pub(super) fn read(&mut self, operand: Operand) -> Term {
        match operand {
            Operand::Unknown => Term::UNKNOWN,
            Operand::Register(index) => self.state.registers[index],
            Operand::Memory(memory) => {
                let address = self.address(memory);
                self.load(address)
            }
            Operand::Address(address) => global(address),
            Operand::Immediate(number) => self.image.constant(number),
            Operand::Number(number) => Term::number(number),
        }
    }

    fn write(&mut self, to: Operand, value: Term, site: Site) {
        let value = value.or(Base::Computed(site).into());
        match to {
            Operand::Memory(memory) => {
                let address = self.address(memory);
                self.store(address, memory.bytes, value);
            }
            // Aligning the stack, or making room for an array, leaves its words where they were.
            Operand::Register(STACK_POINTER) if !value.is_stack() => {}
            Operand::Register(index) => self.state.registers[index] = value,
            _ => {}
        }
    }

    pub(super) fn store(&mut self, address: Term, bytes: usize, value: Term) {
        if bytes == 8 && value.may_point() && !address.is_stack() {
            self.stores.push(Store { address, value });
        }
        self.state.store(address, bytes, value);
    }

    /// Notes one of the pointers that a word may hold from now on.
    pub(super) fn store_among_others(&mut self, address: Term, value: Term) {
        self.stores.push(Store { address, value });
        self.state.forget(address, 8);
    }

    fn read_pair(&mut self, from: Operand) -> [Term; 2] {
        match from {
            Operand::Register(index) => [0, 1].map(|word| self.state.registers[index + word]),
            Operand::Memory(at) => {
                let address = self.address(at);
                [0, 8].map(|offset| self.load(address.plus(offset)))
            }
            _ => [Term::UNKNOWN; 2],
        }
    }

    fn write_pair(&mut self, to: Operand, words: [Term; 2]) {
        match to {
            Operand::Memory(memory) => {
                let address = self.address(memory);
                self.store(address, 8, words[0]);
                self.store(address.plus(8), 8, words[1]);
            }
            Operand::Register(index) => {
                self.state.registers[index..index + 2].copy_from_slice(&words);
            }
            _ => {}
        }
    }
}

fn arithmetic(operator: Operator, left: Term, right: Term) -> Term {
    match (operator, left.base, right.base) {
        (Operator::Clear, ..) => Term::number(0),
        (Operator::Add, _, Base::Number) => left.plus(right.offset),
        (Operator::Add, Base::Number, _) => right.plus(left.offset),
        (Operator::Subtract, _, Base::Number) => left.plus(right.offset.wrapping_neg()),
        (Operator::Xor, Base::Result(site), Base::Number)
            if left.offset == 0 && right.offset == 1 =>
        {
            Base::Negation(site).into()
        }
        (Operator::AndBytes, Base::Result(_), Base::Number) if right.offset == 1 => left,
        _ => Term::UNKNOWN,
    }
}
