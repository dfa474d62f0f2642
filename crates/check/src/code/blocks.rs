//! The basic blocks of one function, its cold parts included.

use std::ops::Range;

use contractmon_elf::code::{self, STUB_SECTIONS};
use iced_x86::{FlowControl, Instruction, OpKind};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{Program, postorder, tables};
use crate::term::{FunctionIndex, Term};

/// Bounds what a damaged file can make one function swallow.
const MAX_PARTS: usize = 16;

pub(super) struct Blocks {
    pub(super) code: Vec<Instruction>,
    /// Those that can be reached, in reverse postorder.
    pub(super) blocks: Vec<Block>,
    pub(super) jump_tables: usize,
    /// Some path runs into bytes that are no instruction, or into the middle of one.
    pub(super) has_undecoded_code: bool,
}

#[derive(Default)]
pub(super) struct Block {
    pub(super) code: Range<usize>,
    /// After a conditional branch, the way on if it is not taken comes first.
    pub(super) next: SmallVec<[u32; 2]>,
    /// The last instruction is a jump to another function.
    pub(super) has_tail_call: bool,
}

struct Builder<'a> {
    program: &'a Program<'a>,
    /// In order of address.
    code: Vec<Instruction>,
    parts: Vec<Range<u64>>,
    /// The targets of each jump that goes through a table, by the jump's address.
    tables: FxHashMap<u64, Vec<u64>>,
}

pub(super) fn of(
    program: &Program,
    function: FunctionIndex,
    never_returns: impl Fn(FunctionIndex) -> bool,
) -> Blocks {
    let range = program.function(function).code.clone();
    let entry = range.start;
    let mut builder =
        Builder { program, code: Vec::new(), parts: vec![range], tables: FxHashMap::default() };
    builder.decode_parts();
    let stops = |call: &Instruction| {
        let target = match call.op0_kind() {
            OpKind::NearBranch64 => Some(Term::global(call.near_branch64())),
            _ => program.slots.get(&call.ip_rel_memory_address()).copied(),
        };
        target.and_then(|target| program.function_at(target)).is_some_and(&never_returns)
    };
    let blocks = builder.split(entry, stops);
    let has_undecoded_code =
        blocks.iter().any(|block| builder.leads_astray(&builder.code[block.code.end - 1]));
    Blocks { code: builder.code, blocks, jump_tables: builder.tables.len(), has_undecoded_code }
}

/// The functions that any four bytes of `function` would lead to, if they ended a call or a jump.
pub(super) fn possible_callees(program: &Program, function: FunctionIndex) -> Vec<FunctionIndex> {
    let code = &program.function(function).code;
    let bytes = program.binary.read(code.start, code.end.saturating_sub(code.start));
    let callees = bytes.array_windows().zip(code.start + 4..).filter_map(|(distance, end)| {
        let target = end.wrapping_add_signed(i32::from_le_bytes(*distance).into());
        program.function_at(program.slots.get(&target).copied().unwrap_or(Term::global(target)))
    });
    callees.collect()
}

