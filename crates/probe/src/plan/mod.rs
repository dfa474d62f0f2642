//! Decides which probes a process needs and where they go. It places none, and needs no privilege.
//!
//! [`Plan::new`] goes through these steps:
//!
//! 1. `resolve` finds the functions that the contracts name.
//! 2. `primitives` finds the lock functions, and `opaque` the code whose locks cannot be seen.
//! 3. `callers` finds who calls all of these, and from that `exits` chooses how to see each return.
//! 4. `callee` makes each function's probes, with the values that `reads` says they need.
//! 5. `tasks`, `memory` and `noise` add what async runtimes, lock clauses and `--noise` need.

mod callee;
mod callers;
mod conditions;
mod demands;
mod exits;
mod fields;
mod libcxx;
mod loader;
mod locate;
mod memory;
mod misreadings;
mod noise;
mod opaque;
mod partial;
mod primitives;
mod reads;
mod resolve;
mod scopes;
mod tasks;
#[cfg(test)]
mod tests;
mod walk;

use std::{collections::HashSet, ops::Range};

use contract_common::ProbeSpec;
use contractmon_core::{contract::Contracts, source::Evidence, trace::Unchecked};

pub use contractmon_core::source::{Note, PlanError, Unresolved};
pub use contractmon_elf::clones::name_of;
pub use demands::Demands;
pub use loader::loader_probes;
pub use memory::{GuardReading, Memory};
pub use opaque::{Opaque, PredictedClause};
pub use primitives::{Layered, Primitive};
pub use reads::Reading;
pub use resolve::{Definition, Resolution, resolve};

use self::{
    callers::{Branch, CodeAddress},
    exits::Exiting,
    reads::Reads,
};
use contractmon_elf::{BinaryError, Module, code::Step, dwarf::Inlined, runtime, slide::Landing};

/// A glob that matches more than this is a mistake.
const MAX_CALLEES: usize = 2048;

/// What the planner must know besides the contracts and the files.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Conditions {
    /// `None` picks the strongest that the program allows.
    pub evidence: Option<Evidence>,
    /// Why the kernel or the process's state rules out uretprobes, if it does.
    pub no_uretprobes: Option<String>,
    /// The process runs code that is in no file.
    pub has_generated_code: bool,
    /// Prefer cheap probes, even if a few calls are missed while return sites are learnt.
    pub is_thrifty: bool,
    /// Each probe is slow to remove, so leave out primitives that nothing imports.
    pub is_sparing: bool,
}

impl Conditions {
    /// Whether probes are under an overhead budget, so that a cheap probe which may miss a rare
    /// call is better than a dear one which misses none.
    pub fn prefers_cheap_probes(&self) -> bool {
        self.is_thrifty
    }

    /// Whether the kernel takes long to remove each probe, as it does without multi links.
    pub fn has_slow_removal(&self) -> bool {
        self.is_sparing
    }
}

/// The probes for one process, and what is needed to understand their records.
#[derive(Default)]
pub struct Plan {
    /// In the order in which they are attached.
    pub probes: Vec<Probe>,
    /// The watched functions. Probes refer to them by index.
    pub callees: Vec<Callee>,
    /// Which of them each clause needs.
    pub demands: Demands,
    /// Whether there are lock probes.
    pub predicts: bool,
    /// The code of the probed primitives. The primitives that they call in turn are not events.
    pub primitive_code: Vec<Code>,
    /// The code whose synchronisation no probe sees.
    pub opaque: Opaque,
    /// Some layered locks may be taken by inline code.
    pub has_inline_locking: bool,
    /// What `guarded` and `invariant` clauses read.
    pub memory: Memory,
    /// The names that were not found.
    pub unresolved: Option<Unresolved>,
    /// What the user should know, each once.
    pub notes: Vec<Note>,
    /// The clauses that these probes cannot check in full.
    pub unchecked: Vec<Unchecked>,
    /// Those that cannot be checked in full once a thread has switched stacks.
    pub unchecked_by_switches: Vec<Unchecked>,
}

/// A stretch of one module.
#[derive(Clone, Debug, PartialEq)]
pub struct Code {
    /// The module's index.
    pub module: usize,
    /// In the file's own addresses.
    pub range: Range<u64>,
}

impl Code {
    /// Its addresses in the process.
    pub fn in_process(&self, modules: &[Module]) -> Range<u64> {
        let bias = modules[self.module].bias;
        self.range.start.wrapping_add(bias)..self.range.end.wrapping_add(bias)
    }
}

