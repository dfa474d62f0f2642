//! What a function's code does with the registers that it is called with.
//!
//! A function that returns an object through a hidden pointer fills that object, never reads it
//! first, and hands the pointer back in `rax`. That shows without any debug information.

use std::collections::{BTreeSet, HashSet};

use iced_x86::{
    FlowControl, Instruction, InstructionInfo, InstructionInfoFactory, Mnemonic, OpAccess, OpKind,
    Register,
};

use crate::{
    Binary,
    arch::{convention::ARGUMENT_REGISTERS, x86_64::is_write},
    code,
    dwarf::Word,
};

/// The registers of [`ARGUMENT_REGISTERS`], as the decoder names them.
pub(super) const PASSED_IN: [Register; 6] =
    [Register::RDI, Register::RSI, Register::RDX, Register::RCX, Register::R8, Register::R9];
pub(super) const CALLER_SAVED: [Register; 9] = {
    use Register::*;
    [RAX, RCX, RDX, RSI, RDI, R8, R9, R10, R11]
};
/// Bounds the work on a very large function.
const MAX_STEPS: usize = 100_000;

fn is_read(access: OpAccess) -> bool {
    use OpAccess::*;
    matches!(access, Read | CondRead | ReadWrite | ReadCondWrite)
}

/// What is in `rax` when the function returns. A later one overrules an earlier one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Returns {
    #[default]
    Unknown,
    FirstRegister,
    SomethingElse,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Usage {
    /// For each argument register, whether the code reads what the caller left in it.
    read: [bool; 6],
    /// Whether that is still there at a call or a jump to other code.
    passed_on: [bool; 6],
    pub(super) returns: Returns,
    /// It writes where the first register points, or lets another function do so.
    pub(super) fills_first: bool,
    /// It reads there before that, so the memory already held an object.
    pub(super) inspects_first: bool,
    /// It writes there with its own instructions.
    pub(super) writes_first: bool,
    /// It reads where the second register points.
    pub(super) inspects_second: bool,
}

impl Usage {
    /// `code` is the function's, from its entry on.
    pub(super) fn of(code: &[Instruction]) -> Self {
        let Some(start) = code.first().map(Instruction::ip) else { return Self::default() };
        let branches = code.iter().filter(|instruction| !instruction.is_call_near());
        let destinations = branches.map(Instruction::near_branch_target).collect();
        let mut walk = Walk {
            code,
            destinations,
            usage: Self::default(),
            pending: Vec::new(),
            doubtful: Vec::new(),
        };
        walk.run(start);
        walk.usage
    }

    pub(super) fn reads(&self, word: Word) -> bool {
        ARGUMENT_REGISTERS
            .iter()
            .zip(self.read)
            .any(|(&own, is_read)| is_read && word == Word::Register(own))
    }

    /// Whether the argument register with this index may matter to the function.
    pub(super) fn may_use(&self, index: usize) -> bool {
        index >= self.read.len() || self.read[index] || self.passed_on[index]
    }

    /// The function takes at least this many registers.
    pub(super) fn registers_read(&self) -> usize {
        self.read.iter().rposition(|&is_read| is_read).map_or(0, |last| last + 1)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Held {
    /// What the first register held on entry.
    First,
    /// The same, just fetched from the stack.
    Reloaded,
    /// It may be that, or is that only by accident.
    Unsure,
    /// An address at some distance from it.
    Inside,
    /// What the second register held on entry.
    Second,
    /// An address this far from the return address.
    Frame(i64),
    Other,
}

impl Held {
    fn points_to_first(self) -> bool {
        matches!(self, Self::First | Self::Reloaded | Self::Inside)
    }
}

/// What is known on one path through the function.
#[derive(Clone)]
struct State {
    registers: [Held; 16],
    /// The stack words that hold the first register's value.
    spills: BTreeSet<i64>,
    is_untouched: [bool; 6],
    has_filled: bool,
}

impl State {
    fn get(&self, register: Register) -> Held {
        if register.is_gpr64() { self.registers[register.number()] } else { Held::Other }
    }

    fn set(&mut self, register: Register, held: Held) {
        let register = register.full_register();
        if register.is_gpr64() {
            self.registers[register.number()] = held;
        }
        if let Some(index) = PASSED_IN.iter().position(|&own| own == register) {
            self.is_untouched[index] = false;
        }
    }

    fn slot(&self, base: Register, index: Register, displacement: u64) -> Option<i64> {
        match (self.get(base), index) {
            (Held::Frame(offset), Register::None) => {
                Some(offset.wrapping_add(displacement.cast_signed()))
            }
            _ => None,
        }
    }

    /// What the instruction leaves in its first operand, if that is a register.
    fn computed(&self, instruction: &Instruction) -> Held {
        let (base, displacement) = (instruction.memory_base(), instruction.memory_displacement64());
        let slot = self.slot(base, instruction.memory_index(), displacement);
        let (own, source) =
            (self.get(instruction.op0_register()), self.get(instruction.op1_register()));
        let constant = instruction.try_immediate(1).ok().map(u64::cast_signed);
        match (instruction.mnemonic(), own, constant) {
            (Mnemonic::Mov, ..) if instruction.op1_kind() == OpKind::Register => {
                if source == Held::Reloaded { Held::First } else { source }
            }
            (Mnemonic::Mov, ..) if slot.is_some_and(|slot| self.spills.contains(&slot)) => {
                Held::Reloaded
            }
            (Mnemonic::Lea, ..) if self.get(base).points_to_first() => Held::Inside,
            (Mnemonic::Lea, ..) => slot.map_or(Held::Other, Held::Frame),
            (Mnemonic::Add, Held::Frame(offset), Some(added)) => {
                Held::Frame(offset.wrapping_add(added))
            }
            (Mnemonic::Sub, Held::Frame(offset), Some(taken)) => {
                Held::Frame(offset.wrapping_sub(taken))
            }
            // A realigned frame is given a distance at which it meets nothing.
            (Mnemonic::And, Held::Frame(_), Some(_)) => Held::Frame(-1 << 40),
            (Mnemonic::Add, _, Some(_)) if own.points_to_first() => Held::Inside,
            _ => Held::Other,
        }
    }
}

struct Walk<'a> {
    code: &'a [Instruction],
    destinations: HashSet<u64>,
    usage: Usage,
    pending: Vec<(u64, State)>,
    /// Code after a call that may not return. It is followed only if no branch leads there.
    doubtful: Vec<(u64, State)>,
}

impl<'a> Walk<'a> {
    fn at(&self, address: u64) -> Option<&'a Instruction> {
        self.code
            .binary_search_by_key(&address, Instruction::ip)
            .ok()
            .map(|index| &self.code[index])
    }