impl Builder<'_> {
    fn index_of(&self, address: u64) -> Option<usize> {
        self.code.binary_search_by_key(&address, Instruction::ip).ok()
    }

    fn leads_astray(&self, last: &Instruction) -> bool {
        let target = last.near_branch64();
        last.is_invalid()
            || last.op0_kind() == OpKind::NearBranch64
                && self.parts.iter().any(|part| part.contains(&target))
                && self.index_of(target).is_none()
    }

    /// The code around `target`, if a jump there stays in this function and leaves the known parts.
    fn new_part(&self, target: u64) -> Option<Range<u64>> {
        let binary = self.program.binary;
        let is_elsewhere = self.parts.iter().any(|part| part.contains(&target))
            || self.program.function_at(Term::global(target)).is_some()
            || code::in_section(binary, target, STUB_SECTIONS);
        (!is_elsewhere && binary.is_code(target)).then(|| binary.function_range(target))?
    }

    fn decode_parts(&mut self) {
        let mut decoded = 0;
        while let Some(part) = self.parts.get(decoded).cloned() {
            decoded += 1;
            let fresh = code::decode(self.program.binary, part.clone());
            let branches = fresh.iter().filter(|instruction| {
                instruction.op0_kind() == OpKind::NearBranch64 && !instruction.is_call_near()
            });
            let mut targets: Vec<u64> = branches.map(Instruction::near_branch64).collect();
            self.code.extend(fresh);
            self.code.sort_by_key(Instruction::ip);
            for (index, jump) in self.code.iter().enumerate() {
                if jump.is_jmp_near_indirect() && part.contains(&jump.ip()) {
                    let found = tables::targets(self.program, &self.code, index, |target| {
                        // Clang sends the cases that cannot happen to the function's end.
                        target == part.end
                            || self.index_of(target).is_some()
                            || self.new_part(target).is_some_and(|cold| {
                                self.program.function_at(Term::global(cold.start)).is_none()
                            })
                    });
                    if found.iter().any(|&target| target != part.end) {
                        targets.extend(found.iter().filter(|&&target| target != part.end));
                        self.tables.insert(jump.ip(), found);
                    }
                }
            }
            for target in targets {
                if self.parts.len() < MAX_PARTS {
                    self.parts.extend(self.new_part(target));
                }
            }
        }
    }

    /// Where a direct jump lands, unless it is a tail call.
    fn landing(&self, jump: &Instruction, entry: u64) -> Option<usize> {
        let target = jump.near_branch64();
        let is_other = target != entry && self.program.function_at(Term::global(target)).is_some();
        self.index_of(target).filter(|_| !is_other)
    }

    fn split(&self, entry: u64, stops: impl Fn(&Instruction) -> bool) -> Vec<Block> {
        let Some(first) = self.index_of(entry) else { return Vec::new() };
        // For each instruction that ends a block: its successors, and whether it is a tail call.
        let mut ends: FxHashMap<usize, (SmallVec<[usize; 2]>, bool)> = FxHashMap::default();
        let mut starts = vec![0, first];
        for (index, instruction) in self.code.iter().enumerate() {
            let following = Some(index + 1).filter(|&next| {
                self.code.get(next).is_some_and(|next| next.ip() == instruction.next_ip())
            });
            let end = match instruction.flow_control() {
                FlowControl::Call | FlowControl::IndirectCall if stops(instruction) => {
                    Default::default()
                }
                FlowControl::Return | FlowControl::Exception => Default::default(),
                flow @ (FlowControl::UnconditionalBranch | FlowControl::ConditionalBranch) => {
                    let landing = self.landing(instruction, entry);
                    let onward = following.filter(|_| flow == FlowControl::ConditionalBranch);
                    (onward.into_iter().chain(landing).collect(), landing.is_none())
                }
                FlowControl::IndirectBranch => match self.tables.get(&instruction.ip()) {
                    Some(targets) => {
                        (targets.iter().filter_map(|&to| self.index_of(to)).collect(), false)
                    }
                    None => (SmallVec::new(), true),
                },
                _ if following.is_some() => continue,
                _ => Default::default(),
            };
            starts.extend(end.0.iter().copied().chain([index + 1]));
            ends.insert(index, end);
        }
        starts.sort_unstable();
        starts.dedup();

        let block_at = |start: usize| starts.partition_point(|&other| other < start) as u32;
        let blocks: Vec<Block> = (starts.array_windows())
            .map(|&[start, end]| {
                let (next, has_tail_call) =
                    ends.remove(&(end - 1)).unwrap_or_else(|| ([end].into_iter().collect(), false));
                Block {
                    code: start..end,
                    next: next.into_iter().map(block_at).collect(),
                    has_tail_call,
                }
            })
            .collect();
        in_flow_order(blocks, block_at(first))
    }
}

/// Reverse postorder, with the body of each loop before the code that follows the loop.
fn in_flow_order(blocks: Vec<Block>, entry: u32) -> Vec<Block> {
    // Visiting the taken branch first keeps the order close to that of the addresses.
    let order =
        postorder(blocks.len(), [entry], |block| blocks[block as usize].next.iter().rev().copied());
    let blocks = reversed(blocks, &order);
    let mut earlier = vec![SmallVec::<[u32; 2]>::new(); blocks.len()];
    for (index, block) in (0..).zip(&blocks) {
        block.next.iter().for_each(|&next| earlier[next as usize].push(index));
    }
    // For each block the head of its innermost loop, and for each head that of the loop around it.
    let (mut inner, mut outer) = (vec![None; blocks.len()], vec![None; blocks.len()]);
    for head in 0..blocks.len() as u32 {
        let mut work: Vec<u32> =
            earlier[head as usize].iter().copied().filter(|&from| from >= head).collect();
        if !work.is_empty() {
            outer[head as usize] = inner[head as usize].replace(head);
        }
        while let Some(block) = work.pop() {
            if block > head && inner[block as usize].replace(head) != Some(head) {
                work.extend(&earlier[block as usize]);
            }
        }
    }
    let order = postorder(blocks.len(), [0], |block| {
        let own = inner[block as usize];
        let mut next: SmallVec<[u32; 2]> =
            blocks[block as usize].next.iter().rev().copied().collect();
        next.sort_by_key(|&to| {
            own.is_some() && [inner[to as usize], outer[to as usize]].contains(&own)
        });
        next.into_iter()
    });
    reversed(blocks, &order)
}

/// Renumbers the blocks of `order` from its end, and drops the rest.
fn reversed(mut blocks: Vec<Block>, order: &[u32]) -> Vec<Block> {
    let mut rank = vec![0; blocks.len()];
    (0..).zip(order.iter().rev()).for_each(|(place, &block)| rank[block as usize] = place);
    let ranked = order.iter().rev().map(|&block| {
        let mut block = std::mem::take(&mut blocks[block as usize]);
        block.next.iter_mut().for_each(|next| *next = rank[*next as usize]);
        block
    });
    ranked.collect()
}
