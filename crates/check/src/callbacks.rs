//! The functions whose address goes to a library, and where the library is taken to run them.
//!
//! A library that starts threads runs them in any number of those. One that does not can run them
//! only inside the program's own calls of it, in the caller's thread and under the caller's locks.

use std::collections::BTreeMap;

use rustc_hash::{FxHashMap, FxHashSet};

use super::{
    code::{Call, Program, postorder},
    known::{
        self, Role,
        callbacks::{self as lore, Timing},
    },
    libraries::{Libraries, LibraryIndex},
    points_to::PointsTo,
    term::{ARGUMENTS, Arguments, FunctionIndex, Site, Term},
};

/// How much of a structure is searched for functions, where no symbol gives its size.
const STRUCTURE_BYTES: i32 = 128;
/// A structure may point to a table of functions, as an object does to its virtual methods.
const STRUCTURE_DEPTH: usize = 2;

/// Beyond this many registrations of one function, its data is taken to be unknown.
const MAX_DATA_PER_CALLBACK: usize = 4;

/// `None` stands for all that were not found.
pub(crate) type Library = Option<LibraryIndex>;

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
    pub(crate) fn arguments(&self) -> Arguments {
        [self.data; ARGUMENTS]
    }
}

/// Only those that lead to a function that the contracts name.
#[derive(Default)]
pub(crate) struct Callbacks {
    /// What a call may run before it returns.
    pub(crate) inside: FxHashMap<Site, Vec<Callback>>,
    /// For each callback in `inside`, the functions that have such a call.
    pub(crate) run_from: FxHashMap<FunctionIndex, Vec<FunctionIndex>>,
    /// What a call hands to a library's threads.
    pub(crate) threaded: BTreeMap<Site, (Library, Vec<Callback>)>,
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

/// A call of another file's function.
struct Outcall<'a> {
    caller: FunctionIndex,
    call: &'a Call,
    symbol: &'a str,
    library: Library,
}

impl Callbacks {
    pub(crate) fn find(program: &Program, points_to: &PointsTo, libraries: &Libraries) -> Self {
        let named = program.indices().filter(|&index| program.function(index).is_named);
        let search = Search::new(program, points_to, points_to.reaching(named));
        let mut found = Self { at_start: search.listed_in(".init_array"), ..Self::default() };
        let plain = |function| Callback { function, data: Term::UNKNOWN, once: None };
        found.at_exit.extend(search.listed_in(".fini_array").into_iter().map(plain));
        let mut outcalls = Vec::new();
        for callee in program.indices() {
            let function = program.function(callee);
            for &(caller, call) in &points_to.callers[callee as usize] {
                if let Role::RunsOnce { function, argument } = function.role {
                    let data = argument.map_or(Term::UNKNOWN, |index| call.arguments[index]);
                    for function in search.functions(call.arguments[function]) {
                        let once = Some(call.arguments[0]);
                        found.run_inside(caller, call, Callback { function, data, once });
                    }
                } else if let Some(&symbol) = function.symbols.first()
                    && (function.code.is_empty()
                        || lore::timing_in_libc(symbol) == Some(Timing::AtExit))
                    && matches!(
                        function.role,
                        Role::Plain | Role::Constructs | Role::ConstructsChild
                    )
                {
                    outcalls.push(Outcall {
                        caller,
                        call,
                        symbol,
                        library: libraries.home_of(symbol),
                    });
                }
            }
        }
        for (&function, callers) in &found.run_from {
            found.awaiting.insert(function, points_to.reaching(callers.iter().copied()));
        }
        found.add_outcalls(&search, libraries, &outcalls);
        found
    }

    fn add_outcalls(&mut self, search: &Search, libraries: &Libraries, outcalls: &[Outcall]) {
        let has_threads: Vec<bool> =
            (0..libraries.found.len()).map(|library| libraries.has_threads(library)).collect();
        let in_threads = search.run_by_started_threads();
        let mut later: BTreeMap<Library, Vec<Callback>> = BTreeMap::new();
        for &Outcall { caller, call, symbol, library } in outcalls {
            let mut given = search.given_to(call);
            if given.is_empty() {
                continue;
            }
            let timing = lore::timing_in_libc(symbol).or_else(|| match library {
                Some(library) if libraries.is_runtime(library) => None,
                None if known::is_plumbing(symbol) => None,
                _ => lore::timing(symbol, library.is_none_or(|library| has_threads[library])),
            });
            let data = given.iter().map(|callback| callback.data);
            match timing {
                None => {}
                Some(Timing::AtExit) => self.at_exit.extend(given),
                Some(Timing::During) => {
                    for callback in &mut given {
                        // With no data of its own, as from `qsort`, it gets the collection's items.
                        callback.data = callback.data.or(call.arguments[0]);
                        self.run_inside(caller, call, *callback);
                    }
                }
                Some(Timing::Later) => {
                    // A thread that registers its own data most likely runs its own loop.
                    self.handed_over.extend(data.filter(|_| !in_threads.contains(&caller)));
                    let known = later.entry(library).or_default();
                    given.into_iter().for_each(|callback| register(known, callback));
                }
                Some(Timing::Threaded) => {
                    self.handed_over.extend(data);
                    self.threaded.insert(call.site, (library, given));
                    self.managers.push(caller);
                }
            }
        }
        for (library, callbacks) in later {
            let mut runners: Vec<&Outcall> =
                outcalls.iter().filter(|outcall| outcall.library == library).collect();
            if runners.iter().any(|outcall| lore::dispatches(outcall.symbol)) {
                runners.retain(|outcall| lore::dispatches(outcall.symbol));
            }
            for Outcall { caller, call, .. } in runners {
                callbacks.iter().for_each(|&callback| self.run_inside(*caller, call, callback));
            }
        }
        let threaded: FxHashSet<Library> = self.threaded.values().map(|(own, _)| *own).collect();
        for &Outcall { caller, call, symbol, library } in outcalls {
            if threaded.contains(&library) && lore::waits_for_threads(symbol) {
                self.waits.insert(call.site, library);
                self.managers.push(caller);
            }
        }
    }

