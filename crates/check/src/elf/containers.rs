//! What libstdc++'s own code does to the nodes of a map, set or list, whose other code is inline.

use super::{image::Function, machine::Machine};
use crate::{graph::Call, term::Term};

/// The offsets, in a tree's node or header, of its parent or root and of its two children.
const TREE_LINKS: [i32; 3] = [8, 16, 24];
/// The offsets of the next node and of the previous one.
const LIST_LINKS: [i32; 2] = [0, 8];

/// Adds the links that the call makes, and returns its result if that is a node.
pub(super) fn apply(callee: &Function, machine: &mut Machine, call: &Call) -> Option<Term> {
    let symbol = callee.symbols.first().filter(|symbol| symbol.starts_with("_Z"))?;
    let mut link = |node: Term, owner: Term, links: &[i32]| {
        for from in [owner, node] {
            links.iter().for_each(|&offset| machine.store_among_others(from.plus(offset), node));
        }
    };
    if symbol.starts_with("_ZSt29_Rb_tree_insert_and_rebalance") {
        link(call.arguments[1], call.arguments[3], &TREE_LINKS);
    } else if symbol.starts_with("_ZNSt8__detail15_List_node_base7_M_hook") {
        link(call.arguments[0], call.arguments[1], &LIST_LINKS);
    } else if ["_ZSt18_Rb_tree_increment", "_ZSt18_Rb_tree_decrement"]
        .iter()
        .any(|step| symbol.starts_with(step))
    {
        return Some(machine.loads.load(call.arguments[0].plus(TREE_LINKS[1])).or(call.result));
    }
    None
}
