//! Which calls of a function depend on which: through an argument, or through a branch.

use super::{
    value::{Calls, MAX_CALLS},
    walk::{BlockSeen, Walk},
};
use crate::{behaviour::Dependence, term::ArgumentSet};

pub(super) fn dependences(walk: &Walk) -> Vec<Dependence> {
    let count = walk.calls.len().min(MAX_CALLS);
    let mut deciders = vec![Calls::default(); walk.calls.len()];
    let futures = futures(&walk.blocks);
    for (index, block) in walk.blocks.iter().enumerate() {
        if block.tested != Calls::default() {
            let decided = decided_by(index, &walk.blocks, &futures);
            for later in (0..count).filter(|&later| decided.contains(later)) {
                deciders[later] = deciders[later] | block.tested;
            }
        }
    }
    let mut found = Vec::new();
    for (later, call) in walk.calls.iter().enumerate() {
        for earlier in 0..later.min(count) {
            let fed = call.arguments.iter().enumerate().filter(|(_, from)| from.contains(earlier));
            let arguments = fed.fold(ArgumentSet::NONE, |set, (at, _)| set | ArgumentSet::of(at));
            let is_decided = deciders[later].contains(earlier);
            if is_decided || arguments != ArgumentSet::NONE {
                let earlier = walk.calls[earlier].site;
                found.push(Dependence { earlier, later: call.site, arguments, is_decided });
            }
        }
    }
    found
}

/// What happens from the start of a block on.
#[derive(Clone, Copy)]
struct Future {
    /// The calls that can be reached without another turn of a loop.
    may_call: Calls,
    /// The calls on every path that returns.
    must_call: Calls,
    /// It does not always end in the likes of `abort`.
    goes_on: bool,
}

fn futures(blocks: &[BlockSeen]) -> Vec<Future> {
    let none = Calls::default();
    let mut futures =
        vec![Future { may_call: none, must_call: !none, goes_on: false }; blocks.len()];
    let mut has_changed = true;
    while std::mem::take(&mut has_changed) {
        for (index, block) in blocks.iter().enumerate().rev() {
            let mut future = Future {
                may_call: block.calls | block.tail_call,
                must_call: if block.returns { block.tail_call } else { !none },
                goes_on: block.returns,
            };
            for next in block.next.iter().map(|&next| next as usize) {
                future.must_call = future.must_call & futures[next].must_call;
                future.goes_on |= futures[next].goes_on || next <= index;
                if next > index {
                    future.may_call = future.may_call | futures[next].may_call;
                }
            }
            future.must_call = future.must_call | block.calls;
            has_changed |= future.must_call != futures[index].must_call;
            futures[index] = future;
        }
    }
    futures
}

/// The calls that run, or do not, according to the way that a block's branch goes. An assertion
/// decides nothing, since the program goes on in only one way.
fn decided_by(index: usize, blocks: &[BlockSeen], futures: &[Future]) -> Calls {
    let (block, none) = (&blocks[index], Calls::default());
    let (mut on_some, mut on_all, mut at_once) = (none, !none, none);
    let mut inevitable = !none;
    if block.returns {
        (on_some, on_all, inevitable) = (block.tail_call, block.tail_call, block.tail_call);
    }
    for next in block.next.iter().map(|&next| next as usize).filter(|&next| futures[next].goes_on) {
        let may_call = if next > index { futures[next].may_call } else { none };
        (on_some, on_all) = (on_some | may_call, on_all & may_call);
        // In `if (!has(x) || forced) put(x)`, both ways can lead to the call.
        at_once = at_once | may_call & (blocks[next].calls | blocks[next].tail_call);
        inevitable = inevitable & futures[next].must_call;
    }
    let ways = block.next.iter().filter(|&&next| futures[next as usize].goes_on).count();
    if ways + usize::from(block.returns) < 2 {
        return none;
    }
    // In a thread's endless loop no path returns, so every call would pass for inevitable.
    if inevitable == !none {
        return on_some & !on_all;
    }
    (on_some & !on_all | at_once) & !inevitable
}
