//! Translates x86-64 instructions for the static check, into the types of [`crate::arch::lifted`].
//!
//! Nothing that is public here names a register or a mnemonic, so the lifter of another
//! architecture would offer the same items.

mod operations;
mod registers;
mod tables;

use std::ops::Range;

use iced_x86::{ConditionCode, FlowControl, Mnemonic, OpKind};

pub use self::{
    operations::Translator,
    registers::{
        ARGUMENT_REGISTERS, CALLER_SAVED, FIRST_VECTOR, REGISTERS, RESULT, STACK_POINTER,
        argument_index,
    },
    tables::table_destinations,
};
use crate::{
    Binary,
    arch::lifted::{Condition, Flow, Operand, Reference, Relation},
    code,
};

/// One decoded instruction. A [`Translator`] says what it does to values.
#[derive(Clone, Copy)]
pub struct Instruction(iced_x86::Instruction);

/// The instructions in `range`. Bytes that are no instruction give one that is not valid.
pub fn decode(binary: &Binary, range: Range<u64>) -> Vec<Instruction> {
    code::decode(binary, range).into_iter().map(Instruction).collect()
}

/// For code that cannot be decoded: every address that a call or jump anywhere in `range` could
/// go to or through, wherever the instructions start.
pub fn possible_destinations(binary: &Binary, range: Range<u64>) -> Vec<u64> {
    let bytes = binary.read(range.start, range.end.saturating_sub(range.start));
    let distances = bytes.array_windows().map(|bytes| i32::from_le_bytes(*bytes));
    let ends = distances.zip(range.start + 4..);
    ends.map(|(distance, end)| end.wrapping_add_signed(distance.into())).collect()
}

/// Whether the unwind table shows a frame in place at `address`, as it never is at an entry.
pub fn is_inside_frame(binary: &Binary, address: u64) -> bool {
    let rules = binary.frames().rules(address);
    let rule = rules.iter().find(|rule| rule.code.contains(&address));
    rule.is_some_and(|rule| rule.from_rbp || rule.offset != 0)
}

impl Instruction {
    /// Where it is.
    pub fn address(&self) -> u64 {
        self.0.ip()
    }

    /// Where the next one is.
    pub fn end(&self) -> u64 {
        self.0.next_ip()
    }

    /// Whether the bytes were an instruction at all.
    pub fn is_valid(&self) -> bool {
        !self.0.is_invalid()
    }

    /// Where control goes after it.
    pub fn flow(&self) -> Flow {
        match self.0.flow_control() {
            FlowControl::Call | FlowControl::IndirectCall
                if self.0.mnemonic() == Mnemonic::Call =>
            {
                Flow::Call
            }
            FlowControl::UnconditionalBranch => Flow::Jump,
            FlowControl::ConditionalBranch => Flow::Branch,
            FlowControl::IndirectBranch => Flow::IndirectJump,
            FlowControl::Return => Flow::Return,
            FlowControl::Exception => Flow::Stop,
            _ => Flow::Next,
        }
    }

    /// Where a direct call or jump goes.
    pub fn destination(&self) -> Option<u64> {
        (self.0.op0_kind() == OpKind::NearBranch64).then(|| self.0.near_branch64())
    }

    /// What holds the address that a call or jump goes to, directly or not.
    pub fn destination_operand(&self) -> Operand {
        operations::operand(&self.0, 0)
    }

    /// What it names that may be, or may hold, the address of a function.
    pub fn reference(&self) -> Option<Reference> {
        let own = &self.0;
        if let Some(destination) = self.destination() {
            Some(Reference::Address(destination))
        } else if own.is_ip_rel_memory_operand() {
            Some(match own.mnemonic() {
                Mnemonic::Lea => Reference::Address(own.ip_rel_memory_address()),
                _ => Reference::Word(own.ip_rel_memory_address()),
            })
        } else {
            matches!(own.op1_kind(), OpKind::Immediate32 | OpKind::Immediate32to64)
                .then(|| Reference::Immediate(own.immediate(1)))
        }
    }

    /// When a branch is taken. `None` if that does not follow from the order of two numbers.
    pub fn condition(&self) -> Option<Condition> {
        use ConditionCode::*;
        let code = Some(self.0.condition_code()).filter(|_| self.0.is_jcc_short_or_near())?;
        let relation = match code {
            e => Relation::Equal,
            ne => Relation::NotEqual,
            l | s | b => Relation::Less,
            le | be => Relation::LessOrEqual,
            g | a => Relation::Greater,
            ge | ns | ae => Relation::GreaterOrEqual,
            _ => return Option::None,
        };
        Some(Condition { relation, is_signed: !matches!(code, b | be | a | ae) })
    }
}
