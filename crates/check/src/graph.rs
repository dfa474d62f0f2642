//! The engine's picture of a program: for each function, which call can follow which, and with what.
//!
//! A front end builds it. Everything but calls, and branches on their results, has been left out.

use std::ops::Range;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use crate::{
    names::Names,
    order::postorder,
    program::Program,
    role::{LibraryFunction, Role, TaskLayout},
    term::{ArgumentSet, Arguments, Base, FunctionIndex, Loads, Site, Store, Term},
};

/// A whole program.
pub(crate) struct Graph<'a> {
    /// What it was lifted from.
    pub(crate) program: &'a dyn Program,
    /// Those of libraries too, which have no nodes.
    pub(crate) functions: Vec<Function>,
    /// Each function that has an address among the globals, by that address's offset.
    pub(crate) by_address: FxHashMap<i32, FunctionIndex>,
    /// The functions that the contracts name.
    pub(crate) names: Names,
    /// Where the main thread starts.
    pub(crate) main: Option<FunctionIndex>,
    /// Functions that any number of threads run at once, though the program does not start them.
    pub(crate) entries: Vec<FunctionIndex>,
    /// What the main thread runs before `main`.
    pub(crate) at_start: Vec<FunctionIndex>,
    /// What it runs after `main`.
    pub(crate) at_exit: Vec<FunctionIndex>,
    pub(crate) loads: Loads,
    /// The terms that each [`Base::Merged`] stands for.
    pub(crate) merges: FxHashMap<Base, SmallVec<[Term; 2]>>,
    /// What each [`Base::Element`] is an element of.
    pub(crate) elements: FxHashMap<Site, Element>,
    /// What functions return, for the calls whose result is a [`Base::Result`].
    pub(crate) returns: FxHashMap<FunctionIndex, Term>,
    /// For a call, those arguments that its function has made or was given, and has let no other
    /// thread get at by the time that the call returns.
    pub(crate) unshared: FxHashMap<Site, ArgumentSet>,
    /// The calls that were given callees by their form, since their pointer could not be followed.
    pub(crate) guesses: FxHashMap<Site, Guess>,
    /// The functions that such a call may reach too, but that were too many to add.
    pub(crate) unguessed: Vec<FunctionIndex>,
    /// Every store of what may be a pointer.
    pub(crate) stores: Vec<Store>,
    /// The words of global data that hold a pointer when the program starts.
    pub(crate) initial_pointers: Vec<Store>,
    /// The offsets of the globals that never change.
    pub(crate) constants: Vec<Range<i64>>,
    /// Nothing but the flow of values says which object a pointer is, or what a call can reach.
    pub(crate) is_untyped: bool,
    /// How many `switch` tables were followed.
    pub(crate) jump_tables: usize,
    /// The functions that could not be read throughout.
    pub(crate) undecoded: Vec<Undecoded>,
}

/// An address that is the sum of a pointer and an unknown distance.
#[derive(Clone, Copy)]
pub(crate) struct Element {
    /// The pointer is one of these. The other may be the distance, or unknown.
    pub(crate) parts: [Term; 2],
    /// The distance is a multiple of this, or it is 0 if nothing is known.
    pub(crate) stride: u32,
}

/// What a call may reach, going by its form alone.
pub(crate) struct Guess {
    pub(crate) callees: Vec<FunctionIndex>,
    /// The callees are of the type that the call is made on.
    pub(crate) is_sure: bool,
}

/// A function that could not be read throughout.
pub(crate) struct Undecoded {
    pub(crate) function: FunctionIndex,
    /// Those that the unread part may call.
    pub(crate) callees: Vec<FunctionIndex>,
}

/// A function of the program, or of a library.
#[derive(Clone, Default)]
pub(crate) struct Function {
    /// Its first site. `None` if its code is in a library, and is not read.
    pub(crate) start: Option<Site>,
    /// How many arguments it may take.
    pub(crate) parameters: u8,
    pub(crate) role: Role,
    /// How it treats the functions that it is given, if it is a library's.
    pub(crate) library: Option<LibraryFunction>,
    /// Set if a thread that starts here only runs a task, whose future waits for it.
    pub(crate) task: Option<TaskLayout>,
    /// What to call a thread that starts here, if not by the function's name.
    pub(crate) thread_name: Option<&'static str>,
    /// Code outside the program can call it.
    pub(crate) is_exported: bool,
    /// It may be called through a pointer.
    pub(crate) is_address_taken: bool,
    /// A contract names it, so its results keep their identity and tests of them are kept.
    pub(crate) is_named: bool,
    /// No other thread runs beside a call of it, as with the initialiser of a class.
    pub(crate) runs_alone: bool,
    /// It is part of the language's runtime, and the calls that it makes are not the program's.
    pub(crate) is_runtime_internal: bool,
    /// The runtime makes it whether it is used or not, so it is no surprise if nothing calls it.
    pub(crate) is_spare: bool,
    /// The entry first. An edge to a node that is not later closes a loop.
    pub(crate) nodes: Vec<Node>,
    pub(crate) calls: Vec<Call>,
}

