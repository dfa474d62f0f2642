//! Which objects a term may point to, whatever the order of the stores and whoever the caller.
//!
//! An object is a global, a stack slot or an allocation site, with an offset. Resolving pointers
//! to functions is the same question, so indirect calls and thread entries are linked here too.

use std::cell::{Cell, RefCell};

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use crate::{
    graph::{Call, Graph, ThreadStart},
    order::postorder,
    progress::Progress,
    term::{Base, FunctionIndex, Store, Term},
};

const MAX_OBJECTS: usize = 8;
const MAX_DEPTH: usize = 48;
/// Each round follows one more level of pointers to pointers, or of indirect calls.
const ROUNDS: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Likeness {
    Differ,
    Maybe,
    Same,
}

#[derive(Clone, Default)]
struct Objects {
    seen: SmallVec<[Term; 2]>,
    /// There may be others.
    is_open: bool,
}

impl Objects {
    fn open() -> Self {
        Self { seen: SmallVec::new(), is_open: true }
    }

    fn add(&mut self, other: Self) {
        self.is_open |= other.is_open;
        for object in other.seen {
            if !self.seen.contains(&object) {
                match self.seen.len() < MAX_OBJECTS {
                    true => self.seen.push(object),
                    false => self.is_open = true,
                }
            }
        }
    }

    fn is_closed(&self) -> bool {
        !self.is_open && !self.seen.is_empty()
    }

    fn likeness(&self, other: &Self) -> Likeness {
        if !self.is_closed() || !other.is_closed() {
            Likeness::Maybe
        } else if !self.seen.iter().any(|object| other.seen.contains(object)) {
            Likeness::Differ
        } else if self.seen.len() == 1 && other.seen.len() == 1 {
            Likeness::Same
        } else {
            Likeness::Maybe
        }
    }
}

/// What one round of linking hands to the next.
#[derive(Default)]
pub(crate) struct Links {
    /// The terms that are stored in each word of each object.
    heap: FxHashMap<Term, SmallVec<[Term; 2]>>,
    /// The arguments that each thread entry is started with.
    started_with: FxHashMap<FunctionIndex, Vec<Term>>,
}

