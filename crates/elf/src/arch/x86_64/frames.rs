//! Stack frames, which are found from `rsp` or `rbp` and end in the return address.

use std::ops::Range;

use gimli::{CfaRule, RegisterRule, UnwindTableRow, X86_64};
use iced_x86::{Instruction, Mnemonic, Register};

use crate::{
    Module,
    arch::FrameUse,
    unwind::{Caller, rule_at},
};

/// Where a function keeps its return address, over a stretch of its code.
#[derive(Clone, Debug)]
pub struct FrameRule {
    /// The stretch.
    pub code: Range<u64>,
    /// The frame is found from `rbp`, and not from `rsp`.
    pub from_rbp: bool,
    /// Added to `rsp` or `rbp`, gives the return address's address.
    pub offset: i64,
    /// Where the caller's `rbp` is saved, relative to the return address.
    pub saved_rbp: Option<i64>,
}

impl FrameRule {
    /// `None` if the row describes an unusual frame.
    pub(crate) fn of(row: &UnwindTableRow<usize>) -> Option<Self> {
        let CfaRule::RegisterAndOffset { register: base @ (X86_64::RSP | X86_64::RBP), offset } =
            *row.cfa()
        else {
            return None;
        };
        (row.register(X86_64::RA) == Some(RegisterRule::Offset(-8))).then(|| Self {
            code: row.start_address()..row.end_address(),
            from_rbp: base == X86_64::RBP,
            offset: offset.wrapping_sub(8),
            saved_rbp: match row.register(X86_64::RBP) {
                Some(RegisterRule::Offset(offset)) => Some(offset.wrapping_add(8)),
                _ => None,
            },
        })
    }
}

pub(super) fn frame_use(instruction: &Instruction, rule: &FrameRule) -> FrameUse {
    let has_no_frame = !rule.from_rbp && rule.offset == 0;
    let base = if rule.from_rbp { Register::RBP } else { Register::RSP };
    let names_it = instruction.memory_base() == base
        && instruction.memory_displacement64().cast_signed() == rule.offset;
    let pops_it = has_no_frame && instruction.mnemonic() == Mnemonic::Pop;
    FrameUse { has_no_frame, reads_return_address: names_it || pops_it }
}

/// A copy of a stack that starts with some call's return address.
pub struct StackCopy<'a> {
    /// Where the first byte was, in the process.
    pub address: u64,
    /// The copy.
    pub bytes: &'a [u8],
    /// The first word, which a probe on the `call` itself sees before it is written.
    pub return_address: u64,
    /// As the caller of that call had it.
    pub rbp: u64,
}

impl<'a> StackCopy<'a> {
    /// The copy in a record of the stack, whose first word was at `address`.
    pub fn new(address: u64, bytes: &'a [u8], return_address: u64, frame_pointer: u64) -> Self {
        Self { address, bytes, return_address, rbp: frame_pointer }
    }

    fn word(&self, address: u64) -> Option<u64> {
        if address == self.address {
            return Some(self.return_address);
        }
        let start = usize::try_from(address.checked_sub(self.address)?).ok()?;
        Some(u64::from_le_bytes(*self.bytes.get(start..)?.first_chunk()?))
    }

    /// Innermost first, as far as the copy and the frame tables reach.
    pub fn callers(&self, modules: &[Module]) -> Vec<Caller> {
        let mut callers = Vec::new();
        let (mut frame, mut rbp) = (self.address, self.rbp);
        while let Some(code) = self.word(frame).and_then(|address| address.checked_sub(1))
            && let Some((module, own)) = Module::find(modules, code)
            && let Some(rule) = rule_at(&modules[module].binary.frames().rules(own), own)
            && let next =
                if rule.from_rbp { rbp } else { frame + 8 }.wrapping_add_signed(rule.offset)
            && next > frame
        {
            frame = next;
            rbp = rule
                .saved_rbp
                .and_then(|offset| self.word(frame.wrapping_add_signed(offset)))
                .unwrap_or(rbp);
            callers.push(Caller { code, frame, return_address: self.word(frame) });
        }
        callers
    }
}
