//! Runs the engine on small programs that are built by hand, with no file behind them.

use contractmon_core::{
    contract::{CallPattern, Clause, ContractError, Contracts, LockAddress},
    report::Verdict,
    trace::Location,
};

use crate::{
    engine::{self, Checked, Options},
    graph::{Call, Function, Graph, Node, Step},
    names::{Named, Names, Parameter, Passed},
    program::{LockLayout, MissingNames, Program, Variable},
    progress::Progress,
    report::{Certainty, Problem, Status},
    role::{LibraryFunction, Role, Timing},
    term::{Base, FunctionIndex, Site, Term},
};

const NAMES: [&str; 10] =
    ["main", "first", "second", "update", "get", "put", "start", "lock", "unlock", "visit"];
const MAIN: FunctionIndex = 0;
const FIRST: FunctionIndex = 1;
const SECOND: FunctionIndex = 2;
const UPDATE: FunctionIndex = 3;
const GET: FunctionIndex = 4;
const PUT: FunctionIndex = 5;
const START: FunctionIndex = 6;
const LOCK: FunctionIndex = 7;
const UNLOCK: FunctionIndex = 8;
const VISIT: FunctionIndex = 9;

/// `update` is given its object at this position, and passes it on at `KEY`.
const OBJECT: u8 = 70;
const KEY: usize = 8;
const CONTRACT: &str =
    "contract c: get(_,_,_,_,_,_,_,_,K) put(_,_,_,_,_,_,_,_,K) <- put(_,_,_,_,_,_,_,_,K);";

/// A program of straight-line functions. A site is a line: a hundred for each function.
struct Toy {
    contracts: Contracts,
    functions: Vec<Function>,
    doubt: Option<&'static str>,
}

fn global(offset: i32) -> Term {
    Term { base: Base::Global, offset }
}

fn address_of(function: FunctionIndex) -> Term {
    global(function.cast_signed())
}

/// Zeros, and then `value` at `position`.
fn passing(position: usize, value: Term) -> Vec<Term> {
    [vec![Term::number(0); position], vec![value]].concat()
}

impl Toy {
    /// `update` gets and then puts. The other functions are still empty.
    fn new(contract: &str) -> Self {
        let contracts = Contracts::from_text(contract).unwrap();
        let functions =
            vec![Function { parameters: OBJECT + 1, ..Function::default() }; NAMES.len()];
        let mut toy = Self { contracts, functions, doubt: None };
        toy.function(START).role = Role::Spawns { entry: 0, argument: 1 };
        toy.function(LOCK).role = Role::Locks { shared: false, success: None };
        toy.function(UNLOCK).role = Role::Unlocks;
        for callee in [GET, PUT] {
            toy.function(callee).is_named = true;
            toy.call(UPDATE, callee, &passing(KEY, Base::Parameter(UPDATE, OBJECT).into()));
        }
        toy
    }

    fn function(&mut self, index: FunctionIndex) -> &mut Function {
        &mut self.functions[index as usize]
    }

    /// Adds a call at the end of `caller`.
    fn call(&mut self, caller: FunctionIndex, callee: FunctionIndex, arguments: &[Term]) {
        let function = self.function(caller);
        let index = function.calls.len() as u32;
        let site = Site(100 * caller + index + 1);
        function.start = Some(Site(100 * caller));
        function.calls.push(Call {
            site,
            destination: address_of(callee),
            callees: [callee].into_iter().collect(),
            arguments: arguments.iter().copied().collect(),
            result: Base::Result(site).into(),
            memory: Box::default(),
        });
        function.nodes.truncate(index as usize);
        function
            .nodes
            .push(Node { step: Step::Call(index), next: [index + 1].into_iter().collect() });
        function.nodes.push(Node { step: Step::Return, next: Default::default() });
    }

    /// Starts a thread that updates the global at `object`, perhaps under the one at `lock`.
    fn add_thread(&mut self, entry: FunctionIndex, object: i32, lock: Option<i32>) {
        self.call(MAIN, START, &[address_of(entry)]);
        lock.into_iter().for_each(|lock| self.call(entry, LOCK, &[global(lock)]));
        self.call(entry, UPDATE, &passing(OBJECT.into(), global(object)));
        lock.into_iter().for_each(|lock| self.call(entry, UNLOCK, &[global(lock)]));
    }

    fn check(&self) -> Checked {
        engine::check(self, &self.contracts, &Options::default(), &Progress::start()).unwrap()
    }

    fn verdict(&self) -> Verdict {
        self.check().summary.contracts[0].verdict
    }
}

