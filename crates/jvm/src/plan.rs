//! Works out from the contracts which calls and values the agent is to record. `Plan.java` reads it.

mod groups;

use std::{collections::BTreeMap, fmt::Write, num::NonZeroU64, sync::Arc};

use contractmon_core::{
    contract::{
        Base, CallPattern, Clause, ContractError, Contracts, Field, FunctionId, LockAddress,
        MAX_ARGUMENTS, Rule, Term, java::JavaName,
    },
    value::Value,
};

/// The position of a call's result, after those of its arguments.
pub(crate) const RESULT: usize = MAX_ARGUMENTS;

/// The JDK's classes that are rewritten for predictions, as globs. All get hooks on their monitors and
/// volatile fields, but those marked `t`, which start and join threads. Calls are hooked in those
/// marked `x`, which run tasks, and `w`, which pass calls on to a collection.
const JDK_CLASSES: &[(&str, char)] = &[
    ("java/lang/Thread", 't'),
    ("java/lang/VirtualThread", 't'),
    ("java/util/concurrent/*Executor*", 'x'),
    ("java/util/concurrent/FutureTask*", 'x'),
    ("java/util/concurrent/CompletableFuture*", 'x'),
    ("java/util/concurrent/ForkJoinTask*", 'x'),
    ("java/util/concurrent/CountedCompleter", 'x'),
    ("java/util/concurrent/SubmissionPublisher*", 'x'),
    ("java/util/concurrent/StructuredTaskScope*", 'x'),
    ("java/util/Collections$*", 'w'),
    ("java/util/AbstractCollection", 'w'),
    ("java/util/ArrayList", 'w'),
    ("java/util/Vector*", 'm'),
    ("java/util/Stack", 'm'),
    ("java/util/Hashtable*", 'm'),
    ("java/util/Timer*", 'm'),
    ("java/lang/StringBuffer", 'm'),
    ("java/io/Piped*", 'm'),
];

/// How much of a value is recorded. The numbers are those of `Name.java`.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
enum Mode {
    #[default]
    Nothing,
    /// Whether it is null.
    Presence,
    Value,
    /// Even for a string.
    Identity,
}

/// What the clauses ask of one argument, or of the result.
#[derive(Clone, Default)]
pub(crate) struct Position {
    mode: Mode,
    /// Some clause may compare it with `null`, which is 0.
    pub(crate) tests_null: bool,
    /// The clauses that pair calls by it, and so would need its `equals`.
    pub(crate) key_of: Vec<usize>,
}

/// One name of the contracts.
pub(crate) struct Name {
    pub(crate) java: JavaName,
    pub(crate) positions: [Position; RESULT + 1],
    /// The clauses that name it.
    pub(crate) clauses: Vec<usize>,
    pub(crate) groups: u32,
    /// The argument that is the task, if a `task` clause names it.
    pub(crate) task: Option<usize>,
    least_arguments: usize,
    ends_target: bool,
    releases: bool,
    /// It is only ever a bare name, which is a call on an object.
    is_bare: bool,
    /// Its `guard` and `invariant` lines.
    lines: String,
}

/// How a JVM is to be watched.
#[derive(Clone, Copy)]
pub(crate) struct Conditions {
    pub(crate) predicts: bool,
    /// A thread that finds the ring full waits for room, where it would otherwise end the window.
    pub(crate) waits_for_room: bool,
    pub(crate) has_budget: bool,
    pub(crate) noise_seed: Option<NonZeroU64>,
}

pub(crate) struct Plan {
    pub(crate) contracts: Arc<Contracts>,
    pub(crate) conditions: Conditions,
    pub(crate) names: BTreeMap<FunctionId, Name>,
    /// For each clause, the bit of the group that it is switched on and off with. 0 if it is left out.
    pub(crate) groups: Vec<u32>,
}

impl Plan {
    pub(crate) fn new(
        contracts: Arc<Contracts>,
        conditions: Conditions,
    ) -> Result<Self, ContractError> {
        let is_used = |clause: &Clause| {
            let is_about_order = clause.rule.needs_locks() || describes_order(clause);
            clause.is_java()
                && contracts.switched_off_by(clause).is_none()
                && !contracts.are_all_switched_off()
                && (conditions.predicts || !is_about_order)
        };
        let used: Vec<bool> = contracts.clauses.iter().map(is_used).collect();
        let groups = groups::of(&contracts, &used, conditions.predicts);
        let mut plan =
            Self { contracts: contracts.clone(), conditions, names: BTreeMap::new(), groups };
        for (index, clause) in
            contracts.clauses.iter().enumerate().filter(|(index, _)| used[*index])
        {
            clause.calls().into_iter().for_each(|call| plan.add_call(index, clause, call));
            plan.add_rule(index, clause)?;
        }
        Ok(plan)
    }

