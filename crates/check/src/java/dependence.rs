//! How the calls of one body depend on each other, through values and through branches.

use rustc_hash::{FxHashMap, FxHashSet};

use super::body::{Body, Invocation, Lifted, Target};
use crate::{
    graph::{Assumption, Step},
    order::postorder,
    term::{Base, Site, Term},
};

/// One body, indexed for questions about its values.
pub(super) struct Dependences<'d, 'a> {
    lifted: &'d Lifted<'a>,
    pub(super) body: &'d Body<'a>,
    /// For each value, those that are worked out from it.
    users: FxHashMap<Base, Vec<Base>>,
}

impl<'d, 'a> Dependences<'d, 'a> {
    pub(super) fn new(lifted: &'d Lifted<'a>, body: &'d Body<'a>) -> Self {
        let mut edges: Vec<(Base, Term)> = body.operands.clone();
        for call in body.calls.iter().filter(|call| matches!(call.target, Target::Method(_))) {
            let receiver = call.arguments[0].base;
            for argument in call.arguments.iter() {
                edges.push((call.result.base, argument));
                // A new object comes to hold what its constructor and methods are given.
                edges.extend(
                    lifted.allocations.contains_key(&receiver).then_some((receiver, argument)),
                );
            }
        }
        let used = body
            .calls
            .iter()
            .flat_map(|call| call.arguments.iter())
            .chain(body.branches.iter().map(|&(_, value)| value));
        let mut work: Vec<Base> =
            used.chain(edges.iter().map(|&(_, operand)| operand)).map(|term| term.base).collect();
        let mut seen = FxHashSet::default();
        while let Some(value) = work.pop() {
            if seen.insert(value) {
                let holder =
                    if let Base::Load(id) = value { Some(lifted.loads.address(id)) } else { None };
                for source in lifted.merges.get(&value).into_iter().flatten().copied().chain(holder)
                {
                    edges.push((value, source));
                    work.push(source.base);
                }
            }
        }
        let mut users: FxHashMap<Base, Vec<Base>> = FxHashMap::default();
        for (user, source) in edges
            .into_iter()
            .filter(|(user, _)| !matches!(user, Base::Unknown | Base::Number | Base::Global))
        {
            users.entry(source.base).or_default().push(user);
        }
        Self { lifted, body, users }
    }

    /// The node of the call of a method at a site.
    pub(super) fn node_of(&self, site: Site) -> Option<u32> {
        self.calls().find(|(_, call)| call.site == site).map(|(node, _)| node)
    }

    /// Each call of a method, after its node.
    pub(super) fn calls(&self) -> impl Iterator<Item = (u32, &'d Invocation<'a>)> + use<'d, 'a> {
        let body = self.body;
        let calls = (0..).zip(&body.nodes).filter_map(|(index, node)| match node.step {
            Step::Call(call) => Some((index, &body.calls[call as usize])),
            _ => None,
        });
        calls.filter(|(_, call)| matches!(call.target, Target::Method(_)))
    }

    /// The value, and all that is worked out from it.
    pub(super) fn derived_from(&self, value: Term) -> FxHashSet<Base> {
        let (mut found, mut work) = (FxHashSet::default(), vec![value.base]);
        work.retain(|base| !matches!(base, Base::Unknown | Base::Number | Base::Global));
        while let Some(value) = work.pop() {
            if found.insert(value) {
                work.extend(self.users.get(&value).into_iter().flatten());
            }
        }
        found
    }

    /// The values that `term` is one of, seen through the places where paths meet.
    pub(super) fn options(&self, term: Term) -> Vec<Term> {
        let (mut found, mut seen, mut work) = (Vec::new(), FxHashSet::default(), vec![term]);
        while let Some(term) = work.pop() {
            match self
                .lifted
                .merges
                .get(&term.base)
                .filter(|_| !self.lifted.allocations.contains_key(&term.base))
            {
                _ if !seen.insert(term) => {}
                Some(options) => work.extend(options),
                None => found.push(term),
            }
        }
        found
    }

    /// Whether two values are the same, or are made in the same way from the same values, as with two
    /// calls of `getName()`.
    pub(super) fn are_alike(&self, one: Term, other: Term) -> bool {
        let source = |value: Term| {
            let is_new = self.lifted.allocations.contains_key(&value.base);
            let makes =
                |call: &Invocation| call.result == value || is_new && call.arguments[0] == value;
            let operands = self
                .body
                .operands
                .iter()
                .filter(|(own, _)| *own == value.base)
                .map(|&(_, operand)| operand);
            match self.calls().find(|(_, call)| makes(call)) {
                Some((_, Invocation { target: Target::Method(callee), arguments, .. })) => Some((
                    callee.selector,
                    Vec::from_iter(arguments.iter().filter(|&own| own != value)),
                )),
                _ => Some((("", ""), operands.collect::<Vec<_>>()))
                    .filter(|(_, all)| !all.is_empty()),
            }
        };
        let has_option = |merged: Term, value: Term| self.options(merged).contains(&value);
        one == other
            || has_option(one, other)
            || has_option(other, one)
            || source(one).is_some_and(|own| Some(own) == source(other))
    }

    /// For each node, whether it can follow `start` on a path that `admits` allows. With `may_loop`
    /// off, the path stays within one turn of any loop.
    pub(super) fn after(
        &self,
        start: u32,
        may_loop: bool,
        admits: impl Fn(&Assumption) -> bool,
    ) -> Vec<bool> {
        let nodes = &self.body.nodes;
        let onward = |node: u32| {
            let is_open = !matches!(&nodes[node as usize].step, Step::Assume(assumption) if !admits(assumption));
            let next = nodes[node as usize].next.iter().copied();
            next.filter(move |&next| is_open && (may_loop || next > node))
        };
        let mut reached = vec![false; nodes.len()];
        postorder(nodes.len(), [start], onward)
            .into_iter()
            .for_each(|node| reached[node as usize] = true);
        reached
    }

    /// For each node, whether a branch on one of `values`, after `start`, decides if it runs.
    pub(super) fn decided_by(&self, start: u32, values: &FxHashSet<Base>) -> Vec<bool> {
        let mut is_decided = vec![false; self.body.nodes.len()];
        for &(branch, _) in self
            .body
            .branches
            .iter()
            .filter(|(node, value)| *node >= start && values.contains(&value.base))
        {
            let next = self.body.nodes[branch as usize]
                .next
                .iter()
                .filter(|next| !self.body.handlers.contains(next));
            let ways: Vec<_> =
                next.map(|&next| {
                    if next > branch { self.after(next, false, |_| true) } else { Vec::new() }
                })
                .collect();
            for (node, is_decided) in is_decided.iter_mut().enumerate() {
                let reaching = ways.iter().filter(|way| way.get(node) == Some(&true)).count();
                *is_decided |= reaching > 0 && reaching < ways.len();
            }
        }
        is_decided
    }
}