/// One step of a function, and those that can follow it.
#[derive(Clone)]
pub(crate) struct Node {
    pub(crate) step: Step,
    /// Indices into [`Function::nodes`].
    pub(crate) next: SmallVec<[u32; 4]>,
}

/// What happens at a node.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Step {
    /// Nothing; paths only meet or part here.
    Pass,
    /// An index into [`Function::calls`].
    Call(u32),
    /// A path goes on only if the assumption can hold.
    Assume(Assumption),
    Return,
}

/// What a branch says about the result of a call.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Assumption {
    pub(crate) call: Site,
    /// The number that the result is compared with.
    pub(crate) operand: i32,
    pub(crate) is_signed: bool,
    /// Whether the branch goes this way if the result is less than, equal to, and greater than it.
    pub(crate) goes_on: [bool; 3],
}

/// A call, in the terms of the function that makes it.
#[derive(Clone)]
pub(crate) struct Call {
    pub(crate) site: Site,
    /// The address that is called. Where it is unknown, the front end may list the callees itself.
    pub(crate) destination: Term,
    /// Empty if the call could not be followed. The engine fills it in for an indirect call.
    pub(crate) callees: SmallVec<[FunctionIndex; 2]>,
    pub(crate) arguments: Arguments,
    pub(crate) result: Term,
    /// The caller's stack words that the arguments point to.
    pub(crate) memory: Box<[Store]>,
}

/// What a call starts a thread with.
pub(crate) struct ThreadStart {
    /// The address of the thread's function.
    pub(crate) entry: Term,
    pub(crate) argument: Term,
    /// A future waits for it, and no join does.
    pub(crate) is_task: bool,
}

impl<'a> Graph<'a> {
    /// A graph of these functions and nothing else, for a front end to fill in.
    pub(crate) fn new(program: &'a dyn Program, functions: Vec<Function>, names: Names) -> Self {
        Self {
            program,
            functions,
            by_address: FxHashMap::default(),
            names,
            main: None,
            entries: Vec::new(),
            at_start: Vec::new(),
            at_exit: Vec::new(),
            loads: Loads::default(),
            merges: FxHashMap::default(),
            elements: FxHashMap::default(),
            returns: FxHashMap::default(),
            unshared: FxHashMap::default(),
            guesses: FxHashMap::default(),
            unguessed: Vec::new(),
            stores: Vec::new(),
            initial_pointers: Vec::new(),
            constants: Vec::new(),
            is_untyped: false,
            jump_tables: 0,
            undecoded: Vec::new(),
        }
    }

    pub(crate) fn function(&self, index: FunctionIndex) -> &Function {
        &self.functions[index as usize]
    }

    pub(crate) fn indices(&self) -> Range<FunctionIndex> {
        0..self.functions.len() as FunctionIndex
    }

    pub(crate) fn name(&self, index: FunctionIndex) -> String {
        self.program.function_name(index)
    }

    /// The function that `term` is the address of.
    pub(crate) fn function_at(&self, term: Term) -> Option<FunctionIndex> {
        match term.base {
            Base::Import(index) if term.offset == 0 => Some(index),
            Base::Global => self.by_address.get(&term.offset).copied(),
            _ => None,
        }
    }

    /// Whether `term` is the address of a function, or of a table of them.
    pub(crate) fn leads_to_code(&self, term: Term) -> bool {
        let first = || self.function_at(self.program.initial_pointer(term)?);
        term.base == Base::Global && self.function_at(term).or_else(first).is_some()
    }

    /// Whether it rests on an unsure guess that the call at `site` reaches `callee`.
    pub(crate) fn is_unsure(&self, site: Site, callee: FunctionIndex) -> bool {
        self.guesses.get(&site).is_some_and(|own| !own.is_sure && own.callees.contains(&callee))
    }

    /// Whether what lies at `address` never changes.
    pub(crate) fn is_constant(&self, address: Term) -> bool {
        address.base == Base::Global
            && self.constants.iter().any(|range| range.contains(&address.offset.into()))
    }

    pub(crate) fn role_of(&self, call: &Call) -> Role {
        call.only_callee().map_or(Role::Plain, |callee| self.function(callee).role)
    }

