//! Follows values through one function, to see what it touches and what its calls are given.
//!
//! The lifter's terms say which value is which, and give up at an array's element or a product.
//! These values say only what each came from, and so survive both.

use std::collections::BTreeMap;

use contractmon_elf::arch::lifted::{
    Flow, Inputs, Memory, Operand, Operation, Operator, Reference, Start,
};
use smallvec::SmallVec;

use super::{
    Summary,
    value::{Calls, Value},
};
use crate::{
    behaviour::{Access, Fields},
    elf::{
        blocks::Blocks,
        image::{Image, global, site_at},
        lifter::{
            ARGUMENT_REGISTERS, CALLER_SAVED, FIRST_VECTOR, Instruction, REGISTERS, RESULT,
            STACK_POINTER, Translator,
        },
    },
    term::{Base, FunctionIndex, Site},
};

/// Each pass takes values once more round the loops.
const MAX_PASSES: usize = 4;
const MAX_SLOTS: usize = 192;
/// How much of the frame a callee is taken to see through a pointer into it.
const VISIBLE_BYTES: i32 = 16;

/// What was learnt of a function.
pub(super) struct Walk {
    pub(super) summary: Summary,
    /// In the order of their numbers.
    pub(super) calls: Vec<CallSeen>,
    pub(super) blocks: Vec<BlockSeen>,
}

pub(super) struct CallSeen {
    pub(super) site: Site,
    /// For each argument, the calls that it is computed from.
    pub(super) arguments: [Calls; ARGUMENT_REGISTERS],
}

#[derive(Default)]
pub(super) struct BlockSeen {
    pub(super) calls: Calls,
    /// The call that it ends with, if that is a jump. The jump may have a condition.
    pub(super) tail_call: Calls,
    /// The calls whose results choose the way on.
    pub(super) tested: Calls,
    pub(super) next: SmallVec<[u32; 2]>,
    pub(super) returns: bool,
}

#[derive(Clone)]
struct State {
    registers: [Value; REGISTERS],
    slots: BTreeMap<i32, Value>,
    /// What the last comparison looked at.
    compared: Value,
}

impl State {
    /// Returns whether that changed anything.
    fn join(&mut self, other: &Self) -> bool {
        let mut has_changed = false;
        let mut join = |own: &mut Value, theirs: Value| {
            has_changed |= *own != theirs && std::mem::replace(own, *own | theirs) != *own;
        };
        self.registers.iter_mut().zip(other.registers).for_each(|(own, theirs)| join(own, theirs));
        join(&mut self.compared, other.compared);
        for (&slot, &theirs) in &other.slots {
            join(self.slots.entry(slot).or_default(), theirs);
        }
        has_changed
    }
}

pub(super) fn through(
    image: &Image,
    blocks: &Blocks,
    summary_of: &dyn Fn(FunctionIndex) -> Summary,
) -> Walk {
    let registers = std::array::from_fn(|index| match index {
        STACK_POINTER => Value::frame(),
        ..ARGUMENT_REGISTERS => Value::parameter(index),
        _ => Value::default(),
    });
    let state = State { registers, slots: BTreeMap::new(), compared: Value::default() };
    let mut entering = vec![None; blocks.blocks.len()];
    let Some(entry) = entering.first_mut() else {
        return Walk { summary: Summary::unknown(), calls: Vec::new(), blocks: Vec::new() };
    };
    *entry = Some(Box::new(state.clone()));
    let summary = Summary { preserved: u64::MAX, never_returns: true, ..Summary::default() };
    let walk = Walk { summary, calls: Vec::new(), blocks: Vec::new() };
    let (mut walker, mut translator) =
        (Walker { image, summary_of, state, walk }, Translator::default());
    for _ in 0..MAX_PASSES {
        walker.walk.calls.clear();
        walker.walk.blocks.clear();
        let mut is_stable = true;
        for (index, block) in blocks.blocks.iter().enumerate() {
            if let Some(state) = &entering[index] {
                walker.state.clone_from(state);
            }
            let code = &blocks.code[block.code.clone()];
            let seen = walker.run_block(code, block.has_tail_call, &mut translator);
            walker.walk.blocks.push(BlockSeen { next: block.next.clone(), ..seen });
            for &next in &block.next {
                match &mut entering[next as usize] {
                    Some(state) => is_stable &= !state.join(&walker.state) || next as usize > index,
                    empty => *empty = Some(Box::new(walker.state.clone())),
                }
            }
        }
        if is_stable {
            break;
        }
    }
    walker.walk.summary.never_returns &= !blocks.has_undecoded_code;
    walker.walk
}

struct Walker<'a> {
    image: &'a Image<'a>,
    summary_of: &'a dyn Fn(FunctionIndex) -> Summary,
    state: State,
    walk: Walk,
}