/// A function of the program that the contracts name.
#[derive(Debug)]
pub struct Callee {
    /// Which function it is.
    pub definition: Definition,
    /// Its own code first, then cold parts and whatever it tail-calls.
    pub code: Vec<Code>,
    /// How many of `code` are its own.
    pub own_parts: usize,
    /// It may return to places that have no probe yet, which are learnt as it runs.
    pub is_open_ended: bool,
    /// While its backstops are in, it cannot return unseen.
    pub sees_all_returns: bool,
    has_backstop: bool,
    /// Its calls are no events, but say which task the thread is running.
    pub runs_tasks: bool,
    /// Whether only `within` lines name it.
    pub is_scope: bool,
    /// The argument whose life a call ends.
    pub drops: Option<usize>,
    /// Its return may order the thread, so it matters even if the call began unseen.
    pub may_wait: bool,
    /// The copies of it that no probe sees.
    pub inlined: Vec<Inlined>,
    /// Its direct calls, which can have probes of their own if it is too hot to watch whole.
    calls: Vec<Branch>,
    arguments: Reads,
    result: Reads,
    is_unwinding_possible: bool,
}

/// One probe to be placed.
#[derive(Clone, Debug)]
pub struct Probe {
    /// The index of the module that it goes in.
    pub module: usize,
    /// The instruction, by the file's own address.
    pub address: u64,
    /// A uretprobe, which fires when the function that starts here returns.
    pub on_return: bool,
    /// How the kernel runs that instruction, which decides the cost.
    pub step: Step,
    /// Its probe spec: what it reads.
    pub site: ProbeSpec,
    /// What its firing means.
    pub role: Role,
    /// The backstop that it is part of, if any.
    pub backstop: Option<Backstop>,
    /// If it is part of a backstop, that stays out until the function's first call.
    pub is_deferred: bool,
    /// It sees only the calls of one cold caller, and is in while the function's own probes are out.
    pub is_at_cold_site: bool,
}

/// The single-stepped probes inside a callee, given by its index, that see the calls which the cheap
/// probes at its known callers miss. They are taken out while it is hot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Backstop {
    /// The probe on its entry.
    Entry(usize),
    /// The probes on its return instructions.
    Returns(usize),
}

impl Backstop {
    /// The function that it is in, as an index into [`Plan::callees`].
    pub fn callee(self) -> usize {
        let (Self::Entry(callee) | Self::Returns(callee)) = self;
        callee
    }
}

impl Probe {
    fn at(module: usize, landing: &Landing, spec: ProbeSpec, role: Role) -> Self {
        let &Landing { address, step, .. } = landing;
        Self {
            module,
            address,
            on_return: false,
            step,
            site: spec,
            role,
            backstop: None,
            is_deferred: false,
            is_at_cold_site: false,
        }
    }
}

/// What it means that a probe has fired.
#[derive(Clone, Debug, PartialEq)]
pub enum Role {
    /// A watched call begins.
    Entry {
        /// An index into [`Plan::callees`].
        callee: usize,
        /// Where each argument is in the record.
        arguments: Vec<Reading>,
    },
    /// A watched call ends.
    Exit {
        /// An index into [`Plan::callees`].
        callee: usize,
        /// Where the result is in the record.
        result: Reading,
        /// For a probe at a return site, the return address that leads to it.
        returns_to: Option<u64>,
    },
    /// A jump, at this address, to the callee's entry.
    TailCall {
        /// An index into [`Plan::callees`].
        callee: usize,
        /// The jump, by the file's own address.
        address: u64,
    },
    /// A call begins that runs a task. `serial` tells apart the tasks that have had one address.
    TaskStart {
        /// An index into [`Plan::callees`].
        callee: usize,
        /// Where the task's address is in the record.
        task: Reading,
        /// Where its serial number is, if the runtime has one.
        serial: Option<Reading>,
    },
    /// A call that ran a task ends.
    TaskStop {
        /// An index into [`Plan::callees`].
        callee: usize,
        /// For a probe at a return site, the return address that leads to it.
        returns_to: Option<u64>,
    },
    /// The thread moves to another stack, as fibers do.
    StackSwitch,
    /// A synchronisation function begins.
    Primitive(Primitive),
    /// The result of a primitive that may fail.
    Outcome {
        /// For a probe at a return site, the return address that leads to it.
        returns_to: Option<u64>,
    },
    /// The loader has mapped or unmapped a library.
    Loader,
    /// The program's first instruction: the loader is done.
    Start,
}

impl Role {
    /// The watched function that it is about, as an index into [`Plan::callees`].
    pub fn callee(&self) -> Option<usize> {
        match *self {
            Self::Entry { callee, .. }
            | Self::Exit { callee, .. }
            | Self::TailCall { callee, .. }
            | Self::TaskStart { callee, .. }
            | Self::TaskStop { callee, .. } => Some(callee),
            _ => None,
        }
    }
}

