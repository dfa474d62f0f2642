//! Makes each method's verification conditions, and has the solver decide them.
//!
//! A [`run::Run`] executes one method's bytecode on symbolic values. It keeps, beside the heap,
//! the paper's ghost state: which locations the thread may use, which locks it holds, and which
//! objects are shared. Wherever a rule applies it records a goal, and `discharge` then asks the
//! solver for a state in which the goal is false.

mod arithmetic;
mod calls;
mod concurrent;
mod contracts;
mod discharge;
mod dynamic;
mod entry;
mod eval;
mod facts;
mod flow;
mod functions;
mod heap;
mod library;
mod locks;
mod loops;
mod memory;
mod names;
mod run;
mod sets;
mod sharing;
mod state;
mod step;
mod survey;
mod well_formed;

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeSet, HashMap, HashSet},
    rc::Rc,
};

use contractmon_core::contract::ContractError;
pub(crate) use discharge::Failure;

use self::{
    facts::Fact,
    run::{Run, Stop},
    well_formed::Item,
};
use crate::{
    Options,
    model::{Mode, Model, Survey},
    program::{ClassRef, MethodRef, Program},
    report::{Finding, Obligation},
    smt::{Answer, Solver, Term, Terms},
};

/// What callers know of a method beside its contract. It is found by proving the method.
#[derive(Clone, Copy)]
struct Behaviour {
    throws: bool,
    transfers: bool,
}

const WORST: Behaviour = Behaviour { throws: true, transfers: true };

/// The result for one method, or for one item of a class's contract.
pub(crate) struct Proof<'a> {
    pub(crate) failures: Vec<Failure<'a>>,
    pub(crate) obligations: usize,
    pub(crate) trusted: BTreeSet<(&'static str, String)>,
    /// The classes whose rules it took for granted.
    pub(crate) relies_on: Vec<ClassRef<'a>>,
    behaviour: Behaviour,
}

pub(crate) struct Prover<'p, 'a> {
    program: &'p Program<'a>,
    model: &'p Model<'a>,
    terms: &'a Terms,
    options: &'p Options,
    solver: &'p RefCell<Solver>,
    /// The methods that could break a subject's rules.
    involved: HashSet<MethodRef<'a>>,
    /// `None` while the method is being proved.
    proofs: RefCell<HashMap<MethodRef<'a>, Option<Rc<Proof<'a>>>>>,
    facts: RefCell<HashMap<ClassRef<'a>, Vec<Fact<'a>>>>,
    /// Set while facts are being learnt from constructors.
    is_learning: Cell<bool>,
}

impl<'p, 'a> Prover<'p, 'a> {
    pub(crate) fn new(
        program: &'p Program<'a>,
        model: &'p Model<'a>,
        terms: &'a Terms,
        options: &'p Options,
        solver: &'p RefCell<Solver>,
    ) -> Self {
        let involved = model.subjects.iter().flat_map(|&it| model.involved(program, it)).collect();
        let (proofs, facts, is_learning) = Default::default();
        Self { program, model, terms, options, solver, involved, proofs, facts, is_learning }
    }

