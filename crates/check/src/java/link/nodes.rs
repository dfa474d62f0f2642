//! Leaves out of a body the calls that do not matter, and the nodes that then do nothing.

use smallvec::SmallVec;

use crate::{
    graph::{Call, Node, Step},
    java::body::Body,
};

/// `calls` has what each call of the body has become. If `is_caught`, an exception that the method
/// throws goes on in its caller, as a return does.
pub(super) fn kept(
    body: &Body,
    calls: Vec<Option<Call>>,
    is_caught: bool,
) -> (Vec<Node>, Vec<Call>) {
    let mut nodes = body.nodes.clone();
    for &thrower in body.throws.iter().filter(|_| is_caught) {
        nodes[thrower as usize].next.push(body.exit);
    }
    let (mut calls, mut kept_calls) = (calls.into_iter(), Vec::new());
    for node in nodes.iter_mut().filter(|node| matches!(node.step, Step::Call(_))) {
        node.step = calls.next().flatten().map_or(Step::Pass, |call| {
            kept_calls.push(call);
            Step::Call(kept_calls.len() as u32 - 1)
        });
    }

    // From the last node back, each one that only leads on to a later node gives way to that.
    let mut stands_for: Vec<u32> = (0..nodes.len() as u32).collect();
    for (index, node) in nodes.iter_mut().enumerate().rev() {
        node.next.iter_mut().for_each(|next| *next = stands_for[*next as usize]);
        node.next.sort_unstable();
        node.next.dedup();
        if let (Step::Pass, &[only]) = (node.step, &node.next[..])
            && index > 0
            && only as usize > index
        {
            stands_for[index] = only;
        }
    }
    let is_kept = |index: usize| stands_for[index] as usize == index;
    let mut positions = Vec::with_capacity(nodes.len());
    let mut count = 0;
    for index in 0..nodes.len() {
        positions.push(count);
        count += u32::from(is_kept(index));
    }
    let kept = nodes.iter().enumerate().filter(|(index, _)| is_kept(*index)).map(|(_, node)| {
        let next: SmallVec<_> =
            node.next.iter().map(|&next| positions[stands_for[next as usize] as usize]).collect();
        Node { step: node.step, next }
    });
    let mut kept: Vec<_> = kept.collect();
    kept.shrink_to_fit();
    kept_calls.shrink_to_fit();
    (kept, kept_calls)
}