impl Plan {
    fn for_every_clause(
        contracts: &Contracts,
        modules: &[Module],
        conditions: &Conditions,
    ) -> Result<Self, PlanError> {
        if let Some(reason) = runtime::refusal(modules) {
            return Err(PlanError::Refused(reason));
        }
        let Resolution { mut definitions, unresolved, notes } =
            resolve(contracts, modules, conditions.has_generated_code)?;
        if definitions.len() > MAX_CALLEES {
            let count = definitions.len();
            return Err(PlanError::Refused(format!(
                "the contracts name {count} functions, over the limit of {MAX_CALLEES}"
            )));
        }
        let mut plan = Self { unresolved, notes, ..Self::default() };
        if definitions.is_empty() {
            return Ok(plan);
        }
        let primitives = plan.choose_primitives(contracts, modules, conditions);
        definitions.retain(|found| plan.predicts || !contracts.only_synchronise(&found.functions));
        let fallible = primitives
            .iter()
            .filter(|found| found.primitive.may_fail())
            .map(|found| CodeAddress { module: found.module, address: found.address });
        let wanted: Vec<_> = definitions.iter().map(Definition::start).chain(fallible).collect();
        let exiting = Exiting::new(modules, &wanted, conditions);
        for definition in definitions {
            match tasks::task_argument(contracts, &definition) {
                Some(task) => plan.add_task_callee(contracts, modules, definition, task, &exiting),
                None => plan.add_callee(contracts, modules, definition, &exiting),
            }?;
        }
        plan.add_runtimes(contracts, modules, &exiting);
        for found in &primitives {
            primitives::add_probes(found, modules, &exiting, &mut plan)?;
        }
        memory::add(&mut plan, contracts, modules)?;
        noise::mark_last_calls(&mut plan, contracts);
        plan.note_inlining(contracts, modules)?;
        let mut seen = HashSet::new();
        plan.notes.retain(|note| seen.insert(note.clone()));
        Ok(plan)
    }

    fn choose_primitives(
        &mut self,
        contracts: &Contracts,
        modules: &[Module],
        conditions: &Conditions,
    ) -> Vec<primitives::Found> {
        if conditions.evidence == Some(Evidence::Observed) {
            return Vec::new();
        }
        let mut found = primitives::find(modules, conditions.has_slow_removal());
        let survey = opaque::Survey::of(contracts, modules, conditions);
        match (survey.reason, conditions.evidence) {
            (Some(_), None) if !survey.is_everywhere => {
                self.notes.push(Note::Info(format!(
                    "locks are invisible in {}, so predictions are withheld between threads that run \
                     that code; `--evidence predicted` overrides this",
                    survey.opaque.names
                )));
                found.extend(survey.probes);
                self.opaque = survey.opaque;
            }
            (Some(reason), None) => {
                self.notes.push(Note::Info(format!(
                    "{reason}, so only observed violations are reported; `--evidence predicted` overrides this"
                )));
                return Vec::new();
            }
            (Some(reason), Some(_)) => {
                self.notes.push(Note::Warning(format!("{reason}, so predictions may be wrong")))
            }
            (None, _) => {}
        }
        self.predicts = true;
        self.has_inline_locking = modules.iter().any(|own| libcxx::may_lock_inline(&own.binary));
        found
    }

    fn note_inlining(
        &mut self,
        contracts: &Contracts,
        modules: &[Module],
    ) -> Result<(), BinaryError> {
        let holders: HashSet<usize> =
            self.callees.iter().map(|callee| callee.definition.module).collect();
        // Where the C library inlines its own functions, no call of the program's is missed.
        for module in holders
            .into_iter()
            .filter(|&module| module == 0 || !runtime::is_c_library(&modules[module].binary))
        {
            let copies = resolve::inlined_copies(contracts, &modules[module].binary)?;
            self.note_inlined_scopes(contracts, &copies);
            for callee in
                self.callees.iter_mut().filter(|callee| callee.definition.module == module)
            {
                callee.inlined = copies
                    .iter()
                    .filter(|copy| copy.function == callee.definition.name)
                    .cloned()
                    .collect();
                if let [first, ..] = &callee.inlined[..] {
                    self.notes.push(Note::Warning(format!(
                        "`{}` was also inlined in {} place(s), such as {}; those calls are unseen",
                        first.function,
                        callee.inlined.len(),
                        first.location
                    )));
                }
            }
        }
        Ok(())
    }
}