    fn run(&mut self, start: u64) {
        let mut registers = [Held::Other; 16];
        registers[Register::RDI.number()] = Held::First;
        registers[Register::RSI.number()] = Held::Second;
        registers[Register::RSP.number()] = Held::Frame(0);
        let state = State {
            registers,
            spills: BTreeSet::new(),
            is_untouched: [true; 6],
            has_filled: false,
        };
        self.pending.push((start, state));
        let mut factory = InstructionInfoFactory::new();
        let (mut reached, mut seen) = (HashSet::new(), HashSet::new());
        while seen.len() < MAX_STEPS {
            let next = self.pending.pop().or_else(|| {
                std::iter::from_fn(|| self.doubtful.pop())
                    .find(|(address, _)| !reached.contains(address))
            });
            let Some((address, state)) = next else { return };
            let Some(instruction) = self.at(address) else { continue };
            reached.insert(address);
            let result = std::mem::discriminant(&state.get(Register::RAX));
            if seen.insert((address, result, state.has_filled)) {
                self.step(instruction, factory.info(instruction), state);
            }
        }
    }

    fn step(&mut self, instruction: &Instruction, info: &InstructionInfo, mut state: State) {
        self.note_reads(instruction, info, &state);
        match instruction.flow_control() {
            FlowControl::Return => {
                self.usage.returns = self.usage.returns.max(match state.get(Register::RAX) {
                    Held::First | Held::Reloaded => Returns::FirstRegister,
                    Held::Unsure => Returns::Unknown,
                    _ => Returns::SomethingElse,
                });
            }
            FlowControl::Call | FlowControl::IndirectCall => {
                self.leave(&mut state);
                let is_first = matches!(state.get(Register::RDI), Held::First | Held::Reloaded);
                CALLER_SAVED.into_iter().for_each(|register| state.set(register, Held::Other));
                state.set(Register::RAX, if is_first { Held::Unsure } else { Held::Other });
                let next = instruction.next_ip();
                let queue = if self.destinations.contains(&next) {
                    &mut self.doubtful
                } else {
                    &mut self.pending
                };
                queue.push((next, state));
            }
            FlowControl::ConditionalBranch | FlowControl::UnconditionalBranch => {
                if instruction.flow_control() == FlowControl::ConditionalBranch {
                    self.pending.push((instruction.next_ip(), state.clone()));
                }
                if self.at(instruction.near_branch64()).is_some() {
                    self.pending.push((instruction.near_branch64(), state));
                } else {
                    self.leave(&mut state);
                }
            }
            FlowControl::IndirectBranch => self.leave(&mut state),
            FlowControl::Next => {
                self.apply(instruction, info, &mut state);
                self.pending.push((instruction.next_ip(), state));
            }
            _ => {}
        }
    }

    /// Other code takes over, and may use any argument register.
    fn leave(&mut self, state: &mut State) {
        for (passed_on, is_untouched) in self.usage.passed_on.iter_mut().zip(state.is_untouched) {
            *passed_on |= is_untouched;
        }
        state.has_filled |= PASSED_IN.iter().any(|&register| state.get(register).points_to_first());
        self.usage.fills_first |= state.has_filled;
    }