    /// Restates a term of `callee` as the caller sees it at `call`.
    pub(crate) fn in_caller(&self, term: Term, callee: FunctionIndex, call: &Call) -> Term {
        self.loads.substitute(term, callee, &call.arguments, &|address| call.word_at(address))
    }

    /// Restates a term of `function` for a run of it with these arguments.
    pub(crate) fn given(&self, term: Term, function: FunctionIndex, arguments: &Arguments) -> Term {
        self.loads.substitute(term, function, arguments, &|_| None)
    }

    /// What the word at `address` holds when `call` is made.
    pub(crate) fn load_at(&self, call: &Call, address: Term) -> Term {
        call.word_at(address).unwrap_or_else(|| self.loads.load(address))
    }

    /// `None` unless `call` starts a thread.
    pub(crate) fn thread_started_by(&self, call: &Call) -> Option<ThreadStart> {
        let runs_method = |pointer: Term, method: i32, is_task: bool| {
            let object = self.load_at(call, pointer);
            let entry = self.loads.load(self.loads.load(object).plus(method));
            ThreadStart { entry, argument: object, is_task }
        };
        match self.role_of(call) {
            Role::Spawns { entry, argument } => {
                let (entry, argument) = (call.arguments[entry], call.arguments[argument]);
                Some(match self.function_at(entry).and_then(|entry| self.function(entry).task) {
                    Some(task) => runs_method(argument.plus(task.object), task.method, true),
                    None => ThreadStart { entry, argument, is_task: false },
                })
            }
            Role::SpawnsMethod { pointer, method } => {
                Some(runs_method(call.arguments[pointer], method, false))
            }
            _ => None,
        }
    }

    /// Every function, callees before their callers as far as recursion allows.
    pub(crate) fn bottom_up(&self) -> Vec<FunctionIndex> {
        postorder(self.functions.len(), self.indices(), |index| self.function(index).callees())
    }
}

impl Function {
    /// The function at `index`, which passes its arguments on to one of `callees`. A front end
    /// calls through one where only some calls of a function answer to a contract's name.
    pub(crate) fn forwarding(
        index: FunctionIndex,
        site: Site,
        parameters: u8,
        callees: SmallVec<[FunctionIndex; 2]>,
    ) -> Self {
        let call = Call {
            site,
            destination: Term::UNKNOWN,
            callees,
            arguments: (0..parameters).map(|at| Base::Parameter(index, at).into()).collect(),
            result: Base::Result(site).into(),
            memory: Box::default(),
        };
        let nodes = vec![
            Node { step: Step::Call(0), next: SmallVec::from_slice(&[1]) },
            Node { step: Step::Return, next: SmallVec::new() },
        ];
        Self { start: Some(site), parameters, nodes, calls: vec![call], ..Self::default() }
    }

    /// Whether its code is in a library.
    pub(crate) fn is_import(&self) -> bool {
        self.start.is_none()
    }

    pub(crate) fn call_at(&self, node: u32) -> Option<&Call> {
        match self.nodes[node as usize].step {
            Step::Call(index) => Some(&self.calls[index as usize]),
            _ => None,
        }
    }

    pub(crate) fn callees(&self) -> impl Iterator<Item = FunctionIndex> {
        self.calls.iter().flat_map(|call| call.callees.iter().copied())
    }

    /// Each call, after the index of its node, as `enumerate` would give them.
    pub(crate) fn call_nodes(&self) -> impl Iterator<Item = (u32, &Call)> {
        (0..self.nodes.len() as u32).filter_map(|node| Some((node, self.call_at(node)?)))
    }
}

impl Call {
    pub(crate) fn only_callee(&self) -> Option<FunctionIndex> {
        if let [callee] = self.callees[..] { Some(callee) } else { None }
    }

    pub(crate) fn is_indirect(&self) -> bool {
        !matches!(self.destination.base, Base::Global | Base::Import(_))
    }

    /// Whether the front end listed its callees, so that there is no pointer to follow.
    pub(crate) fn is_listed(&self) -> bool {
        self.destination.is_unknown() && !self.callees.is_empty()
    }

    /// What the caller knows a word of its stack to hold.
    pub(crate) fn word_at(&self, address: Term) -> Option<Term> {
        self.memory.iter().find(|word| word.address == address).map(|word| word.value)
    }
}

impl Assumption {
    /// Whether the branch can go this way when the call returned `result`.
    pub(crate) fn allows(&self, result: i32) -> bool {
        let order = match self.is_signed {
            true => result.cmp(&self.operand),
            false => result.cast_unsigned().cmp(&self.operand.cast_unsigned()),
        };
        self.goes_on[(order as i8 + 1) as usize]
    }
}
