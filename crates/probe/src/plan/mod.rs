//! Decides which probes a process needs and where they go. It places none.

mod callee;
mod callers;
mod exits;
mod libcxx;
mod loader;
mod locate;
mod memory;
mod noise;
mod opaque;
mod primitives;
mod reads;
mod resolve;
mod tasks;
mod walk;

use std::{collections::HashSet, ops::Range};

use contract_common::Site;
use contractmon_core::{
    contract::{Contracts, demangle},
    source::Evidence,
    trace::Unchecked,
};

pub use contractmon_core::source::{Note, PlanError, Unresolved};
pub use loader::loader_probes;
pub use memory::{GuardReading, Memory};
pub use opaque::{Opaque, PredictedClause};
pub use primitives::{Layered, Primitive};
pub use reads::Reading;
pub use resolve::{Definition, Resolution, resolve};

use self::{exits::Exiting, reads::Reads};
use contractmon_elf::{BinaryError, Module, code::Step, dwarf::Inlined, runtime, slide::Landing};

/// A glob that matches more than this is a mistake.
const MAX_CALLEES: usize = 2048;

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

#[derive(Default)]
pub struct Plan {
    pub probes: Vec<Probe>,
    pub callees: Vec<Callee>,
    /// Whether there are lock probes.
    pub predicts: bool,
    /// The code of the probed primitives. What they call is their own business.
    pub primitive_code: Vec<Code>,
    pub opaque: Opaque,
    /// Some layered locks may be taken by inline code.
    pub has_inline_locking: bool,
    pub memory: Memory,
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
    pub module: usize,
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
    /// The argument whose life a call ends.
    pub drops: Option<usize>,
    /// Its return may order the thread, so it matters even if the call began unseen.
    pub may_wait: bool,
    pub inlined: Vec<Inlined>,
    result: Reads,
    is_unwinding_possible: bool,
}

#[derive(Clone, Debug)]
pub struct Probe {
    pub module: usize,
    pub address: u64,
    /// A uretprobe, which fires when the function that starts here returns.
    pub on_return: bool,
    pub step: Step,
    pub site: Site,
    pub role: Role,
    pub backstop: Option<Backstop>,
}

/// The single-stepped probes inside a callee, given by its index, that see the calls which the cheap
/// probes at its known callers miss. They are taken out while it is hot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Backstop {
    Entry(usize),
    Returns(usize),
}

impl Probe {
    fn at(module: usize, landing: &Landing, site: Site, role: Role) -> Self {
        let &Landing { address, step, .. } = landing;
        Self { module, address, on_return: false, step, site, role, backstop: None }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Role {
    Entry {
        callee: usize,
        arguments: Vec<Reading>,
    },
    Exit {
        callee: usize,
        result: Reading,
        returns_to: Option<u64>,
    },
    /// A jump, at this address, to the callee's entry.
    TailCall {
        callee: usize,
        address: u64,
    },
    /// A call begins that runs a task. `serial` tells apart the tasks that have had one address.
    TaskStart {
        callee: usize,
        task: Reading,
        serial: Option<Reading>,
    },
    TaskStop {
        callee: usize,
        returns_to: Option<u64>,
    },
    /// The thread moves to another stack, as fibers do.
    StackSwitch,
    Primitive(Primitive),
    /// The result of a primitive that may fail.
    Outcome {
        returns_to: Option<u64>,
    },
    /// The loader has mapped or unmapped a library.
    Loader,
    /// The program's first instruction: the loader is done.
    Start,
}

impl Plan {
    /// `modules` starts with the program.
    pub fn new(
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
            .map(|found| (found.module, found.address));
        let wanted: Vec<_> =
            definitions.iter().map(|found| (found.module, found.address)).chain(fallible).collect();
        let exiting = Exiting::new(modules, &wanted, conditions);
        for definition in definitions {
            match tasks::task_argument(contracts, &definition) {
                Some(task) => {
                    plan.add_task_callee(contracts, modules, (definition, task), &exiting)
                }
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
        let mut found = primitives::find(modules, conditions.is_sparing);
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
        // A library's inlining of its own functions is its own business.
        for module in holders
            .into_iter()
            .filter(|&module| module == 0 || !runtime::is_c_library(&modules[module].binary))
        {
            let copies = resolve::inlined_copies(contracts, &modules[module].binary)?;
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

/// A symbol without the suffixes that compilers give their copies of a function.
fn base_symbol(symbol: &str) -> &str {
    const SUFFIXES: &[&str] = &[
        ".constprop",
        ".isra",
        ".part",
        ".cold",
        ".lto_priv",
        ".llvm",
        ".localalias",
        ".specialized",
        ".__uniq",
    ];
    SUFFIXES
        .iter()
        .filter_map(|suffix| symbol.find(suffix))
        .min()
        .map_or(symbol, |end| &symbol[..end])
}

pub fn name_of(symbol: &str) -> String {
    demangle(base_symbol(symbol))
}