    fn note_reads(&mut self, instruction: &Instruction, info: &InstructionInfo, state: &State) {
        // These name a register without caring what it holds.
        let is_idle = match instruction.mnemonic() {
            Mnemonic::Nop | Mnemonic::Cpuid => true,
            Mnemonic::Push => instruction.op0_kind() == OpKind::Register,
            Mnemonic::Sbb => instruction.op0_register() == instruction.op1_register(),
            Mnemonic::Or => {
                instruction.op0_kind() == OpKind::Register
                    && instruction.try_immediate(1).is_ok_and(|bits| bits as i32 == -1)
            }
            _ => false,
        };
        for used in info.used_registers().iter().filter(|used| is_read(used.access())) {
            let register = used.register().full_register();
            if let Some(index) = PASSED_IN.iter().position(|&own| own == register) {
                let noted = if is_idle { &mut self.usage.passed_on } else { &mut self.usage.read };
                noted[index] |= state.is_untouched[index];
            }
        }
        self.usage.inspects_second |= info
            .used_memory()
            .iter()
            .any(|memory| is_read(memory.access()) && state.get(memory.base()) == Held::Second);
        self.usage.inspects_first |= !state.has_filled
            && info.used_memory().iter().any(|memory| {
                // A bit-field is set by reading its word, changing it and writing it back.
                is_read(memory.access())
                    && state.get(memory.base()).points_to_first()
                    && !matches!(instruction.mnemonic(), Mnemonic::And | Mnemonic::Or)
            });
    }

    fn apply(&mut self, instruction: &Instruction, info: &InstructionInfo, state: &mut State) {
        let (computed, stack) = (state.computed(instruction), state.get(Register::RSP));
        for memory in info.used_memory().iter().filter(|memory| is_write(memory.access())) {
            let is_first = state.get(memory.base()).points_to_first();
            state.has_filled |= is_first;
            self.usage.writes_first |= is_first;
            if let Some(slot) = state.slot(memory.base(), memory.index(), memory.displacement()) {
                let source = state.get(instruction.op1_register());
                if instruction.mnemonic() == Mnemonic::Mov
                    && matches!(source, Held::First | Held::Reloaded)
                {
                    state.spills.insert(slot);
                } else {
                    state.spills.remove(&slot);
                }
            }
        }
        self.usage.fills_first |= state.has_filled;
        for used in info.used_registers() {
            if is_write(used.access()) {
                state.set(used.register(), Held::Other);
            }
        }
        // Unoptimised code fetches every pointer into `rax` to use it, and may leave it there.
        let uses_rax = info
            .used_registers()
            .iter()
            .any(|used| used.register() == Register::RAX && is_read(used.access()));
        if uses_rax && state.get(Register::RAX) == Held::Reloaded {
            state.set(Register::RAX, Held::Inside);
        }
        if let (Mnemonic::Push | Mnemonic::Pop, Held::Frame(offset)) =
            (instruction.mnemonic(), stack)
        {
            let step = instruction.stack_pointer_increment().into();
            state.set(Register::RSP, Held::Frame(offset.wrapping_add(step)));
        } else if instruction.op0_register().is_gpr64() && is_write(info.op0_access()) {
            state.set(instruction.op0_register(), computed);
        }
    }
}

/// Whether a function that the compiler was free to rewrite still returns its result. It does if a
/// caller uses the result, or if it is only called through pointers.
pub(super) fn is_result_taken(binary: &Binary, function: u64) -> bool {
    const CALL: u8 = 0xe8;
    const JUMP: u8 = 0xe9;
    let mut is_called = false;
    for segment in binary.segments.iter().filter(|segment| segment.is_executable) {
        let bytes = binary.read(segment.address, segment.file_size);
        for start in memchr::memchr2_iter(CALL, JUMP, &bytes) {
            let Some(&distance) = bytes[start + 1..].first_chunk() else { continue };
            let next = segment.address.wrapping_add(start as u64 + 5);
            if next.wrapping_add_signed(i32::from_le_bytes(distance).into()) == function {
                if bytes[start] == CALL && reads_result(binary, next) {
                    return true;
                }
                is_called = true;
            }
        }
    }
    !is_called
}

fn reads_result(binary: &Binary, return_site: u64) -> bool {
    let mut factory = InstructionInfoFactory::new();
    for instruction in code::decode(binary, return_site..return_site.saturating_add(256)) {
        let used = factory.info(&instruction).used_registers();
        let mut accesses =
            used.iter().filter(|used| used.register().full_register() == Register::RAX).peekable();
        if accesses.peek().is_some() {
            return instruction.mnemonic() != Mnemonic::Push
                && accesses.any(|used| is_read(used.access()));
        }
        if !matches!(instruction.flow_control(), FlowControl::Next | FlowControl::ConditionalBranch)
        {
            break;
        }
    }
    false
}