    pub(crate) fn all_groups(&self) -> u32 {
        self.groups.iter().fold(0, |all, own| all | own)
    }

    /// Whether the name has a part in some `sync` or `lock` clause.
    pub(crate) fn orders(&self, name: &Name) -> bool {
        name.clauses.iter().any(|&index| describes_order(&self.contracts.clauses[index]))
    }

    fn add_call(&mut self, index: usize, clause: &Clause, call: &CallPattern) {
        // An annotation is a lock only to `check`.
        let Some(java) = self.contracts.functions[call.function].java_name() else { return };
        let name = self.names.entry(call.function).or_insert_with(|| Name {
            java,
            positions: Default::default(),
            clauses: Vec::new(),
            groups: 0,
            task: None,
            least_arguments: RESULT,
            ends_target: false,
            releases: false,
            is_bare: true,
            lines: String::new(),
        });
        name.clauses.extend((!name.clauses.contains(&index)).then_some(index));
        name.is_bare &= clause.same_object().is_some_and(|this| call.has(this));
        name.groups |= self.groups[index];
        name.least_arguments = name.least_arguments.min(call.arguments.len());
        let filtered = clause.filter.as_ref().map_or(0, |filter| filter.variables());
        for (at, term) in call.arguments.iter().enumerate().chain([(RESULT, &call.result)]) {
            let position = &mut name.positions[at];
            let mode = match *term {
                Term::Any => Mode::Nothing,
                Term::Literal(Value::Int(0)) => Mode::Presence,
                Term::Literal(_) => Mode::Value,
                Term::Variable(variable) => {
                    position.tests_null |= filtered >> variable & 1 == 1;
                    if is_key(clause, variable, at) && !position.key_of.contains(&index) {
                        position.key_of.push(index);
                    }
                    match &clause.rule {
                        Rule::Invariant { invariant, .. } if invariant.object == variable => {
                            Mode::Identity
                        }
                        Rule::Lock { .. } | Rule::Task { .. } if at == 0 => Mode::Identity,
                        _ => Mode::Value,
                    }
                }
            };
            position.tests_null |= mode == Mode::Presence;
            position.mode = position.mode.max(mode);
        }
    }