    fn check(&self, formula: Term<'a>, shown: &[Term<'a>]) -> Answer {
        self.solver.borrow_mut().check(formula, shown)
    }

    /// Reads the code for proposals. A method that cannot be followed counts as far as it could be.
    pub(crate) fn survey(&self, wanted: impl Fn(MethodRef<'a>) -> bool) -> Survey<'a> {
        let (mut survey, mut seen) = (Survey::default(), HashSet::new());
        let entries =
            self.model.subjects.iter().flat_map(|&it| self.model.entries(self.program, it));
        for method in entries.filter(|&method| wanted(method) && seen.insert(method)) {
            self.terms.clear();
            let mut run = Run::new(self, method.class);
            let _ = run.execute_entry(method);
            for (field, uses) in run.survey.uses {
                survey.uses.entry(field).or_default().extend(uses);
            }
            for (field, stores) in run.survey.stores {
                survey.stores.entry(field).or_default().extend(stores);
            }
        }
        survey
    }

    /// Finds what the constructors establish.
    pub(crate) fn learn_facts(&self) {
        self.is_learning.set(true);
        let mut learnt = HashMap::new();
        for &class in &self.model.subjects {
            let mut facts = facts::guesses(self.model, class);
            for constructor in class.methods().filter(|it| it.method.is_constructor()) {
                self.terms.clear();
                let mut run = Run::new(self, class);
                if run.execute_entry(constructor).is_err() {
                    facts.clear();
                }
                let claims: Vec<_> = run.fact_checks.iter().map(|&(_, holds)| holds).collect();
                for ((fact, _), holds) in
                    run.fact_checks.iter().zip(run.which_hold(run.always(), &claims))
                {
                    facts.retain(|each| holds || each != fact);
                }
            }
            learnt.insert(class, facts);
        }
        self.facts.replace(learnt);
        self.proofs.take();
        self.is_learning.set(false);
    }

    /// Checks the parts of a class's contract that belong to no method.
    pub(crate) fn prove_contract(
        &self,
        class: ClassRef<'a>,
    ) -> Result<Vec<Rc<Proof<'a>>>, ContractError> {
        let monitors = self.model.monitors(class);
        let mut items: Vec<_> =
            monitors.iter().map(|&(lock, _)| Item::Monitor(lock, Mode::Write)).collect();
        let for_readers = monitors
            .iter()
            .filter(|(_, it)| it.read_footprint.len() + it.read_invariants.len() > 0);
        items.extend(for_readers.map(|&(lock, _)| Item::Monitor(lock, Mode::Read)));
        items.extend(
            self.model
                .specs
                .get(&class)
                .into_iter()
                .flat_map(|it| &it.definitions)
                .map(Item::Definition),
        );
        items.extend(class.method("<clinit>", "()V").is_none().then_some(Item::Defaults));
        let prove = |item| {
            self.terms.clear();
            let mut run = Run::new(self, class);
            let end = run.check_item(item).map(|()| run.never());
            self.conclude(run, end)
        };
        items.into_iter().map(prove).collect()
    }

    pub(crate) fn prove_method(
        &self,
        method: MethodRef<'a>,
    ) -> Result<Option<Rc<Proof<'a>>>, ContractError> {
        self.terms.clear();
        self.proof(method)
    }

    fn proof(&self, method: MethodRef<'a>) -> Result<Option<Rc<Proof<'a>>>, ContractError> {
        if let Some(known) = self.proofs.borrow().get(&method) {
            return Ok(known.clone());
        }
        self.proofs.borrow_mut().insert(method, None);
        let mut run = Run::new(self, method.class);
        let end = run.execute_entry(method);
        let proof = self.conclude(run, end)?;
        self.proofs.borrow_mut().insert(method, Some(proof.clone()));
        Ok(Some(proof))
    }

    pub(crate) fn earlier_proof(&self, method: MethodRef<'a>) -> Option<Rc<Proof<'a>>> {
        self.proofs.borrow().get(&method).cloned().flatten()
    }

    fn behaviour(&self, method: MethodRef<'a>) -> Result<Behaviour, ContractError> {
        let proof = self.proof(method)?.filter(|_| method.method.code.is_some());
        Ok(proof.map_or(WORST, |proof| proof.behaviour))
    }

    /// `end` is when the run throws, or why it stopped.
    fn conclude(
        &self,
        mut run: Run<'_, 'a>,
        end: Result<Term<'a>, Stop<'a>>,
    ) -> Result<Rc<Proof<'a>>, ContractError> {
        let obligations = run.log.goals.len();
        let (failures, behaviour) = match end {
            Ok(throws) => {
                let has_contract = run
                    .frames
                    .first()
                    .is_some_and(|it| self.model.contracts.contains_key(&it.method));
                let throws =
                    !has_contract || run.which_hold(run.always(), &[throws.not()]) != [true];
                (run.discharge(), Behaviour { throws, transfers: run.transfers })
            }
            Err(Stop::Contract(error)) => return Err(error),
            Err(Stop::Unmodelled(reason, site)) => {
                let finding = Finding {
                    reason: Some(reason),
                    entry: run.frames.first().map(|frame| frame.method.to_string()),
                    ..Finding::new(
                        Obligation::Unmodelled,
                        "this is not modelled".to_owned(),
                        site.location(),
                    )
                };
                (vec![Failure { classes: Vec::new(), finding }], WORST)
            }
        };
        let Run { trusted, relies_on, .. } = run;
        Ok(Rc::new(Proof { failures, obligations, trusted, relies_on, behaviour }))
    }
}
