//! What is kept of a function once its values have been followed.

use super::{
    arrays::Arrays,
    lifter::{ARGUMENT_REGISTERS, CALLER_SAVED, RESULT},
    state::{MergeOption, State},
};
use crate::{
    graph::{Call, Graph, Node},
    term::{ArgumentSet, Base, FunctionIndex, Site, Store, Term},
};

/// What a caller needs to know of a function, in that function's terms.
#[derive(Clone, Default)]
pub(super) struct Summary {
    pub(super) never_returns: bool,
    /// Gcc keeps values in the registers that it knows a callee to leave alone.
    pub(super) preserved: [bool; CALLER_SAVED],
    pub(super) result: Term,
    /// The arguments that it puts nowhere but on its stack.
    pub(super) keeps: ArgumentSet,
    /// Its result is a new object that it has put nowhere else.
    pub(super) keeps_result: bool,
    /// The pointers that it leaves behind its arguments.
    pub(super) stores: Vec<Store>,
}

/// One walk over a function's blocks.
#[derive(Default)]
pub(super) struct Pass {
    pub(super) nodes: Vec<Node>,
    pub(super) calls: Vec<Call>,
    pub(super) stores: Vec<Store>,
    pub(super) merges: Vec<MergeOption>,
    pub(super) arrays: Arrays,
    /// For [`Graph::unshared`].
    pub(super) unshared: Vec<(Site, ArgumentSet)>,
    pub(super) at_exit: Option<State>,
}

/// Stores a function's last pass, less the merges that nothing uses. `has_other_callers` says that
/// some calls of it will not apply its summary.
pub(super) fn keep(
    graph: &mut Graph,
    function: FunctionIndex,
    mut pass: Pass,
    has_other_callers: bool,
) -> Summary {
    pass.merges.sort_unstable();
    pass.merges.dedup();
    let options = |merged: Base| {
        let first = pass.merges.partition_point(|option| option.merged < merged);
        let all = pass.merges[first..].iter().take_while(move |option| option.merged == merged);
        all.map(|option| option.value).filter(move |option| *option != merged.into())
    };
    let summary = match &pass.at_exit {
        Some(exit) => summarise(graph, function, exit, options),
        None => Summary { never_returns: true, ..Summary::default() },
    };
    let visible = pass.calls.iter().flat_map(|call| call.memory.iter().copied());
    pass.stores.extend(visible.filter(|word| word.value.may_point()));
    pass.stores.sort_unstable();
    pass.stores.dedup();
    // Each caller makes these in its own terms. Here they would mix the objects of all callers.
    pass.stores.retain(|store| {
        has_other_callers
            || !matches!(store.address.base, Base::Parameter(..))
            || !summary.stores.contains(store)
    });
    let returned = pass.at_exit.as_ref().map(|exit| exit.registers[RESULT]);
    let returned = returned.filter(|term| term.may_point() && !term.is_stack());
    graph.returns.extend(returned.map(|term| (function, term)));

    let arguments =
        pass.calls.iter().flat_map(|call| call.arguments.iter().chain([call.destination]));
    let stored = pass.stores.iter().flat_map(|store| [store.address, store.value]);
    let left = summary.stores.iter().map(|store| store.value);
    let mut used: Vec<Term> = arguments.chain(stored).chain(left).chain(returned).collect();
    while let Some(term) = used.pop() {
        let root = graph.loads.root(term);
        if matches!(root, Base::Merged(..)) && !graph.merges.contains_key(&root) {
            graph.merges.insert(root, options(root).collect());
            used.extend(options(root));
        } else if let Base::Element(site) = root
            && let Some(element) = pass.arrays.elements.remove(&site)
        {
            graph.elements.insert(site, element);
            used.extend(element.parts);
        }
    }
    graph.unshared.extend(pass.unshared);
    graph.stores.append(&mut pass.stores);
    let function = &mut graph.functions[function as usize];
    (function.nodes, function.calls) = (pass.nodes, pass.calls);
    function.nodes.shrink_to_fit();
    function.calls.shrink_to_fit();
    summary
}

fn summarise<Options: Iterator<Item = Term>>(
    graph: &Graph,
    function: FunctionIndex,
    exit: &State,
    options: impl Fn(Base) -> Options,
) -> Summary {
    let mut result = exit.registers[RESULT];
    // An allocator that returns null when it fails is still an allocator.
    let mut others = options(result.base).filter(|&option| option != Term::number(0));
    if let (Some(only @ Term { base: Base::Made(_), .. }), None) = (others.next(), others.next()) {
        result = only.plus(result.offset);
    }
    let means_something = match graph.loads.root(result) {
        Base::Parameter(_, index) => usize::from(index) < ARGUMENT_REGISTERS,
        Base::Global | Base::Import(_) | Base::ThreadLocal | Base::Made(_) | Base::Result(_) => {
            true
        }
        _ => false,
    };
    let outlives =
        |address: Term| matches!(address.base, Base::Parameter(..)) || address.base == result.base;
    let words = exit.memory.iter().filter(|word| outlives(word.address) && !word.value.is_stack());
    let parameter = |index| Term::from(Base::Parameter(function, index));
    Summary {
        never_returns: false,
        keeps: exit.kept.among((0..ARGUMENT_REGISTERS as u8).map(parameter).map(|own| {
            // A result that was picked from several may be the argument under another name.
            if options(result.base).any(|option| option.base == own.base) {
                Term::UNKNOWN
            } else {
                own
            }
        })),
        keeps_result: exit.kept.has(result.base),
        preserved: std::array::from_fn(|index| {
            exit.registers[index] == Base::Parameter(function, index as u8).into()
        }),
        result: if means_something { result } else { Term::UNKNOWN },
        stores: words.map(|word| Store { address: word.address, value: word.value }).collect(),
    }
}