    fn add_rule(&mut self, index: usize, clause: &Clause) -> Result<(), ContractError> {
        let is_own_lock =
            |own: &Clause| matches!(own.rule, Rule::Lock { .. }) && own.pack().is_none();
        let knows_any_lock = self.contracts.clauses.iter().any(is_own_lock);
        let mut edit = |call: &CallPattern, change: &dyn Fn(&mut Name)| {
            self.names.get_mut(&call.function).into_iter().for_each(change)
        };
        let line = |word: &str, call: &CallPattern, lock: &LockAddress| {
            if lock.is_indirect || lock.offset != 0 {
                return Err(lock.place.error(
                    "a Java object has no address",
                    "write `by X`, or `by X.lock` for a field",
                ));
            }
            let (position, start) = match &lock.base {
                &Base::Variable(variable) => {
                    (call.position_of(variable).unwrap_or(RESULT).cast_signed(), None)
                }
                Base::Global(name) | Base::Named(name) => (-1, Some(name.as_str())),
            };
            let path: Vec<&str> =
                start.into_iter().chain(lock.fields.iter().map(String::as_str)).collect();
            Ok(format!("{word}\t{index}\t{position}\t{knows_any_lock}\t{}", path.join(".")))
        };
        match &clause.rule {
            Rule::Contract { target, .. } => {
                for &at in target.follow.iter().flatten().filter(|&&at| target.accepts[at]) {
                    edit(&target.calls[at], &|name| name.ends_target = true);
                }
            }
            Rule::Task { calls } => {
                calls.iter().for_each(|call| edit(call, &|name| name.task = call.position_of(0)))
            }
            Rule::Lock { releases, .. } => {
                releases.iter().for_each(|call| edit(call, &|name| name.releases = true))
            }
            Rule::Guarded { calls, lock, .. } if !matches!(lock.base, Base::Named(_)) => {
                for call in calls {
                    let text = line("guard", call, lock)? + "\n";
                    edit(call, &|name| name.lines += &text);
                }
            }
            Rule::Invariant { calls, invariant } => {
                for call in calls {
                    let mut text = line("invariant", call, &invariant.lock)?;
                    for (field, place) in &invariant.fields {
                        if let Field::At { .. } = field {
                            return Err(place.error(
                                "a Java object has no offsets",
                                "name the field, as in `X.count`",
                            ));
                        }
                        text += &format!("\t{field}");
                    }
                    edit(call, &|name| name.lines += &format!("{text}\n"));
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// The letters of `Name.java`, and those of [`JDK_CLASSES`].
    fn flags(&self, name: &Name) -> String {
        let clauses = || name.clauses.iter().map(|&index| &self.contracts.clauses[index]);
        let is_sync = clauses().any(|clause| matches!(clause.rule, Rule::Sync { .. }));
        let class = &name.java.class;
        let is_task = ["Executor", "ForkJoin", "Runnable", "Callable"]
            .iter()
            .any(|word| class.contains(word));
        let flags = [
            ('o', clauses().all(describes_order)),
            (
                'i',
                clauses()
                    .all(|own| own.pack().is_some() && matches!(own.rule, Rule::Serial { .. })),
            ),
            ('n', name.ends_target && self.conditions.noise_seed.is_some()),
            (
                'r',
                name.releases
                    && self
                        .contracts
                        .clauses
                        .iter()
                        .any(|own| matches!(own.rule, Rule::Invariant { .. })),
            ),
            ('b', name.is_bare),
            ('x', is_sync && is_task),
            ('w', is_sync && class == "java.util.concurrent.*"),
        ];
        flags.iter().filter(|(_, is_set)| *is_set).map(|(letter, _)| letter).collect()
    }

    /// For an agent that is to open the ring at this path.
    pub(crate) fn text(&self, ring: &str) -> String {
        let Conditions { predicts, waits_for_room, has_budget, noise_seed } = self.conditions;
        let seed = noise_seed.map_or(0, NonZeroU64::get).cast_signed();
        let stacks_per_second = if has_budget { 16 } else { 256 };
        let mut text = format!(
            "settings\t{ring}\t{predicts}\t{waits_for_room}\t{seed}\t{stacks_per_second}\t{has_budget}\n"
        );
        // Writing to a string cannot fail.
        for (number, name) in &self.names {
            let JavaName { class, method, parameters } = &name.java;
            let parameters =
                parameters.as_ref().map_or_else(|| "*".to_owned(), |list| list.join(","));
            let modes: String =
                name.positions.iter().map(|own| char::from(b'0' + own.mode as u8)).collect();
            let (least, groups, flags) = (name.least_arguments, name.groups, self.flags(name));
            let _ = writeln!(
                text,
                "name\t{number}\t{class}\t{method}\t{parameters}\t{least}\t{groups}\t{flags}\t{modes}"
            );
            text += &name.lines;
        }
        for (glob, flag) in JDK_CLASSES.iter().filter(|_| predicts) {
            let _ = writeln!(text, "jdk\t{glob}\t{flag}");
        }
        text
    }
}

fn describes_order(clause: &Clause) -> bool {
    matches!(clause.rule, Rule::Sync { .. } | Rule::Lock { .. })
}

/// Whether the clause pairs calls by the variable at this position, and not as a receiver elsewhere.
fn is_key(clause: &Clause, variable: usize, position: usize) -> bool {
    let uses = |calls: &[CallPattern]| calls.iter().filter(|call| call.has(variable)).count();
    let [left, right] = clause.rule.lists().map(uses);
    let is_filtered =
        clause.filter.as_ref().is_some_and(|filter| filter.variables() >> variable & 1 == 1);
    let pairs = match clause.rule {
        Rule::Contract { .. } if is_filtered => left > 0 && right > 0,
        Rule::Contract { .. } => left + right > 1,
        Rule::Serial { key, .. } | Rule::Sync { key, .. } => key >> variable & 1 == 1,
        _ => false,
    };
    let is_receiver = clause.calls().iter().any(|call| call.position_of(variable) == Some(0));
    pairs && (position == 0 || !is_receiver)
}
