//! What the contracts' names mean in one program.

use std::collections::{BTreeMap, BTreeSet};

use contractmon_core::{
    contract::{Clause, Contracts, Place, short_name},
    trace::Location,
};
use contractmon_elf::{Module, code::Step, constants};
use contractmon_probe::plan::{Conditions, Note, Plan, PlanError, Role, name_of};
use serde::Serialize;

use super::{Report, Warning};

/// A function that a name resolves to.
#[derive(Debug, Serialize)]
pub(super) struct Resolved {
    pub(super) name: String,
    pub(super) named_by: Vec<String>,
    pub(super) file: String,
    pub(super) location: Location,
    /// What its probes cost: `cheap` or `dear`.
    pub(super) entry: &'static str,
    pub(super) exit: &'static str,
    pub(super) inlined_at: Vec<Location>,
    /// What each field that its `fn` line names is.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) fields: Vec<String>,
}

/// The public functions of a class or prefix that no clause names.
#[derive(Debug, Serialize)]
pub(super) struct Unmentioned {
    pub(super) family: String,
    pub(super) functions: BTreeSet<String>,
}

impl Report {
    /// Adds what each name resolves to in `modules`, which are a program and then its libraries,
    /// and warns of names and clauses that do not fit them.
    pub fn add_program(
        &mut self,
        contracts: &Contracts,
        modules: &[Module],
    ) -> Result<(), PlanError> {
        self.add_constants(contracts, modules);
        self.note_left_out(contracts, Clause::is_java, "Java");
        let contracts = &contracts.native_only();
        let unresolved = |error| Warning::of_error("unresolved", contracts, error);
        let plan = match Plan::new(contracts, modules, &Conditions::default()) {
            Err(PlanError::Contract(error)) => {
                // The planner stops at its first refusal, which may be one that needs no program.
                let start = |place: &Place| (place.source.identity.clone(), place.span.start);
                let mut refused = self.warnings.iter().filter(|own| own.lint == "refused");
                if !refused
                    .any(|own| own.place.as_ref().map(start) == error.place.as_ref().map(start))
                {
                    self.warnings.push(unresolved(error));
                }
                return Ok(());
            }
            other => other?,
        };
        let errors = plan.unresolved.iter().flat_map(|names| names.errors.clone());
        self.warnings.extend(errors.map(unresolved));
        self.warnings.extend(unusable_clauses(contracts, &plan));
        self.warnings.extend(super::exceptions::unused(contracts, modules));
        for note in &plan.notes {
            match note {
                Note::Info(text) => self.notes.push(text.clone()),
                Note::Warning(text) => self.warnings.push(Warning::general("unseen", text.clone())),
            }
        }
        self.functions = (0..plan.callees.len())
            .map(|callee| resolved(contracts, modules, &plan, callee))
            .collect();
        self.unmentioned = unmentioned(contracts, modules, &plan);
        Ok(())
    }

    /// Says again what is wrong with the text, now that the program's constants are known.
    fn add_constants(&mut self, contracts: &Contracts, modules: &[Module]) {
        let binaries: Vec<_> = modules.iter().map(|module| &*module.binary).collect();
        let found = constants::find(contracts, &binaries, |_| true);
        if !found.is_empty() {
            let outdated = Self::of_text(contracts, &[]);
            let is_same = |one: &Warning, other: &Warning| {
                (one.lint, &one.message) == (other.lint, &other.message)
            };
            self.warnings.retain(|own| !outdated.iter().any(|old| is_same(own, old)));
            self.warnings.splice(..0, Self::of_text(contracts, &found));
        }
    }
}

/// Warns of each of the user's own clauses that cannot match without the missing functions.
fn unusable_clauses(contracts: &Contracts, plan: &Plan) -> Vec<Warning> {
    let missing = plan
        .unresolved
        .iter()
        .flat_map(|names| &names.errors)
        .filter_map(|error| error.place.as_ref());
    let missing: Vec<_> = missing.map(|place| (&place.source.identity, &place.span)).collect();
    let is_present = |function: usize| {
        let place = &contracts.functions[function].place;
        !missing.contains(&(&place.source.identity, &place.span))
    };
    let unusable = contracts
        .clauses
        .iter()
        .filter(|clause| contracts.switched_off_by(clause).is_none())
        .filter(|clause| !clause.place.source.is_pack && !clause.applies(is_present));
    let message = "this cannot match, since the program lacks a function that it needs";
    unusable.map(|clause| Warning::new("cannot-match", clause, message.to_owned(), "")).collect()
}

