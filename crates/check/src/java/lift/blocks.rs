//! Cuts a method into basic blocks.

use std::ops::Range;

use contractmon_classfile::{Code, Op};
use smallvec::SmallVec;

use super::Unreadable;
use crate::order::postorder;

/// The most blocks times local slots, or times handlers, that a method may have.
const MAX_AREA: usize = 1 << 23;

#[derive(Default)]
pub(super) struct Block {
    pub(super) instructions: Range<u32>,
    /// Where it jumps, in the order of [`Op::targets`], and last where it falls through to.
    pub(super) next: SmallVec<[u32; 2]>,
    /// Where its exceptions may go.
    pub(super) handlers: SmallVec<[u32; 2]>,
    /// One of those is a `catch`, and not a `finally`.
    pub(super) is_caught: bool,
    /// One of them takes every exception.
    pub(super) is_contained: bool,
}

/// The blocks that can be reached, the entry first. An edge to a block that is not later closes a loop.
pub(super) fn of(code: &Code) -> Result<Vec<Block>, Unreadable> {
    let (mut starts, mut after_jsr) = (vec![0], Vec::new());
    for (index, instruction) in (0..).zip(&code.instructions) {
        let count = starts.len();
        starts.extend(instruction.op.targets());
        if starts.len() > count || !instruction.op.falls_through() {
            starts.push(index + 1);
        }
        after_jsr.extend(matches!(instruction.op, Op::Jsr(_)).then_some(index + 1));
    }
    starts
        .extend(code.handlers.iter().flat_map(|own| [own.range.start, own.range.end, own.target]));
    starts.push(code.instructions.len() as u32);
    starts.sort_unstable();
    starts.dedup();
    if starts.len() * (usize::from(code.max_locals) + code.handlers.len() + after_jsr.len())
        > MAX_AREA
    {
        return Err(Unreadable);
    }

    let block_at = |instruction: u32| starts.partition_point(|&start| start < instruction) as u32;
    let mut blocks = Vec::with_capacity(starts.len());
    for (index, pair) in (0..).zip(starts.windows(2)) {
        let last = &code.instructions[pair[1] as usize - 1].op;
        let mut block = Block { instructions: pair[0]..pair[1], ..Block::default() };
        block
            .next
            .extend(last.targets().map(block_at).chain(last.falls_through().then_some(index + 1)));
        if matches!(last, Op::Ret(_)) {
            block.next.extend(after_jsr.iter().copied().map(block_at));
        }
        // The handler that releases a monitor covers itself, which is no loop worth following.
        let covering = code
            .handlers
            .iter()
            .filter(|own| own.range.contains(&pair[0]) && own.target != pair[0]);
        for handler in covering {
            block.handlers.push(block_at(handler.target));
            block.is_caught |= handler.catches.is_some();
            if handler.catches.as_deref().is_none_or(|class| class == "java.lang.Throwable") {
                block.is_contained = true;
                break;
            }
        }
        blocks.push(block);
    }
    Ok(in_reverse_postorder(blocks))
}

fn in_reverse_postorder(mut blocks: Vec<Block>) -> Vec<Block> {
    let onward = |index: u32| {
        let block = &blocks[index as usize];
        block.handlers.iter().chain(&block.next).copied()
    };
    let mut order = postorder(blocks.len(), [0], onward);
    order.reverse();
    let mut positions = vec![0; blocks.len()];
    (0..).zip(&order).for_each(|(position, &index)| positions[index as usize] = position);
    let moved = order.iter().map(|&index| {
        let mut block = std::mem::take(&mut blocks[index as usize]);
        block
            .next
            .iter_mut()
            .chain(&mut block.handlers)
            .for_each(|to| *to = positions[*to as usize]);
        block
    });
    moved.collect()
}
