//! Which objects a term may point to, whatever the order of the stores and whoever the caller.
//!
//! An object is a global, a stack slot or an allocation site, with an offset. Resolving pointers
//! to functions is the same question, so indirect calls and thread entries are linked here too.

mod link;
mod objects;
mod solve;

use std::cell::{Cell, RefCell};

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

pub(crate) use self::link::link;
use self::{link::Links, objects::Objects};
use crate::{
    graph::{Call, Graph},
    order::postorder,
    term::{Base, FunctionIndex, Site, Store, Term},
};

/// What a function with more callers returns is not followed. It is most likely an allocator or a
/// container, whose one place would stand for objects of every type.
const MAX_CALLERS_OF_FACTORY: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Likeness {
    Differ,
    Maybe,
    Same,
}

/// A call, and the function that makes it.
#[derive(Clone, Copy)]
pub(crate) struct Caller<'a> {
    pub(crate) function: FunctionIndex,
    pub(crate) call: &'a Call,
}

pub(crate) struct PointsTo<'a> {
    graph: &'a Graph<'a>,
    links: Links,
    /// For each function, the calls of it.
    pub(crate) callers: Vec<Vec<Caller<'a>>>,
    /// For each function, whether it is among [`Graph::entries`].
    is_entry: Vec<bool>,
    /// The calls whose callees say what they return.
    returning: FxHashMap<Site, &'a Call>,
    /// `None` while it is being worked out.
    solved: RefCell<FxHashMap<Base, Option<Objects>>>,
    depth: Cell<usize>,
    /// The stack frames and allocation sites that a second thread can get at.
    shared: FxHashSet<Base>,
    /// Those that are themselves a thread's argument.
    handed_over: FxHashSet<Base>,
}

impl<'a> PointsTo<'a> {
    pub(crate) fn new(graph: &'a Graph<'a>, links: Links) -> Self {
        let mut callers = vec![Vec::new(); graph.functions.len()];
        for caller in graph.indices() {
            for call in &graph.function(caller).calls {
                call.callees.iter().for_each(|&callee| {
                    callers[callee as usize].push(Caller { function: caller, call })
                });
            }
        }
        let calls = graph.returns.keys().map(|&callee| &callers[callee as usize]);
        let calls = calls.filter(|calls| calls.len() <= MAX_CALLERS_OF_FACTORY).flatten();
        let returning = calls
            .filter(|Caller { call, .. }| call.result.base == Base::Result(call.site))
            .map(|Caller { call, .. }| (call.site, *call))
            .collect();
        let mut is_entry = vec![false; graph.functions.len()];
        graph.entries.iter().for_each(|&entry| is_entry[entry as usize] = true);
        Self {
            graph,
            links,
            callers,
            is_entry,
            returning,
            solved: RefCell::default(),
            depth: Cell::new(0),
            shared: FxHashSet::default(),
            handed_over: FxHashSet::default(),
        }
    }

    /// Works out which objects leave their thread. `sent` are those that `sync` clauses carry, and
    /// `given` those that libraries pass to callbacks in other threads.
    pub(crate) fn find_shared(&mut self, sent: Vec<Term>, given: &[Term]) {
        let bases = |term: Term| self.objects(term).seen.into_iter().map(|object| object.base);
        let arguments = self.links.started_with.values().flatten().chain(given).copied();
        let handed_over: FxHashSet<Base> = arguments.flat_map(bases).collect();
        let mut work: Vec<Base> = sent.into_iter().flat_map(bases).collect();
        work.extend(handed_over.iter().chain([&Base::Global]));
        let mut contents: FxHashMap<Base, Vec<Base>> = FxHashMap::default();
        for &Store { address, value } in &self.graph.stores {
            let inner: SmallVec<[Base; 2]> =
                bases(value).filter(|&base| is_per_thread(base)).collect();
            if !inner.is_empty() {
                let outer = self.objects(address);
                if !outer.is_closed() {
                    work.extend(&inner);
                }
                for object in outer.seen.iter().filter(|&&object| !self.graph.is_constant(object)) {
                    contents.entry(object.base).or_default().extend(&inner);
                }
            }
        }
        while let Some(base) = work.pop() {
            if self.shared.insert(base) {
                work.extend(contents.remove(&base).unwrap_or_default());
            }
        }
        self.handed_over = handed_over;
    }

    /// For each function, whether it is a seed or leads to one.
    pub(crate) fn reaching(&self, seeds: impl IntoIterator<Item = FunctionIndex>) -> Vec<bool> {
        let mut reaches = vec![false; self.callers.len()];
        let callers =
            |callee: u32| self.callers[callee as usize].iter().map(|caller| caller.function);
        postorder(reaches.len(), seeds, callers)
            .into_iter()
            .for_each(|index| reaches[index as usize] = true);
        reaches
    }

    pub(crate) fn is_thread_entry(&self, function: FunctionIndex) -> bool {
        self.links.started_with.contains_key(&function)
    }

