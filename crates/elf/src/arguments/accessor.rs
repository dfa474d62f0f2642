//! Learns where a private member lies from the code of the library's own function that returns it.
//!
//! So a contract can read the member whatever the library's version and build, and with no debug
//! information. Code that does anything more than return it gives no answer.

use std::collections::HashMap;

use contractmon_core::contract::{Leaf, Type};

use super::{Detail, Obstacle, Placed, Placement, Request};
use crate::{
    Binary,
    arch::{
        lift::{self, Instruction, RESULT, STACK_POINTER, Translator},
        lifted::{Flow, Memory, Operand, Operation, Operator, RegisterIndex, Start},
    },
};

/// The function that gives a prepared statement's text.
const STATEMENT_TEXT: &str = "sqlite3_sql";
/// Over all paths. An accessor without optimisation has about 15.
const MAX_STEPS: usize = 200;
const WORD: i32 = 8;

/// Places each `sqlite3_sql` of the `fn` line, which is no argument but lies behind the first.
pub(super) fn place_statement_text(binary: &Binary, request: &Request, placement: &mut Placement) {
    let parameters = request.signature.iter().flat_map(|line| &line.parameters).enumerate();
    for (position, _) in parameters.filter(|(_, own)| own.leaf == Leaf::StatementSql) {
        let offset = member_returned_by(binary, STATEMENT_TEXT);
        let words = offset
            .ok_or(Obstacle::NoAccessor(STATEMENT_TEXT))
            .and_then(|_| placement.arguments[0].words.clone());
        let value_type = Type { loads: offset.into_iter().collect(), leaf: Leaf::StatementSql };
        if let Some(placed) = placement.arguments.get_mut(position) {
            *placed = Placed { words, value_type, detail: Detail::default() };
        }
    }
}

/// The offset of the word behind its first argument that the function returns, on every path but
/// those that return null.
fn member_returned_by(binary: &Binary, name: &str) -> Option<i32> {
    let symbol = binary.functions().find(|symbol| &*symbol.name == name)?;
    let code = lift::decode(binary, binary.function_range(symbol.address)?);
    let mut translator = Translator::default();
    let (mut paths, mut found) = (vec![(0, State::on_entry())], None);
    for _ in 0..MAX_STEPS {
        let Some((at, mut state)) = paths.pop() else { return found };
        let instruction: &Instruction = code.get(at)?;
        state.apply(translator.operation(instruction))?;
        let destination = || {
            let address = instruction.destination()?;
            code.iter().position(|own| own.address() == address)
        };
        match instruction.flow() {
            Flow::Next => paths.push((at + 1, state)),
            Flow::Jump => paths.push((destination()?, state)),
            Flow::Branch => paths.extend([(destination()?, state.clone()), (at + 1, state)]),
            Flow::Return => match state.read(Operand::Register(RESULT))? {
                Held::Null => {}
                Held::Member(offset) if *found.get_or_insert(offset) == offset => {}
                _ => return None,
            },
            Flow::Call | Flow::IndirectJump | Flow::Stop => return None,
        }
    }
    None
}

/// What a register or a word of the stack holds.
#[derive(Clone, Copy, PartialEq)]
enum Held {
    Null,
    Argument,
    /// The word at this offset from the argument.
    Member(i32),
    /// This address, from where the stack pointer was on entry.
    Stack(i32),
}

/// What is known at one point of one path. Whatever is absent is unknown.
#[derive(Clone)]
struct State {
    registers: HashMap<RegisterIndex, Held>,
    stack: HashMap<i32, Held>,
}

impl State {
    fn on_entry() -> Self {
        let registers = [(0, Held::Argument), (STACK_POINTER, Held::Stack(0))];
        Self { registers: registers.into(), stack: HashMap::new() }
    }

    /// `None` for what an accessor does not do.
    fn apply(&mut self, operation: Operation) -> Option<()> {
        let stack_pointer = Operand::Register(STACK_POINTER);
        match operation {
            Operation::Nothing | Operation::Compare { .. } | Operation::TestBits { .. } => Some(()),
            Operation::Copy { to, from } => self.write(to, self.read(from)),
            Operation::Arithmetic { operator: Operator::Clear, to, .. } => {
                self.write(to, Some(Held::Null))
            }
            // Only the frame pointer is saved and restored, so its value does not matter.
            Operation::Push(_) => {
                let Held::Stack(top) = self.read(stack_pointer)? else { return None };
                self.write(stack_pointer, Some(Held::Stack(top - WORD)))
            }
            Operation::Pop(to) => self.write(stack_pointer, None).and(self.write(to, None)),
            _ => None,
        }
    }

    /// What the start of a whole word is counted from, and how far it is from that.
    fn locate(&self, memory: Memory) -> Option<(Held, i32)> {
        let Start::Register(base, offset) = memory.start else { return None };
        let is_word =
            memory.index.is_none() && !memory.is_thread_local && memory.bytes == WORD as usize;
        Some((*self.registers.get(&base).filter(|_| is_word)?, offset))
    }

    fn read(&self, operand: Operand) -> Option<Held> {
        match operand {
            Operand::Immediate(0) | Operand::Number(0) => Some(Held::Null),
            Operand::Register(register) => self.registers.get(&register).copied(),
            Operand::Memory(memory) => match self.locate(memory)? {
                (Held::Argument, offset) => Some(Held::Member(offset)),
                (Held::Stack(base), offset) => self.stack.get(&base.checked_add(offset)?).copied(),
                _ => None,
            },
            _ => None,
        }
    }

    fn write(&mut self, operand: Operand, held: Option<Held>) -> Option<()> {
        match (operand, held) {
            (Operand::Register(register), Some(held)) => self.registers.insert(register, held),
            (Operand::Register(register), None) => self.registers.remove(&register),
            (Operand::Memory(memory), _) => {
                let (Held::Stack(base), offset) = self.locate(memory)? else { return None };
                self.stack.insert(base.checked_add(offset)?, held?)
            }
            _ => return None,
        };
        Some(())
    }
}
