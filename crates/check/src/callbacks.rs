//! The functions whose address goes to a library, and where the library is taken to run them.
//!
//! A library that starts threads runs them in any number of those. One that does not can run them
//! only inside the program's own calls of it, in the caller's thread and under the caller's locks.

use std::collections::BTreeMap;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::{
    graph::{Call, Graph},
    order::postorder,
    points_to::{Caller, PointsTo},
    role::{Library, LibraryFunction, Role, Timing},
    term::{ArgumentSet, Arguments, Base, FunctionIndex, Site, Store, Term},
};

/// How much of a structure is searched for functions, where its size is not known.
const STRUCTURE_BYTES: i32 = 128;
/// A structure may point to a table of functions, as an object does to its virtual methods.
const STRUCTURE_DEPTH: usize = 2;

/// Beyond this many registrations of one function, its data is taken to be unknown.
const MAX_DATA_PER_CALLBACK: usize = 4;

/// An index into [`Callbacks::groups`].
pub(crate) type GroupIndex = usize;

/// Callbacks that run in the same calls.
pub(crate) struct Group {
    pub(crate) callbacks: Vec<Callback>,
    /// For each function, those of its arguments that the callbacks' data and flags come from.
    arguments_used: FxHashMap<FunctionIndex, ArgumentSet>,
}

/// The callbacks that one call hands to a library's threads.
pub(crate) struct Handover {
    pub(crate) library: Library,
    pub(crate) callbacks: Vec<Callback>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Callback {
    pub(crate) function: FunctionIndex,
    /// The pointer that was given along with it, in the terms of the function that gave it.
    pub(crate) data: Term,
    /// The flag of the `pthread_once`, or its like, that runs it.
    pub(crate) once: Option<Term>,
}

impl Callback {
    /// Which parameter brings the data back is up to the library, so each is taken to.
    pub(crate) fn arguments(&self, graph: &Graph) -> Arguments {
        std::iter::repeat_n(self.data, graph.function(self.function).parameters.into()).collect()
    }
}

/// Only those that lead to a function that the contracts name.
#[derive(Default)]
pub(crate) struct Callbacks {
    /// Thousands of calls of a library may share one group.
    pub(crate) groups: Vec<Group>,
    /// What a call may run before it returns.
    pub(crate) inside: FxHashMap<Site, Vec<GroupIndex>>,
    /// For each callback in `inside`, the functions that have such a call.
    pub(crate) run_from: FxHashMap<FunctionIndex, Vec<FunctionIndex>>,
    /// What a call hands to a library's threads.
    pub(crate) threaded: BTreeMap<Site, Handover>,
    /// The callbacks in `threaded` that are known to run in threads, and not only able to.
    pub(crate) surely_threaded: Vec<FunctionIndex>,
    /// The calls after which a library's threads are taken to be done.
    pub(crate) waits: FxHashMap<Site, Library>,
    /// The functions that have a call of `threaded` or `waits`.
    pub(crate) managers: Vec<FunctionIndex>,
    /// What the main thread runs before `main`.
    pub(crate) at_start: Vec<FunctionIndex>,
    pub(crate) at_exit: Vec<Callback>,
    /// The data that reaches another thread than the one that made it.
    pub(crate) handed_over: Vec<Term>,
    /// For each callback that runs once: the functions that lead to the call that runs it.
    pub(crate) awaiting: FxHashMap<FunctionIndex, Vec<bool>>,
}

/// A call of a library's function.
struct Outcall<'a> {
    caller: FunctionIndex,
    call: &'a Call,
    callee: LibraryFunction,
}

impl Callbacks {
    pub(crate) fn find(graph: &Graph, points_to: &PointsTo) -> Self {
        let named = graph.indices().filter(|&index| graph.function(index).is_named);
        let search = Search::new(graph, points_to, points_to.reaching(named));
        let mut found = Self { at_start: search.wanted_of(&graph.at_start), ..Self::default() };
        let plain = |function| Callback { function, data: Term::UNKNOWN, once: None };
        found.at_exit.extend(search.wanted_of(&graph.at_exit).into_iter().map(plain));
        let mut outcalls = Vec::new();
        for callee in graph.indices() {
            let function = graph.function(callee);
            for &Caller { function: caller, call } in &points_to.callers[callee as usize] {
                if let Role::RunsOnce { function, argument } = function.role {
                    let data = argument.map_or(Term::UNKNOWN, |index| call.arguments[index]);
                    for function in search.functions(call.arguments[function]) {
                        let once = Some(call.arguments[0]);
                        found.run_inside(
                            graph,
                            vec![Callback { function, data, once }],
                            &[Caller { function: caller, call }],
                        );
                    }
                } else if let Some(callee) = function.library {
                    outcalls.push(Outcall { caller, call, callee });
                }
            }
        }
        for (&function, callers) in &found.run_from {
            found.awaiting.insert(function, points_to.reaching(callers.iter().copied()));
        }
        found.add_outcalls(&search, &outcalls);
        found
    }

