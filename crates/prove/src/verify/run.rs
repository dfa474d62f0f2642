//! The symbolic execution of one method: what it has assumed, and what it has to show.

use std::collections::BTreeSet;

use contractmon_classfile::Type;
use contractmon_core::contract::{ContractError, Place};

use super::{
    Prover,
    arithmetic::range,
    facts::Fact,
    heap::{Heap, Location, Version},
    sets::Set,
    state::{Hold, State, Value},
    survey::StoredHalf,
};
use crate::{
    model::{Model, Survey},
    program::{ClassRef, MethodRef, Program},
    report::Obligation,
    smt::{Sort, Term, Terms},
};

/// Why a method could not be followed to its end.
pub(super) enum Stop<'a> {
    Unmodelled(String, Site<'a>),
    Contract(ContractError),
}

impl From<ContractError> for Stop<'_> {
    fn from(error: ContractError) -> Self {
        Self::Contract(error)
    }
}

pub(super) type Step<'a, T = ()> = Result<T, Stop<'a>>;

/// An instruction, or a class as a whole.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Site<'a> {
    pub(crate) class: ClassRef<'a>,
    pub(crate) instruction: Option<(MethodRef<'a>, u32)>,
}

/// A method that is being executed: the one to prove, or one that is followed from it.
#[derive(Clone)]
pub(super) struct Frame<'a> {
    pub(super) method: MethodRef<'a>,
    pub(super) at: u32,
    /// The receiver comes first.
    pub(super) arguments: Vec<Value<'a>>,
    /// The heap that `old` means.
    pub(super) old: Version,
    /// The newest object at the method's start.
    pub(super) newest: i128,
}

/// Something that must hold, and how to tell the user if it does not.
pub(super) struct Goal<'a> {
    pub(super) kind: Obligation,
    /// What is wrong if it fails.
    pub(super) problem: String,
    pub(super) holds: Term<'a>,
    pub(super) site: Site<'a>,
    pub(super) state: State<'a>,
    /// How many of the run's assumptions were made before it.
    pub(super) assumed: usize,
    /// The object whose rule it is, and its class. A counterexample shows its fields.
    pub(super) about: Option<(ClassRef<'a>, Term<'a>)>,
    pub(super) place: Option<Place>,
    /// Why a counterexample may be no real run.
    pub(super) doubt: Option<String>,
    pub(super) advice: Option<String>,
}

/// A bound on what a method or a loop may write.
pub(super) struct WriteLimit<'a> {
    pub(super) set: Vec<Location<'a>>,
    /// Objects newer than this may be written freely.
    pub(super) newest: i128,
    /// So may the run's gained locations from this one on.
    pub(super) first_gained: usize,
    pub(super) of: &'static str,
}

/// What a run records. A loop's trial passes are undone by going back to a [`Mark`].
#[derive(Default)]
pub(super) struct Log<'a> {
    pub(super) assumed: Vec<Term<'a>>,
    pub(super) goals: Vec<Goal<'a>>,
    /// Every lock that was taken.
    pub(super) holds: Vec<Hold<'a>>,
    /// The locations that locks have given access to.
    pub(super) gained: Vec<Location<'a>>,
    pub(super) reads: Vec<Location<'a>>,
}

#[derive(Clone, Copy)]
pub(super) struct Mark {
    pub(super) assumed: usize,
    pub(super) goals: usize,
    holds: usize,
    gained: usize,
    pub(super) reads: usize,
}

impl Log<'_> {
    pub(super) fn mark(&self) -> Mark {
        let (assumed, goals, reads) = (self.assumed.len(), self.goals.len(), self.reads.len());
        Mark { assumed, goals, reads, holds: self.holds.len(), gained: self.gained.len() }
    }

    pub(super) fn rewind(&mut self, mark: Mark) {
        self.assumed.truncate(mark.assumed);
        self.goals.truncate(mark.goals);
        self.holds.truncate(mark.holds);
        self.gained.truncate(mark.gained);
        self.reads.truncate(mark.reads);
    }
}

pub(super) struct Run<'p, 'a> {
    pub(super) prover: &'p Prover<'p, 'a>,
    pub(super) program: &'p Program<'a>,
    pub(super) model: &'p Model<'a>,
    pub(super) terms: &'a Terms,
    pub(super) class: ClassRef<'a>,
    pub(super) heap: Heap<'a>,
    pub(super) log: Log<'a>,
    pub(super) frames: Vec<Frame<'a>>,
    pub(super) steps: usize,
    pub(super) loop_depth: usize,
    pub(super) write_limits: Vec<WriteLimit<'a>>,
    pub(super) read_limit: Option<Set<'a>>,
    /// The code has to be a function of the heap, because a contract calls it.
    pub(super) is_pure: bool,
    /// The objects whose constructors were followed, and the classes whose initializers were.
    pub(super) built: Vec<(Term<'a>, ClassRef<'a>)>,
    /// Pairs of a new object and an object under construction that it refers to.
    pub(super) carriers: Vec<(Term<'a>, Term<'a>)>,
    /// Each new thread with its `Runnable`.
    pub(super) threads: Vec<(Term<'a>, Value<'a>)>,
    /// New objects that start a `run` method which has a precondition.
    pub(super) tasks: Vec<Term<'a>>,
    /// Each guess at a fact of the class, with when it holds as the constructor ends.
    pub(super) fact_checks: Vec<(Fact<'a>, Term<'a>)>,
    /// It takes or releases locks, passes access on, or calls code that might.
    pub(super) transfers: bool,
    pub(super) relies_on: Vec<ClassRef<'a>>,
    /// What is taken on trust, and of what.
    pub(super) trusted: BTreeSet<(&'static str, String)>,
    pub(super) survey: Survey<'a>,
    pub(super) stored_halves: Vec<StoredHalf<'a>>,
}

impl<'p, 'a> Run<'p, 'a> {
    pub(super) fn new(prover: &'p Prover<'p, 'a>, class: ClassRef<'a>) -> Self {
        Self {
            prover,
            program: prover.program,
            model: prover.model,
            terms: prover.terms,
            class,
            heap: Heap::new(prover.terms),
            log: Log::default(),
            frames: Vec::new(),
            steps: 0,
            loop_depth: 0,
            write_limits: Vec::new(),
            read_limit: None,
            is_pure: false,
            built: Vec::new(),
            carriers: Vec::new(),
            threads: Vec::new(),
            tasks: Vec::new(),
            fact_checks: Vec::new(),
            transfers: false,
            relies_on: Vec::new(),
            trusted: BTreeSet::new(),
            survey: Survey::default(),
            stored_halves: Vec::new(),
        }
    }