    fn run_inside(&mut self, caller: FunctionIndex, call: &Call, callback: Callback) {
        self.inside.entry(call.site).or_default().push(callback);
        self.run_from.entry(callback.function).or_default().push(caller);
    }
}

/// Every call of a library may run each of its callbacks, so the list must not grow with the
/// number of places that register one.
fn register(known: &mut Vec<Callback>, mut callback: Callback) {
    let same = known.iter().filter(|other| other.function == callback.function);
    if same.count() >= MAX_DATA_PER_CALLBACK {
        callback.data = Term::UNKNOWN;
    }
    if !known.contains(&callback) {
        known.push(callback);
    }
}

/// Looks for the addresses of functions, in arguments and in what those point to.
struct Search<'a> {
    program: &'a Program<'a>,
    points_to: &'a PointsTo<'a>,
    is_wanted: Vec<bool>,
    /// The wanted functions that each word leads to, directly or through a structure.
    words: BTreeMap<Term, Vec<FunctionIndex>>,
}

impl<'a> Search<'a> {
    fn new(
        program: &'a Program<'a>,
        points_to: &'a PointsTo<'a>,
        mut is_wanted: Vec<bool>,
    ) -> Self {
        for (index, is_wanted) in (0..).zip(&mut is_wanted) {
            // A thread's function is often still in a register, or on the stack, at a later call.
            *is_wanted &=
                !program.function(index).nodes.is_empty() && !points_to.is_thread_entry(index);
        }
        let mut search = Self { program, points_to, is_wanted, words: BTreeMap::new() };
        let initial = program.initial_pointers();
        for _ in 0..STRUCTURE_DEPTH {
            let mut words: BTreeMap<Term, Vec<FunctionIndex>> = BTreeMap::new();
            for (word, value) in points_to.stored().chain(initial.iter().copied()) {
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
        let functions = self.points_to.functions(pointer).into_iter();
        functions.filter(|&function| self.is_wanted[function as usize]).collect()
    }

    /// The functions in the structure that `pointer` points to.
    fn behind(&self, pointer: Term) -> Vec<FunctionIndex> {
        let mut found = Vec::new();
        for object in self.points_to.known_objects(pointer) {
            let size = object.address().and_then(|address| {
                let symbol = self.program.binary.symbol_containing(address)?;
                i32::try_from(symbol.size.checked_sub(address - symbol.address)?).ok()
            });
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
        for (index, &argument) in call.arguments.iter().enumerate() {
            let next = call.arguments.get(index + 1).copied();
            let data = next.filter(|&next| self.points_to.is_resolved(next)).unwrap_or_default();
            let direct = self.functions(argument).into_iter().map(|function| (function, data));
            let held = self.behind(argument).into_iter().map(|function| (function, Term::UNKNOWN));
            for (function, data) in direct.chain(held) {
                if given.iter().all(|known| known.function != function) {
                    given.push(Callback { function, data, once: None });
                }
            }
        }
        given
    }

    /// The wanted functions in one of the loader's lists.
    fn listed_in(&self, section: &str) -> Vec<FunctionIndex> {
        let Some(list) = self.program.binary.sections.get(section) else { return Vec::new() };
        let words = self.words.range(Term::global(list.start)..);
        let listed =
            words.take_while(|(word, _)| word.address().is_some_and(|at| list.contains(&at)));
        listed.flat_map(|(_, functions)| functions).copied().collect()
    }

    fn run_by_started_threads(&self) -> FxHashSet<FunctionIndex> {
        let program = self.program;
        let entries = program.indices().filter(|&index| self.points_to.is_thread_entry(index));
        let callees = |index: FunctionIndex| program.function(index).callees();
        postorder(program.functions.len(), entries, callees).into_iter().collect()
    }
}