    fn add_outcalls(&mut self, search: &Search, outcalls: &[Outcall]) {
        let in_threads = search.run_by_started_threads();
        let mut later: BTreeMap<Library, Vec<Callback>> = BTreeMap::new();
        for &Outcall { caller, call, callee } in outcalls {
            let library = callee.library;
            let Some(timing) = callee.timing else { continue };
            let mut given = search.given_to(call);
            if given.is_empty() {
                continue;
            }
            let data = given.iter().map(|callback| callback.data);
            match timing {
                Timing::AtExit => self.at_exit.extend(given),
                Timing::During => {
                    for callback in &mut given {
                        // With no data of its own, as from `qsort`, it gets the collection's items.
                        callback.data = callback.data.or(call.arguments[0]);
                    }
                    self.run_inside(search.graph, given, &[Caller { function: caller, call }]);
                }
                Timing::Later => {
                    // A thread that registers its own data most likely runs its own loop.
                    self.handed_over.extend(data.filter(|_| !in_threads.contains(&caller)));
                    let registered = later.entry(library).or_default();
                    given.into_iter().for_each(|callback| register(registered, callback));
                }
                Timing::Threaded | Timing::PerhapsThreaded => {
                    // One that was found inside a structure may only lie near what the library reads.
                    let direct = call.arguments.iter().flat_map(|own| search.functions(own));
                    self.surely_threaded.extend(direct.filter(|_| timing == Timing::Threaded));
                    self.handed_over.extend(data);
                    self.threaded.insert(call.site, Handover { library, callbacks: given });
                    self.managers.push(caller);
                }
            }
        }
        for (library, callbacks) in later {
            let mut runners: Vec<&Outcall> =
                outcalls.iter().filter(|outcall| outcall.callee.library == library).collect();
            if runners.iter().any(|outcall| outcall.callee.dispatches) {
                runners.retain(|outcall| outcall.callee.dispatches);
            }
            let runners = runners
                .iter()
                .map(|outcall| Caller { function: outcall.caller, call: outcall.call });
            self.run_inside(search.graph, callbacks, &Vec::from_iter(runners));
        }
        let threaded: FxHashSet<Library> =
            self.threaded.values().map(|handover| handover.library).collect();
        for &Outcall { caller, call, callee } in outcalls {
            let library = callee.library;
            if threaded.contains(&library) && callee.waits_for_threads {
                self.waits.insert(call.site, library);
                self.managers.push(caller);
            }
        }
    }

    /// The arguments of `function` that what the group's callbacks are given comes from.
    pub(crate) fn arguments_used(&self, group: GroupIndex, function: FunctionIndex) -> ArgumentSet {
        self.groups[group].arguments_used.get(&function).copied().unwrap_or_default()
    }

    fn run_inside(&mut self, graph: &Graph, callbacks: Vec<Callback>, calls: &[Caller]) {
        for caller in calls {
            self.inside.entry(caller.call.site).or_default().push(self.groups.len());
        }
        let mut callers: Vec<_> = calls.iter().map(|caller| caller.function).collect();
        callers.dedup();
        for callback in &callbacks {
            self.run_from.entry(callback.function).or_default().extend(&callers);
        }
        let mut arguments_used: FxHashMap<_, ArgumentSet> = FxHashMap::default();
        for term in
            callbacks.iter().flat_map(|callback| callback.once.into_iter().chain([callback.data]))
        {
            if let Base::Parameter(function, index) = graph.loads.root(term) {
                *arguments_used.entry(function).or_default() |= ArgumentSet::of(index.into());
            }
        }
        self.groups.push(Group { callbacks, arguments_used });
    }
}

