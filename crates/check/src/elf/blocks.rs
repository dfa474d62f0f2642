//! The basic blocks of one function, its cold parts included.

use std::ops::Range;

use contractmon_elf::{
    arch::lifted::{Flow, Reference},
    code::{self, STUB_SECTIONS},
};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{
    image::{Image, address_of, global},
    lifter::{self, Instruction},
};
use crate::{order::postorder, term::FunctionIndex};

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

/// How a block ends.
#[derive(Default)]
struct BlockEnd {
    /// The instructions that can follow.
    next: SmallVec<[usize; 2]>,
    has_tail_call: bool,
}

struct Builder<'a> {
    image: &'a Image<'a>,
    /// In order of address.
    code: Vec<Instruction>,
    parts: Vec<Range<u64>>,
    /// The destinations of each jump that goes through a table, by the jump's address.
    tables: FxHashMap<u64, Vec<u64>>,
}

pub(super) fn of(
    image: &Image,
    function: FunctionIndex,
    never_returns: impl Fn(FunctionIndex) -> bool,
) -> Blocks {
    let range = image.function(function).code.clone();
    let entry = range.start;
    let mut builder =
        Builder { image, code: Vec::new(), parts: vec![range], tables: FxHashMap::default() };
    builder.decode_parts();
    let stops = |call: &Instruction| {
        let destination = match call.reference() {
            Some(Reference::Address(address)) => Some(global(address)),
            Some(Reference::Word(slot)) => image.slots.get(&slot).copied(),
            _ => None,
        };
        destination
            .and_then(|destination| image.function_at(destination))
            .is_some_and(&never_returns)
    };
    let blocks = builder.split(entry, stops);
    let has_undecoded_code =
        blocks.iter().any(|block| builder.leads_astray(&builder.code[block.code.end - 1]));
    Blocks { code: builder.code, blocks, jump_tables: builder.tables.len(), has_undecoded_code }
}

/// The functions that `function` may call, wherever its instructions start.
pub(super) fn possible_callees(image: &Image, function: FunctionIndex) -> Vec<FunctionIndex> {
    let code = image.function(function).code.clone();
    let destinations = lifter::possible_destinations(image.binary, code).into_iter();
    let callees = destinations.filter_map(|destination| {
        image.function_at(image.slots.get(&destination).copied().unwrap_or(global(destination)))
    });
    callees.collect()
}

impl Builder<'_> {
    fn index_of(&self, address: u64) -> Option<usize> {
        self.code.binary_search_by_key(&address, Instruction::address).ok()
    }

    fn leads_astray(&self, last: &Instruction) -> bool {
        !last.is_valid()
            || last.destination().is_some_and(|destination| {
                self.parts.iter().any(|part| part.contains(&destination))
                    && self.index_of(destination).is_none()
            })
    }

    /// The code around `destination`, if a jump there stays in this function and leaves the known parts.
    fn new_part(&self, destination: u64) -> Option<Range<u64>> {
        let binary = self.image.binary;
        let is_elsewhere = self.parts.iter().any(|part| part.contains(&destination))
            || self.image.function_at(global(destination)).is_some()
            || code::in_section(binary, destination, STUB_SECTIONS);
        (!is_elsewhere && binary.is_code(destination))
            .then(|| binary.function_range(destination))?
    }

    fn decode_parts(&mut self) {
        let mut decoded = 0;
        while let Some(part) = self.parts.get(decoded).cloned() {
            decoded += 1;
            let fresh = lifter::decode(self.image.binary, part.clone());
            let branches = fresh.iter().filter(|instruction| instruction.flow() != Flow::Call);
            let mut destinations: Vec<u64> =
                branches.filter_map(Instruction::destination).collect();
            self.code.extend(fresh);
            self.code.sort_by_key(Instruction::address);
            for (index, jump) in self.code.iter().enumerate() {
                if jump.flow() == Flow::IndirectJump && part.contains(&jump.address()) {
                    let pointer_at = |word| address_of(self.image.initial_pointer(word)?);
                    let is_case = |destination| {
                        // Clang sends the cases that cannot happen to the function's end.
                        destination == part.end
                            || self.index_of(destination).is_some()
                            || self.new_part(destination).is_some_and(|cold| {
                                self.image.function_at(global(cold.start)).is_none()
                            })
                    };
                    let found = lifter::table_destinations(
                        self.image.binary,
                        &self.code,
                        index,
                        pointer_at,
                        is_case,
                    );
                    if found.iter().any(|&destination| destination != part.end) {
                        destinations
                            .extend(found.iter().filter(|&&destination| destination != part.end));
                        self.tables.insert(jump.address(), found);
                    }
                }
            }
            for destination in destinations {
                if self.parts.len() < MAX_PARTS {
                    self.parts.extend(self.new_part(destination));
                }
            }
        }
    }

    /// Where a direct jump lands, unless it is a tail call.
    fn landing(&self, jump: &Instruction, entry: u64) -> Option<usize> {
        let destination = jump.destination()?;
        let is_other =
            destination != entry && self.image.function_at(global(destination)).is_some();
        self.index_of(destination).filter(|_| !is_other)
    }

    fn split(&self, entry: u64, stops: impl Fn(&Instruction) -> bool) -> Vec<Block> {
        let Some(first) = self.index_of(entry) else { return Vec::new() };
        // By the index of the instruction that ends the block.
        let mut ends: FxHashMap<usize, BlockEnd> = FxHashMap::default();
        let mut starts = vec![0, first];
        for (index, instruction) in self.code.iter().enumerate() {
            let following = Some(index + 1).filter(|&next| {
                self.code.get(next).is_some_and(|next| next.address() == instruction.end())
            });
            let end = match instruction.flow() {
                Flow::Call if stops(instruction) => BlockEnd::default(),
                Flow::Return | Flow::Stop => BlockEnd::default(),
                flow @ (Flow::Jump | Flow::Branch) => {
                    let landing = self.landing(instruction, entry);
                    let onward = following.filter(|_| flow == Flow::Branch);
                    let next = onward.into_iter().chain(landing).collect();
                    BlockEnd { next, has_tail_call: landing.is_none() }
                }
                Flow::IndirectJump => {
                    let table = self.tables.get(&instruction.address());
                    let next = table.into_iter().flatten().filter_map(|&to| self.index_of(to));
                    BlockEnd { next: next.collect(), has_tail_call: table.is_none() }
                }
                _ if following.is_some() => continue,
                _ => BlockEnd::default(),
            };
            starts.extend(end.next.iter().copied().chain([index + 1]));
            ends.insert(index, end);
        }
        starts.sort_unstable();
        starts.dedup();

        let block_at = |start: usize| starts.partition_point(|&other| other < start) as u32;
        let blocks: Vec<Block> = (starts.array_windows())
            .map(|&[start, end]| {
                let BlockEnd { next, has_tail_call } =
                    ends.remove(&(end - 1)).unwrap_or_else(|| BlockEnd {
                        next: [end].into_iter().collect(),
                        has_tail_call: false,
                    });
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