impl Walker<'_> {
    fn run_block(
        &mut self,
        code: &[Instruction],
        has_tail_call: bool,
        translator: &mut Translator,
    ) -> BlockSeen {
        let mut seen = BlockSeen::default();
        for instruction in code {
            let inputs = translator.inputs(instruction);
            match translator.operation(instruction) {
                Operation::Call(_) => {
                    seen.calls = seen.calls | Calls::of(self.walk.calls.len());
                    self.call(instruction);
                }
                operation => self.run(operation, inputs),
            }
        }
        let Some(last) = code.last() else { return seen };
        seen.tested = match last.flow() {
            Flow::Branch => self.state.compared.calls,
            Flow::IndirectJump if !has_tail_call => self.read(last.destination_operand()).calls,
            _ => Calls::default(),
        };
        seen.returns = last.flow() == Flow::Return;
        let mut result = self.state.registers[RESULT];
        if has_tail_call {
            let onward = self.state.clone();
            seen.tail_call = Calls::of(self.walk.calls.len());
            seen.returns = !self.call(last).never_returns;
            result = std::mem::replace(&mut self.state, onward).registers[RESULT];
        }
        if seen.returns {
            self.note_use(result);
            let summary = &mut self.walk.summary;
            (summary.result, summary.never_returns) = (summary.result | result, false);
        }
        seen
    }

    fn run(&mut self, operation: Operation, inputs: Inputs) {
        let narrowed = |value: Value| if inputs.is_narrow { value.as_number() } else { value };
        if inputs.sets_comparison && !inputs.reads_comparison {
            self.state.compared = self.mixed(inputs);
        }
        match operation {
            Operation::Nothing | Operation::Call(_) => {}
            Operation::Compare { .. } | Operation::TestBits { .. } => {
                self.note_use(self.state.compared);
            }
            Operation::Copy { to, from } | Operation::CopyPair { to, from } => {
                let value = self.read(from);
                self.write(to, narrowed(value));
            }
            Operation::TakeAddress { to, of } => self.write(to, narrowed(self.address(of))),
            Operation::Push(operand) => {
                let (value, top) =
                    (self.read(operand), self.state.registers[STACK_POINTER].plus(-8));
                self.state.registers[STACK_POINTER] = top;
                self.store(top, value);
            }
            Operation::Pop(to) => {
                let top = self.state.registers[STACK_POINTER];
                self.state.registers[STACK_POINTER] = top.plus(8);
                let value = self.load(top);
                self.write(to, value);
            }
            Operation::LeaveFrame { frame_pointer } => {
                self.state.registers[STACK_POINTER] = self.state.registers[frame_pointer].plus(8);
            }
            Operation::Arithmetic { operator, to, left, right } => {
                let (one, other) = (self.read(left), self.read(right));
                let value = match (operator, self.number(right)) {
                    (Operator::Clear, _) => Value::default(),
                    (Operator::Add, Some(number)) => one.plus(number),
                    (Operator::Subtract, Some(number)) => one.plus(number.wrapping_neg()),
                    (Operator::Add, None) => one.sum(other),
                    _ => (one | other).as_number(),
                };
                self.write(to, narrowed(value));
            }
            Operation::Select { to, options } => {
                let [one, other] = options.map(|from| self.read(from));
                self.write(to, narrowed(one | other | self.state.compared));
            }
            Operation::MakePair { to, words } => {
                let [low, high] = words.map(|from| self.read(from));
                self.write(to, low | high);
            }
            Operation::Overwrite { registers, memory, .. } => {
                let value = self.mixed(inputs);
                registers.iter().for_each(|&index| self.write(Operand::Register(index), value));
                memory.into_iter().for_each(|memory| self.write(Operand::Memory(memory), value));
            }
        }
    }

    /// A number that is computed from all of an instruction's inputs.
    fn mixed(&mut self, inputs: Inputs) -> Value {
        let mut value = inputs.memory.map(|at| self.read(Operand::Memory(at))).unwrap_or_default();
        for index in (0..REGISTERS).filter(|index| inputs.registers & 1 << index != 0) {
            value = value | self.state.registers[index];
        }
        if inputs.reads_comparison { value | self.state.compared } else { value }.as_number()
    }

    fn number(&self, operand: Operand) -> Option<i32> {
        match operand {
            Operand::Number(number) => Some(number),
            Operand::Immediate(number) => {
                let term = self.image.constant(number);
                (term.base == Base::Number).then_some(term.offset)
            }
            _ => None,
        }
    }

    fn is_address(&self, number: u64) -> bool {
        self.image.constant(number).base == Base::Global
    }

    fn address(&self, memory: Memory) -> Value {
        let registers = &self.state.registers;
        let start = match memory.start {
            Start::Address(_) => Value::global(),
            Start::Immediate(number) if self.is_address(number) => Value::global(),
            Start::Unknown | Start::Immediate(_) => Value::default(),
            Start::Register(index, offset) if offset > 0 && self.is_address(offset as u64) => {
                Value::global().sum(registers[index])
            }
            Start::Register(index, offset) => registers[index].plus(offset),
        };
        match memory.index {
            Some(index) if index.scale == 1 => start.sum(registers[index.register]),
            Some(index) => start.sum(registers[index.register].as_number()),
            None => start,
        }
    }

    fn read(&mut self, operand: Operand) -> Value {
        match operand {
            Operand::Register(index) => self.state.registers[index],
            Operand::Memory(memory) => {
                let address = self.address(memory);
                self.touch(address, Access { reads: words(memory), ..Access::default() });
                let value = self.load(address);
                if memory.bytes < 8 { value.as_number() } else { value }
            }
            Operand::Address(_) => Value::global(),
            Operand::Immediate(number) if self.is_address(number) => Value::global(),
            _ => Value::default(),
        }
    }

    fn load(&self, address: Value) -> Value {
        match address.slot() {
            Some(slot) => self.state.slots.get(&slot).copied().unwrap_or_default(),
            None => address.loaded(1),
        }
    }

    fn write(&mut self, to: Operand, value: Value) {
        match to {
            // Aligning the stack, or making room for an array, leaves its words where they were.
            Operand::Register(STACK_POINTER) if value.slot().is_none() => {}
            Operand::Register(index) => {
                self.state.registers[index] = value;
                self.walk.summary.preserved &= !(1 << index);
            }
            Operand::Memory(memory) => {
                let address = self.address(memory);
                let writes = words(memory);
                self.touch(address, Access { writes, changes: true, ..Access::default() });
                self.store(address, value);
            }
            _ => {}
        }
    }

    fn store(&mut self, address: Value, value: Value) {
        let slots = &mut self.state.slots;
        match address.slot() {
            Some(slot) if value == Value::default() || slots.len() >= MAX_SLOTS => {
                slots.remove(&slot);
            }
            Some(slot) => drop(slots.insert(slot, value)),
            None => self.note_use(value),
        }
    }

    fn note_use(&mut self, value: Value) {
        for (index, access) in self.walk.summary.accesses.iter_mut().enumerate() {
            access.is_used |= value.parameters & 1 << index != 0;
        }
    }

    /// Notes an access to what `address` points to.
    fn touch(&mut self, address: Value, made: Access) {
        self.note_use(address);
        for (index, access) in self.walk.summary.accesses.iter_mut().enumerate() {
            let writes = address.fields_of(index, made.writes);
            access.reads |= address.fields_of(index, made.reads);
            access.writes |= writes;
            access.changes |= made.changes && writes != 0;
        }
    }

    fn call(&mut self, instruction: &Instruction) -> Summary {
        let destination = match instruction.reference() {
            Some(Reference::Address(address)) => Some(global(address)),
            Some(Reference::Word(slot)) => self.image.slots.get(&slot).copied(),
            _ => None,
        };
        let callee = destination.and_then(|destination| self.image.function_at(destination));
        let callee = callee.map_or_else(Summary::unknown, self.summary_of);
        self.read(instruction.destination_operand());

        let own = Calls::of(self.walk.calls.len());
        let mut seen =
            CallSeen { site: site_at(instruction.address()), arguments: Default::default() };
        let mut result = callee.result.given(&self.state.registers[..ARGUMENT_REGISTERS]);
        result.calls = own;
        for (index, access) in callee.accesses.iter().enumerate().filter(|(_, own)| own.is_used) {
            let (mut argument, is_handed_on) =
                (self.state.registers[index], callee.handed_on & 1 << index != 0);
            if is_handed_on {
                self.walk.summary.handed_on |= argument.objects();
            }
            if let Some(slot) = argument.slot() {
                if access.reads != 0 {
                    let visible = self.state.slots.range(slot..slot.saturating_add(VISIBLE_BYTES));
                    argument = visible.fold(argument, |all, (_, word)| all | word.as_number());
                }
                // A result may come back through a pointer to a local variable.
                if access.writes != 0 || is_handed_on {
                    let mut output = self.load(argument);
                    output.calls = output.calls | own;
                    self.store(argument, output);
                }
            }
            self.touch(argument, *access);
            seen.arguments[index] = argument.calls;
            result.calls = result.calls | argument.calls;
        }
        self.walk.calls.push(seen);
        let changed = (0..CALLER_SAVED).chain(FIRST_VECTOR..REGISTERS);
        for index in changed.filter(|index| callee.preserved & 1 << index == 0) {
            let value = match index {
                RESULT => result,
                FIRST_VECTOR => result.as_number(),
                _ => Value::default(),
            };
            self.write(Operand::Register(index), value);
        }
        self.state.compared = Value::default();
        callee
    }
}

/// A field is a word of 8 bytes, and a vector covers two.
fn words(memory: Memory) -> Fields {
    if memory.bytes > 8 { 0b11 } else { 0b1 }
}