/// Describes the plan's callee at `index`.
fn resolved(contracts: &Contracts, modules: &[Module], plan: &Plan, index: usize) -> Resolved {
    let cost = |is_exit: bool| {
        let mut own = plan.probes.iter().filter(|probe| match probe.role {
            Role::Entry { callee, .. } => callee == index && !is_exit,
            Role::Exit { callee, .. } => callee == index && is_exit,
            _ => false,
        });
        // A uretprobe replaces a return address, not an instruction, so it is never single-stepped.
        if own.any(|probe| probe.step == Step::SingleStepped && !probe.on_return) {
            "dear"
        } else {
            "cheap"
        }
    };
    let callee = &plan.callees[index];
    let binary = &modules[callee.definition.module].binary;
    // A glob is listed once for each way that `except` narrows it.
    let mut seen = BTreeSet::new();
    let names = callee.definition.functions.iter().map(|&id| contracts.functions[id].name.as_str());
    let names = names.filter(|name| seen.insert(*name));
    Resolved {
        name: callee.definition.name.clone(),
        named_by: names.map(str::to_owned).collect(),
        file: binary.path.clone(),
        location: binary.locate(callee.definition.address),
        entry: cost(false),
        exit: cost(true),
        fields: plan.memory.fields.of(&callee.definition),
        inlined_at: callee.inlined.iter().map(|copy| copy.location.clone()).collect(),
    }
}

/// The prefix that a function's relatives have. For a method it is the class. For a C function it is
/// the longest run of whole words that it shares with another named function, or else all its words
/// but the last.
fn family<'a>(name: &'a str, named: &BTreeSet<String>) -> Option<&'a str> {
    if let Some(end) = name.rfind("::") {
        return Some(&name[..end + 2]);
    }
    let prefixes = name.rmatch_indices('_').map(|(end, _)| &name[..=end]);
    // A prefix such as `g_` or `__` is a whole library's.
    let mut prefixes = prefixes.filter(|prefix| prefix.trim_matches('_').len() > 1);
    let is_shared =
        |prefix: &&str| named.iter().any(|other| other != name && other.starts_with(prefix));
    prefixes.clone().find(is_shared).or(prefixes.next())
}

/// Lists the relatives of the named functions that no clause names, since one may be a spoiler that
/// the user forgot.
fn unmentioned(contracts: &Contracts, modules: &[Module], plan: &Plan) -> Vec<Unmentioned> {
    let definitions = || plan.callees.iter().map(|callee| &callee.definition);
    let named: BTreeSet<_> = definitions().map(|definition| short_name(&definition.name)).collect();
    let mut families: BTreeMap<usize, BTreeSet<String>> = BTreeMap::new();
    for definition in definitions() {
        let name = short_name(&definition.name);
        families
            .entry(definition.module)
            .or_default()
            .extend(family(&name, &named).map(str::to_owned));
    }
    let mentioned: BTreeSet<_> = contracts.calls().map(|call| call.function).collect();
    let mut found: BTreeMap<&String, BTreeSet<String>> = BTreeMap::new();
    for (&module, families) in &families {
        let binary = &modules[module].binary;
        // A program exports next to nothing, so there any function with external linkage is public.
        let public = binary
            .functions()
            .filter(|symbol| symbol.is_exported || module == 0 && symbol.is_global);
        for name in public.map(|symbol| name_of(&symbol.name)) {
            let short = short_name(&name);
            let is_member = |family: &&String| {
                short.strip_prefix(*family).is_some_and(|rest| !rest.contains("::"))
            };
            if let Some(family) = families.iter().rfind(is_member)
                && !contracts.functions_matching(&name).iter().any(|id| mentioned.contains(id))
                && !contracts.functions.iter().any(|function| function.name.leaves_out(&name))
            {
                found.entry(family).or_default().insert(short);
            }
        }
    }
    found
        .into_iter()
        .map(|(family, functions)| Unmentioned { family: format!("{family}*"), functions })
        .collect()
}