    /// Whether something that the analysis cannot see may call it.
    pub(crate) fn has_unseen_callers(&self, index: FunctionIndex) -> bool {
        let (function, callers) = (self.graph.function(index), &self.callers[index as usize]);
        let is_followed = || {
            self.is_thread_entry(index) || callers.iter().any(|caller| caller.call.is_indirect())
        };
        function.is_exported
            || self.is_entry[index as usize]
            || (function.is_address_taken || callers.is_empty()) && !is_followed()
    }

    /// The methods that a listed call runs on `receiver`, if all that it may be is known.
    pub(crate) fn methods(
        &self,
        receiver: Term,
        call: &Call,
    ) -> Option<SmallVec<[FunctionIndex; 2]>> {
        let objects = Some(self.objects(receiver)).filter(Objects::is_closed)?;
        objects.seen.iter().map(|&object| self.graph.program.method_of(object, call)).collect()
    }

    /// The places that `pointer` is seen to point to. There may be others.
    pub(crate) fn seen_objects(&self, pointer: Term) -> impl Iterator<Item = Term> {
        self.objects(pointer).seen.into_iter()
    }

    /// Each word that a pointer is stored in.
    pub(crate) fn stored(&self) -> impl Iterator<Item = Store> {
        self.links.heap.iter().flat_map(|(&word, values)| {
            values.iter().map(move |&value| Store { address: word, value })
        })
    }

    /// Whether every place that `pointer` may point to is known.
    pub(crate) fn is_resolved(&self, pointer: Term) -> bool {
        self.objects(pointer).is_closed()
    }

    /// Whether `pointer` was followed to so many places, and lost on the way to others, that any one
    /// of them says little.
    pub(crate) fn is_vague(&self, pointer: Term) -> bool {
        let objects = self.objects(pointer);
        objects.is_open && objects.seen.len() > objects::MAX_OBJECTS / 2
    }

    /// Whether all that the call may reach is among its callees.
    pub(crate) fn is_call_followed(&self, call: &Call) -> bool {
        !call.callees.is_empty()
            && (!call.is_indirect() || call.is_listed() || self.is_followed(call.destination))
    }

    /// Whether two threads' values are seen to be one object, or to be read from one place.
    pub(crate) fn have_one_origin(&self, left: Term, right: Term) -> bool {
        let theirs = self.objects(right);
        let is_common = |own: Term| self.shared.contains(&own.base) && theirs.seen.contains(&own);
        left == right && matches!(self.graph.loads.root(left), Base::Global | Base::Number)
            || self.seen_objects(left).any(is_common)
            || matches!((left.base, right.base), (Base::Load(one), Base::Load(other))
                if self.have_one_origin(self.graph.loads.address(one), self.graph.loads.address(other)))
    }

    /// Whether `origin` is seen to flow to `term`.
    pub(crate) fn may_come_from(&self, term: Term, origin: Base) -> bool {
        self.objects(term).seen.iter().any(|object| object.base == origin)
    }

    /// The one object that `term` can be, or else `term`.
    pub(crate) fn simplest(&self, term: Term) -> Term {
        let objects = self.objects(term);
        if let (&[only], false) = (&objects.seen[..], !objects.is_closed()) { only } else { term }
    }

    /// Compares two terms of one thread.
    pub(crate) fn compare(&self, left: Term, right: Term) -> Likeness {
        match (left.base, right.base) {
            (Base::Unknown, _) | (_, Base::Unknown) => Likeness::Maybe,
            _ if left == right => Likeness::Same,
            _ if left.base == right.base => Likeness::Differ,
            (Base::Number, other) | (other, Base::Number)
                if other == Base::Global || is_per_thread(other) =>
            {
                Likeness::Differ
            }
            _ => self.compare_objects(left, right),
        }
    }

    /// Whether every object that `term` may be stays in the thread that made it.
    pub(crate) fn is_private(&self, term: Term) -> bool {
        let objects = self.objects(term);
        let stays =
            |object: &Term| is_per_thread(object.base) && !self.shared.contains(&object.base);
        self.graph.loads.root(term) == Base::ThreadLocal && !objects.is_closed()
            || objects.is_closed() && objects.seen.iter().all(stays)
    }

    /// Compares terms of two threads, where one name may stand for a different value in each.
    pub(crate) fn compare_across_threads(&self, left: Term, right: Term) -> Likeness {
        let is_own =
            |term: Term| is_per_thread(term.base) && !self.handed_over.contains(&term.base);
        let means_one_thing = |term| {
            matches!(self.graph.loads.root(term), Base::Number | Base::Global | Base::Import(_))
        };
        if is_own(left) && is_own(right) || self.is_private(left) || self.is_private(right) {
            Likeness::Differ
        } else if left.base != right.base || means_one_thing(left) {
            self.compare(left, right)
        } else {
            self.compare_objects(left, right)
        }
    }

    fn compare_objects(&self, left: Term, right: Term) -> Likeness {
        match self.objects(left).likeness(&self.objects(right)) {
            Likeness::Maybe
                if !left.is_unknown() && !self.graph.program.may_alias(self.graph, left, right) =>
            {
                Likeness::Differ
            }
            likeness => likeness,
        }
    }
}

/// Whether each thread that runs the code has an object of its own under this name.
fn is_per_thread(base: Base) -> bool {
    matches!(base, Base::Made(_) | Base::Stack(_) | Base::ThreadLocal)
}