    pub(super) fn blank_state(&self, heap: Version) -> State<'a> {
        State {
            reach: self.always(),
            heap,
            locals: Vec::new(),
            stack: Vec::new(),
            blocks: Vec::new(),
            acquired: None,
            thrown_at: self.terms.int(0),
            doubt: None,
        }
    }

    pub(super) fn always(&self) -> Term<'a> {
        self.terms.bool(true)
    }

    pub(super) fn never(&self) -> Term<'a> {
        self.terms.bool(false)
    }

    /// A condition that may go either way.
    pub(super) fn maybe(&self) -> Term<'a> {
        self.terms.unknown(Sort::Bool, None)
    }

    pub(super) fn site(&self) -> Site<'a> {
        match self.frames.last() {
            Some(it) => Site { class: it.method.class, instruction: Some((it.method, it.at)) },
            None => Site { class: self.class, instruction: None },
        }
    }

    pub(super) fn unmodelled(&self, reason: impl Into<String>) -> Stop<'a> {
        Stop::Unmodelled(reason.into(), self.site())
    }

    /// Stops if the code has to be pure.
    pub(super) fn impure(&self, what: &str) -> Step<'a> {
        if self.is_pure { Err(self.unmodelled(format!("a pure method {what}"))) } else { Ok(()) }
    }

    pub(super) fn assume(&mut self, state: &State<'a>, fact: Term<'a>) {
        let fact = state.reach.implies(fact);
        if !fact.is_true() && fact.is_closed() {
            self.log.assumed.push(fact);
        }
    }

    /// Adds a goal. It is not assumed afterwards, so that one failure hides no other.
    pub(super) fn require(
        &mut self,
        state: &State<'a>,
        kind: Obligation,
        holds: Term<'a>,
        problem: String,
    ) -> &mut Goal<'a> {
        let (site, assumed, state) = (self.site(), self.log.assumed.len(), state.clone());
        let (about, place, doubt, advice) = (None, None, None, None);
        let goal = Goal { kind, problem, holds, site, state, assumed, about, place, doubt, advice };
        self.log.goals.push_mut(goal)
    }

    /// Any value of a type. An object is one that exists by now.
    pub(super) fn arbitrary(&mut self, ty: Type<'a>, doubt: Option<String>) -> Value<'a> {
        let term = self.terms.unknown(Sort::Int, doubt);
        Value::new(term.with_axiom(self.is_of_type(term, ty)), ty)
    }

    pub(super) fn is_of_type(&self, term: Term<'a>, ty: Type<'a>) -> Term<'a> {
        match ty {
            Type::Object(_) | Type::Array(_) => term.at_least(self.heap.newest),
            _ => self.terms.all(range(ty).map(|(low, high)| term.between(low, high))),
        }
    }

    /// The object that holds a class's static fields.
    pub(super) fn class_object(&self, class: ClassRef<'a>) -> Term<'a> {
        self.terms.int((1 << 40) + self.program.number(class) as i128)
    }

    pub(super) fn trust(&mut self, claim: &'static str, subject: impl ToString) {
        self.trusted.insert((claim, subject.to_string()));
    }

    /// Whether any contract says more than which lock protects what.
    pub(super) fn has_contract(&self) -> bool {
        self.model
            .specs
            .values()
            .any(|it| !it.methods.is_empty() || it.monitor.iter().any(|it| it.is_invariant))
    }

    pub(super) fn rely_on(&mut self, class: ClassRef<'a>) {
        if !self.relies_on.contains(&class) {
            self.relies_on.push(class);
        }
    }

    pub(super) fn pop(&self, state: &mut State<'a>, slots: usize) -> Step<'a, Value<'a>> {
        let popped = (0..slots).map(|_| state.stack.pop()).last().flatten();
        popped.ok_or_else(|| self.unmodelled("the operand stack is empty, so the code is damaged"))
    }
}

impl<'a> Goal<'a> {
    pub(super) fn about(&mut self, class: ClassRef<'a>, object: Term<'a>) -> &mut Self {
        self.about = Some((class, object));
        self
    }

    pub(super) fn stated_at(&mut self, place: &Place) -> &mut Self {
        self.place = Some(place.clone());
        self
    }

    pub(super) fn doubted(&mut self, doubt: Option<impl ToString>) -> &mut Self {
        self.doubt = self.doubt.take().or(doubt.map(|doubt| doubt.to_string()));
        self
    }

    pub(super) fn advise(&mut self, advice: impl Into<String>) -> &mut Self {
        self.advice = Some(advice.into());
        self
    }
}