/// Fills in the callees of indirect calls.
pub(crate) fn link(graph: &mut Graph, progress: &Progress) -> Links {
    let mut links = Links::default();
    for round in 0..ROUNDS {
        progress.step("following pointers", round, ROUNDS);
        let points_to = PointsTo::new(graph, links);
        links = Links::default();
        for &Store { address, value } in &graph.stores {
            for word in points_to.objects(address).seen {
                let values = links.heap.entry(word).or_default();
                if values.len() <= 4 * MAX_OBJECTS && !values.contains(&value) {
                    values.push(value);
                }
            }
        }
        let mut found = Vec::new();
        for (index, function) in graph.functions.iter().enumerate() {
            for (position, call) in function.calls.iter().enumerate() {
                if call.is_indirect() && !call.is_listed() {
                    found.push((index, position, points_to.functions(call.destination)));
                }
                if let Some(ThreadStart { entry, argument, .. }) = graph.thread_started_by(call) {
                    for entry in points_to.functions(entry) {
                        links.started_with.entry(entry).or_default().push(argument);
                    }
                }
            }
        }
        for (index, position, callees) in found {
            graph.functions[index].calls[position].callees = callees;
        }
    }
    links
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
    solved: RefCell<FxHashMap<Base, Objects>>,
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
        let mut is_entry = vec![false; graph.functions.len()];
        graph.entries.iter().for_each(|&entry| is_entry[entry as usize] = true);
        Self {
            graph,
            links,
            callers,
            is_entry,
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

    pub(crate) fn functions(&self, pointer: Term) -> SmallVec<[FunctionIndex; 2]> {
        let objects = self.objects(pointer).seen.into_iter();
        objects.filter_map(|object| self.graph.function_at(object)).collect()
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

    /// Whether `origin` is seen to flow to `term`.
    pub(crate) fn may_come_from(&self, term: Term, origin: Base) -> bool {
        self.objects(term).seen.iter().any(|object| object.base == origin)
    }

    /// The one object that `term` can be, or else `term`.
    pub(crate) fn simplest(&self, term: Term) -> Term {
        let objects = self.objects(term);
        if let (&[only], false) = (&objects.seen[..], objects.is_open) { only } else { term }
    }

    fn objects(&self, term: Term) -> Objects {
        let mut objects = match term.base {
            Base::Number if term.offset == 0 => return Objects::default(),
            Base::Unknown | Base::Number | Base::Computed(_) | Base::Negation(_) => {
                return Objects::open();
            }
            Base::Parameter(..) | Base::Merged(..) | Base::Load(_) => self.solve(term.base),
            // A result may be any object, but it is worth knowing where it goes.
            base => {
                return Objects {
                    seen: [term].into_iter().collect(),
                    is_open: matches!(base, Base::Result(_)),
                };
            }
        };
        objects.seen.iter_mut().for_each(|object| *object = object.plus(term.offset));
        objects
    }

    fn solve(&self, base: Base) -> Objects {
        if let Some(objects) = self.solved.borrow().get(&base) {
            return objects.clone();
        }
        if self.depth.get() == MAX_DEPTH {
            return Objects::open();
        }
        // A term that depends on itself, like a pointer that a loop advances, may be anything.
        self.solved.borrow_mut().insert(base, Objects::open());
        self.depth.update(|depth| depth + 1);
        let mut all = Objects::default();
        match base {
            Base::Parameter(function, index) => {
                all.is_open = self.has_unseen_callers(function);
                let passed = self.callers[function as usize]
                    .iter()
                    .map(|caller| caller.call.arguments[index.into()]);
                let started = self.links.started_with.get(&function).filter(|_| index == 0);
                self.add_all(&mut all, passed.chain(started.into_iter().flatten().copied()));
            }
            Base::Load(id) => {
                let words = self.objects(self.graph.loads.address(id));
                all.is_open = !words.is_closed();
                for word in words.seen {
                    let initial = (word.base == Base::Global)
                        .then(|| self.graph.program.initial_pointer(word))
                        .flatten();
                    let stored =
                        self.links.heap.get(&word).filter(|_| !self.graph.is_constant(word));
                    all.is_open |= initial.is_none() && stored.is_none();
                    self.add_all(&mut all, stored.into_iter().flatten().copied().chain(initial));
                }
            }
            _ => match self.graph.merges.get(&base) {
                Some(options) => self.add_all(&mut all, options.iter().copied()),
                None => all.is_open = true,
            },
        }
        // What is only ever zero is a number, or is set where it cannot be seen.
        all.is_open |= all.seen.is_empty();
        self.depth.update(|depth| depth - 1);
        self.solved.borrow_mut().insert(base, all.clone());
        all
    }

    fn add_all(&self, all: &mut Objects, terms: impl Iterator<Item = Term>) {
        for term in terms {
            if all.is_open && all.seen.len() == MAX_OBJECTS {
                break;
            }
            all.add(self.objects(term));
        }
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
            _ => self.objects(left).likeness(&self.objects(right)),
        }
    }

    /// Whether every object that `term` may be stays in the thread that made it.
    pub(crate) fn is_private(&self, term: Term) -> bool {
        let objects = self.objects(term);
        let stays =
            |object: &Term| is_per_thread(object.base) && !self.shared.contains(&object.base);
        self.graph.program.is_confined(term)
            || self.graph.loads.root(term) == Base::ThreadLocal && !objects.is_closed()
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
            self.objects(left).likeness(&self.objects(right))
        }
    }
}

/// Whether each thread that runs the code has an object of its own under this name.
fn is_per_thread(base: Base) -> bool {
    matches!(base, Base::Made(_) | Base::Stack(_) | Base::ThreadLocal)
}