/// Every call of a library may run each of its callbacks, so the list must not grow with the
/// number of places that register one.
fn register(registered: &mut Vec<Callback>, mut callback: Callback) {
    let same = registered.iter().filter(|other| other.function == callback.function);
    if same.count() >= MAX_DATA_PER_CALLBACK {
        callback.data = Term::UNKNOWN;
    }
    if !registered.contains(&callback) {
        registered.push(callback);
    }
}

/// Looks for the addresses of functions, in arguments and in what those point to.
struct Search<'a> {
    graph: &'a Graph<'a>,
    points_to: &'a PointsTo<'a>,
    is_wanted: Vec<bool>,
    /// The wanted functions that each word leads to, directly or through a structure.
    words: BTreeMap<Term, Vec<FunctionIndex>>,
}

impl<'a> Search<'a> {
    fn new(graph: &'a Graph<'a>, points_to: &'a PointsTo<'a>, mut is_wanted: Vec<bool>) -> Self {
        for (index, is_wanted) in (0..).zip(&mut is_wanted) {
            // A thread's function is often still in a register, or on the stack, at a later call.
            *is_wanted &=
                !graph.function(index).nodes.is_empty() && !points_to.is_thread_entry(index);
        }
        let mut search = Self { graph, points_to, is_wanted, words: BTreeMap::new() };
        let initial = &graph.initial_pointers;
        for _ in 0..STRUCTURE_DEPTH {
            let mut words: BTreeMap<Term, Vec<FunctionIndex>> = BTreeMap::new();
            for Store { address: word, value } in points_to.stored().chain(initial.iter().copied())
            {
                let functions = [search.functions(value), search.behind(value)].concat();
                if !functions.is_empty() {
                    words.entry(word).or_default().extend(functions);
                }
            }
            search.words = words;
        }
        search
    }

    fn functions(&self, pointer: Term) -> Vec<FunctionIndex> {
        if self.points_to.is_vague(pointer) {
            return Vec::new();
        }
        let functions = self.points_to.functions(pointer).into_iter();
        functions.filter(|&function| self.is_wanted[function as usize]).collect()
    }

    /// The functions in the structure that `pointer` points to.
    fn behind(&self, pointer: Term) -> Vec<FunctionIndex> {
        let mut found = Vec::new();
        if self.points_to.is_vague(pointer) {
            return found;
        }
        for object in self.points_to.seen_objects(pointer) {
            // Naming a variable is dear, and most have no function anywhere after them.
            if self.words.range(object..).next().is_none_or(|(word, _)| word.base != object.base) {
                continue;
            }
            let variable =
                (object.base == Base::Global).then(|| self.graph.program.variable_at(object));
            let size = variable.and_then(|own| i32::try_from(own.size? - own.offset).ok());
            let end = Term {
                offset: object.offset.saturating_add(size.unwrap_or(STRUCTURE_BYTES)),
                ..object
            };
            found.extend(self.words.range(object..end).flat_map(|(_, functions)| functions));
        }
        found.sort_unstable();
        found.dedup();
        found
    }

    /// By convention a callback's data is the argument right after it.
    fn given_to(&self, call: &Call) -> Vec<Callback> {
        let mut given: Vec<Callback> = Vec::new();
        for (index, argument) in call.arguments.iter().enumerate() {
            let next = Some(call.arguments[index + 1]);
            let data = next.filter(|&next| self.points_to.is_resolved(next)).unwrap_or_default();
            let direct = self.functions(argument).into_iter().map(|function| (function, data));
            let held = self.behind(argument).into_iter().map(|function| (function, Term::UNKNOWN));
            for (function, data) in direct.chain(held) {
                if given.iter().all(|other| other.function != function) {
                    given.push(Callback { function, data, once: None });
                }
            }
        }
        given
    }

    fn wanted_of(&self, functions: &[FunctionIndex]) -> Vec<FunctionIndex> {
        functions.iter().copied().filter(|&function| self.is_wanted[function as usize]).collect()
    }

    fn run_by_started_threads(&self) -> FxHashSet<FunctionIndex> {
        let graph = self.graph;
        let entries = graph.indices().filter(|&index| self.points_to.is_thread_entry(index));
        let callees = |index: FunctionIndex| graph.function(index).callees();
        postorder(graph.functions.len(), entries, callees).into_iter().collect()
    }
}
