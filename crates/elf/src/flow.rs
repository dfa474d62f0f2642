//! The control flow of one function: its branch targets and its ways out.

use std::{collections::HashSet, ops::Range};

use iced_x86::{FlowControl, Instruction, Mnemonic, OpKind, Register};

use super::{
    Binary,
    code::{self, Destination},
    unwind,
};

/// A function, or a part of one that the compiler moved away.
pub struct Body {
    pub range: Range<u64>,
    pub instructions: Vec<Instruction>,
    branch_targets: HashSet<u64>,
}

#[derive(Default)]
pub struct Exits<'a> {
    pub returns: Vec<Instruction>,
    /// Tail calls, and jumps to cold parts.
    pub jumps: Vec<Destination<'a>>,
    /// It may look at its own return address, which a uretprobe would have replaced.
    pub reads_return_address: bool,
}

impl Body {
    /// `None` unless the bytes decode as plain code throughout. A probe put in data, or inside an
    /// instruction, would corrupt the program.
    pub fn at(binary: &Binary, address: u64) -> Option<Self> {
        let range = binary.function_range(address).filter(|range| binary.is_code(range.start))?;
        let instructions = code::decode(binary, range.clone());
        let branch_targets = instructions
            .iter()
            .filter(|instruction| {
                instruction.op0_kind() == OpKind::NearBranch64 && !instruction.is_call_near()
            })
            .map(Instruction::near_branch64)
            .filter(|target| range.contains(target))
            .collect();
        let body = Self { range, instructions, branch_targets };
        // Older glibc jumps over a `lock` prefix when there is only one thread.
        let skips_lock = |target: u64| {
            body.from(target.wrapping_sub(1)).first().is_some_and(Instruction::has_lock_prefix)
        };
        let is_sound = body.instructions.last()?.next_ip() == body.range.end
            && !body.instructions.iter().any(Instruction::is_invalid)
            && body
                .branch_targets
                .iter()
                .all(|&target| !body.from(target).is_empty() || skips_lock(target));
        is_sound.then_some(body)
    }

    /// The instructions from `address` on; none if no instruction starts there.
    pub fn from(&self, address: u64) -> &[Instruction] {
        let found = self.instructions.binary_search_by_key(&address, Instruction::ip);
        found.map_or(&[], |index| &self.instructions[index..])
    }

    /// The call that returns to `address`.
    pub fn call_before(&self, address: u64) -> Option<&Instruction> {
        let index = self.instructions.binary_search_by_key(&address, Instruction::next_ip).ok()?;
        Some(&self.instructions[index]).filter(|call| call.mnemonic() == Mnemonic::Call)
    }

    pub fn is_branch_target(&self, address: u64) -> bool {
        self.branch_targets.contains(&address)
    }

    pub fn exits<'a>(&self, binary: &'a Binary) -> Exits<'a> {
        let rules = binary.frames().rules(self.range.start);
        let mut exits = Exits::default();
        for instruction in &self.instructions {
            let rule = unwind::rule_at(&rules, instruction.ip());
            let has_no_frame = rule.is_none_or(|rule| !rule.from_rbp && rule.offset == 0);
            exits.reads_return_address |= rule.is_none_or(|rule| {
                let base = if rule.from_rbp { Register::RBP } else { Register::RSP };
                instruction.memory_base() == base
                    && instruction.memory_displacement64().cast_signed() == rule.offset
            }) || has_no_frame
                && instruction.mnemonic() == Mnemonic::Pop;
            match instruction.flow_control() {
                FlowControl::Return => exits.returns.push(*instruction),
                FlowControl::UnconditionalBranch | FlowControl::ConditionalBranch
                    if !self.range.contains(&instruction.near_branch64()) =>
                {
                    exits.jumps.push(code::destination(binary, instruction));
                }
                // With a frame still in place it is a `switch`.
                FlowControl::IndirectBranch if has_no_frame => {
                    exits.jumps.push(code::destination(binary, instruction))
                }
                _ => {}
            }
        }
        // Hand-written code may run on into the next function.
        if self.instructions.last().is_some_and(|last| {
            matches!(last.flow_control(), FlowControl::Next | FlowControl::ConditionalBranch)
                && last.mnemonic() != Mnemonic::Nop
        }) {
            exits.jumps.push(Destination::Unknown);
        }
        exits
    }
}