impl Program for Toy {
    fn lift(&self, _: &Progress) -> Graph<'_> {
        let parameter = |index| Parameter::plain(Passed::Argument(index));
        let named = |index: FunctionIndex| Named {
            ids: self.contracts.functions_matching(NAMES[index as usize]),
            parameters: (0..=KEY).map(parameter).collect(),
            result: Parameter::plain(Passed::Result),
        };
        let names = Names::new([GET, PUT].into_iter().map(|index| (index, named(index))).collect());
        Graph {
            by_address: (0..NAMES.len() as u32)
                .map(|index| (address_of(index).offset, index))
                .collect(),
            main: Some(MAIN),
            ..Graph::new(self, self.functions.clone(), names)
        }
    }

    fn path(&self) -> &str {
        "toy"
    }

    fn function_name(&self, function: FunctionIndex) -> String {
        NAMES[function as usize].to_owned()
    }

    fn locate(&self, Site(line): Site) -> Location {
        let function = Some(self.function_name(line / 100));
        Location { file: Some("Toy.java".to_owned()), line: Some(line), function, address: None }
    }

    fn variable_at(&self, address: Term) -> Variable {
        Variable { name: format!("field{}", address.offset), offset: 0, size: Some(1) }
    }

    fn find_lock(
        &self,
        _: &LockAddress,
        _: FunctionIndex,
        _: &CallPattern,
    ) -> Result<LockLayout, ContractError> {
        Ok(LockLayout::at(global(60)))
    }

    fn doubts(&self, _: &Clause) -> Vec<String> {
        Vec::from_iter(self.doubt.map(str::to_owned))
    }

    fn advice_on_missing_names(&self) -> MissingNames {
        MissingNames { elsewhere: None, if_all: "add them", if_some: "add them" }
    }
}

fn two_threads(objects: [i32; 2], locks: [Option<i32>; 2]) -> Toy {
    let mut toy = Toy::new(CONTRACT);
    toy.add_thread(FIRST, objects[0], locks[0]);
    toy.add_thread(SECOND, objects[1], locks[1]);
    toy
}

#[test]
fn a_late_argument_is_followed_to_a_certain_finding() {
    let findings = two_threads([50, 50], [None, None]).check().findings;
    let [finding] = &findings[..] else { panic!("{findings:?}") };
    assert_eq!((finding.problem, finding.certainty), (Problem::Unlocked, Certainty::Certain));
    assert_eq!(finding.values["K"], "field50");
    assert!(
        finding.advice.starts_with("in update, hold one lock from Toy.java:301 to Toy.java:302")
    );
}

#[test]
fn a_late_argument_tells_objects_apart() {
    assert_eq!(two_threads([50, 51], [None, None]).verdict(), Verdict::Clean);
}

#[test]
fn only_a_common_lock_keeps_the_spoiler_out() {
    assert_eq!(two_threads([50, 50], [Some(60), Some(60)]).verdict(), Verdict::Clean);
    let findings = two_threads([50, 50], [Some(60), Some(61)]).check().findings;
    assert_eq!(findings[0].problem, Problem::DifferentLocks);
}

#[test]
fn one_thread_has_no_rival() {
    let mut toy = Toy::new(CONTRACT);
    toy.add_thread(FIRST, 50, None);
    let clause = &toy.check().summary.contracts[0];
    assert_eq!(
        (clause.verdict, clause.status, clause.targets),
        (Verdict::Clean, Status::NoRival, 1)
    );
}

#[test]
fn a_doubt_of_the_front_end_is_the_reason_for_the_verdict() {
    let toy = Toy { doubt: Some("it uses reflection"), ..two_threads([50, 51], [None, None]) };
    let clause = &toy.check().summary.contracts[0];
    assert_eq!(clause.verdict, Verdict::Inconclusive);
    assert_eq!(clause.reason.as_deref(), Some("it uses reflection"));
}

#[test]
fn the_front_end_says_where_a_guard_is() {
    for (lock, verdict) in [(60, Verdict::Clean), (61, Verdict::Violated)] {
        let mut toy = Toy::new("guarded g: put(_,_,_,_,_,_,_,_,K) by the_lock;");
        toy.add_thread(FIRST, 50, Some(lock));
        assert_eq!(toy.verdict(), verdict);
    }
}

/// `visit` is called from one site, by two threads, so they share its callback's frames or not
/// according to the data.
#[test]
fn a_callback_has_the_thread_and_the_data_of_each_caller() {
    for (other, verdict) in [(50, Verdict::Violated), (51, Verdict::Clean)] {
        let mut toy = Toy::new(CONTRACT);
        let timing = Some(Timing::During);
        toy.function(VISIT).library = Some(LibraryFunction {
            library: None,
            timing,
            dispatches: false,
            waits_for_threads: false,
        });
        toy.call(SECOND, VISIT, &[address_of(UPDATE), Base::Parameter(SECOND, 0).into()]);
        toy.call(FIRST, SECOND, &[global(50)]);
        toy.call(MAIN, START, &[address_of(FIRST)]);
        toy.call(MAIN, SECOND, &[global(other)]);
        assert_eq!(toy.verdict(), verdict);
    }
}
