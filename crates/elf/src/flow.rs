//! The control flow of one function: where its jumps lead, and its ways out.

use std::{collections::HashSet, ops::Range};

use crate::{
    Binary,
    arch::{Architecture, Flow, FrameUse, Instruction, Native, Operand, Outline},
    code::{self, Destination, outline},
    unwind,
};

/// A function, or a part of one that the compiler moved away.
pub struct Body {
    /// Its extent.
    pub range: Range<u64>,
    /// All of its instructions, in order.
    pub instructions: Vec<Instruction>,
    /// Where its own direct jumps lead, inside it.
    destinations: HashSet<u64>,
}

/// The ways out of a [`Body`].
#[derive(Default)]
pub struct Exits<'a> {
    /// Its return instructions.
    pub returns: Vec<Instruction>,
    /// Tail calls, and jumps to cold parts.
    pub jumps: Vec<Destination<'a>>,
    /// It may look at its own return address, which a uretprobe would have replaced.
    pub reads_return_address: bool,
}

impl Body {
    /// The function around `address`. `None` unless the bytes decode as plain code throughout: a
    /// probe put in data, or inside an instruction, would corrupt the program.
    pub fn at(binary: &Binary, address: u64) -> Option<Self> {
        let range = binary.function_range(address).filter(|range| binary.is_code(range.start))?;
        let instructions = code::decode(binary, range.clone());
        let mut destinations = HashSet::new();
        for Outline { flow, operand, .. } in instructions.iter().map(outline) {
            match (flow, operand) {
                (Flow::Invalid, _) => return None,
                (Flow::Call, _) => {}
                (_, Operand::Destination(to)) if range.contains(&to) => {
                    destinations.insert(to);
                }
                _ => {}
            }
        }
        let body = Self { range, instructions, destinations };
        let is_instruction =
            |&to: &u64| !body.from(to).is_empty() || Native::may_jump_inside(&body, to);
        let is_sound = outline(body.instructions.last()?).next == body.range.end
            && body.destinations.iter().all(is_instruction);
        is_sound.then_some(body)
    }

    /// The outline of each instruction, in order.
    pub fn outlines(&self) -> impl Iterator<Item = Outline> {
        self.instructions.iter().map(outline)
    }

    /// The instructions from `address` on; none if no instruction starts there.
    pub fn from(&self, address: u64) -> &[Instruction] {
        let found = self.instructions.binary_search_by_key(&address, |own| outline(own).address);
        found.map_or(&[], |index| &self.instructions[index..])
    }

    /// The call that returns to `address`.
    pub fn call_before(&self, address: u64) -> Option<&Instruction> {
        let index =
            self.instructions.binary_search_by_key(&address, |own| outline(own).next).ok()?;
        Some(&self.instructions[index]).filter(|call| outline(call).flow == Flow::Call)
    }

    /// Whether one of its own direct jumps leads to `address`.
    pub fn is_jump_destination(&self, address: u64) -> bool {
        self.destinations.contains(&address)
    }

    /// Every way in which control can leave it, other than by a call.
    pub fn exits<'a>(&self, binary: &'a Binary) -> Exits<'a> {
        /// What must be assumed where no rule describes the frame.
        const UNKNOWN: FrameUse = FrameUse { has_no_frame: true, reads_return_address: true };
        let rules = binary.frames().rules(self.range.start);
        let mut exits = Exits::default();
        for instruction in &self.instructions {
            let Outline { address, flow, operand, .. } = outline(instruction);
            let frame = unwind::rule_at(&rules, address)
                .map_or(UNKNOWN, |rule| Native::frame_use(instruction, rule));
            exits.reads_return_address |= frame.reads_return_address;
            let leaves = match operand {
                Operand::Destination(to) => !self.range.contains(&to),
                // An indirect jump with a frame still in place is a `switch`.
                _ => frame.has_no_frame,
            };
            match flow {
                Flow::Return => exits.returns.push(*instruction),
                Flow::Jump | Flow::ConditionalJump if leaves => {
                    exits.jumps.push(code::destination(binary, instruction));
                }
                _ => {}
            }
        }
        // Hand-written code may run on into the next function.
        let last = self.instructions.last().map(|last| outline(last).flow);
        if matches!(last, Some(Flow::Next | Flow::ConditionalJump)) {
            exits.jumps.push(Destination::Unknown);
        }
        exits
    }
}
