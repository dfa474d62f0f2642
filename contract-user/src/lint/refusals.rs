//! What a live run refuses whatever the program is: contracts that ask more of a probe than it can read.
//!
//! The planner has the last word, but it needs a program. So each count here is the least that the
//! planner could come to.

use contract_common::{MAX_LOADS, MAX_TEXTS, MAX_VALUES};
use contractmon_core::contract::{
    Base, CallPattern, Clause, ContractError, Contracts, Field, FunctionId, Invariant, Leaf,
    LockAddress, LockKey, MAX_FIELDS, Parts, Rule, Term, Type,
};

/// The errors that a watch would end with. `watches_locks` is false under `--evidence observed`,
/// which leaves out the clauses that read memory.
pub(crate) fn refusals(contracts: &Contracts, watches_locks: bool) -> Vec<ContractError> {
    // No probe reads a Java method's arguments.
    let contracts = &contracts.native_only();
    let watched = contracts.without_switched_off();
    let contracts = watched.as_ref().unwrap_or(contracts);
    // A pack's clause that cannot be probed is skipped.
    let own = || contracts.clauses.iter().filter(|clause| !clause.place.source.is_pack);
    let mut functions: Vec<_> = own().flat_map(Clause::calls).map(|call| call.function).collect();
    functions.sort_unstable();
    functions.dedup();
    functions.retain(|&function| watches_locks || !contracts.only_synchronise(&[function]));
    let mut errors: Vec<_> =
        functions.iter().filter_map(|&id| too_many_values(contracts, id)).collect();
    if watches_locks {
        errors.extend(own().filter_map(|clause| unreadable_lock(contracts, clause)));
        errors.extend(too_many_words(contracts, own()));
    }
    errors
}

/// What the probe on one function must read, for all the clauses and all the names that cover it.
struct Demand<'a> {
    types: &'a [Type],
    parts: Option<&'a Parts>,
    /// The type of each argument that some call compares.
    compared: Vec<Leaf>,
}

impl<'a> Demand<'a> {
    fn of(contracts: &'a Contracts, function: FunctionId) -> Self {
        let mut names = contracts.functions_matching(contracts.functions[function].name.as_str());
        if !names.contains(&function) {
            names.push(function);
        }
        let types = contracts.signature_of(&names).map_or(&[][..], |line| &line.parameters);
        let calls = contracts.calls().filter(|call| names.contains(&call.function));
        let terms = calls.flat_map(|call| call.arguments.iter().enumerate());
        let mut positions: Vec<_> =
            terms.filter(|(_, term)| **term != Term::Any).map(|(at, _)| at).collect();
        positions.sort_unstable();
        positions.dedup();
        let leaf = |position: usize| types.get(position).map_or(Leaf::Unknown, |own| own.leaf);
        Self {
            types,
            parts: contracts.parts_of(&names),
            compared: positions.into_iter().map(leaf).collect(),
        }
    }

    fn values(&self) -> usize {
        self.compared.iter().map(|&leaf| width(leaf)).sum()
    }

    /// How many pointers are followed to the argument that is `variable`.
    fn loads(&self, call: &CallPattern, variable: usize) -> usize {
        let own = call.position_of(variable).and_then(|position| self.types.get(position));
        own.map_or(0, |own| own.loads.len())
    }
}

/// How many of a probe's values it takes.
fn width(leaf: Leaf) -> usize {
    match leaf {
        Leaf::Float => 0,
        Leaf::Slice | Leaf::StdString => 2,
        _ => 1,
    }
}

fn too_many_values(contracts: &Contracts, function: FunctionId) -> Option<ContractError> {
    let demand = Demand::of(contracts, function);
    let (values, texts) =
        (demand.values(), demand.compared.iter().filter(|leaf| leaf.is_text()).count());
    let function = &contracts.functions[function];
    (values > MAX_VALUES || texts > MAX_TEXTS).then(|| {
        let message = format!(
            "a probe on `{}` is limited to {MAX_VALUES} values, of which {MAX_TEXTS} strings, and the clauses compare {values}, of which {texts} strings",
            function.name.as_str()
        );
        function.place.error(message, "use `_` for some arguments; `slice` and `std::string` count as two values")
    })
}

/// A lock or a field that cannot be reached from the arguments of one of the clause's calls.
fn unreadable_lock(contracts: &Contracts, clause: &Clause) -> Option<ContractError> {
    let (lock, names_fields): (&LockAddress, _) = match &clause.rule {
        Rule::Guarded { lock, .. } => (lock, !lock.fields.is_empty()),
        Rule::Invariant { invariant, .. } => {
            let is_named = |(field, _): &(Field, _)| matches!(field, Field::Member(_));
            (
                &invariant.lock,
                !invariant.lock.fields.is_empty() || invariant.fields.iter().any(is_named),
            )
        }
        _ => return None,
    };
    let problem = |call: &CallPattern| {
        let (demand, name) = (
            Demand::of(contracts, call.function),
            contracts.functions[call.function].name.as_str(),
        );
        let (loads, is_part) = match lock.base {
            Base::Variable(variable) => {
                let part = demand.parts.and_then(|parts| parts.at(call.position_of(variable)));
                (demand.loads(call, variable), part.is_some())
            }
            _ => (0, false),
        };
        if names_fields && (loads > 0 || is_part) {
            let message =
                format!("the `fn` line of `{name}` reads this value in a way that hides its type");
            let hint = "give offsets instead: `C + 16` for a lock, `i32(C + 8)` for a field";
            return Some(lock.place.error(message, hint));
        }
        (lock.is_indirect && (loads == MAX_LOADS || demand.values() == MAX_VALUES)).then(|| {
            let message = format!("the pointer to this lock cannot be read when `{name}` starts");
            let hint = format!("it takes one more of a probe's {MAX_VALUES} values and {MAX_LOADS} pointers; compare less, or name the lock that it points to");
            lock.place.error(message, hint)
        })
    };
    let problems: Vec<_> = clause.rule.lists()[0].iter().map(problem).collect();
    // For an invariant, one function that knows the object's type is enough.
    let is_saved =
        matches!(clause.rule, Rule::Invariant { .. }) && problems.iter().any(Option::is_none);
    problems.into_iter().flatten().next().filter(|_| !is_saved)
}

/// Every release of a lock reads the words of all invariants, beside its own arguments.
fn too_many_words<'a>(
    contracts: &Contracts,
    clauses: impl Iterator<Item = &'a Clause>,
) -> Option<ContractError> {
    let (mut total, mut first) = (0, None);
    for clause in clauses {
        let Rule::Invariant { invariant, .. } = &clause.rule else { continue };
        total += words(invariant);
        first.get_or_insert(clause);
        if total > MAX_FIELDS {
            let message =
                format!("all invariants together are limited to {MAX_FIELDS} words of 8 bytes");
            return Some(clause.place.error(message, "watch fewer at a time"));
        }
    }
    let first = first?;
    contracts.clauses.iter().find_map(|clause| {
        let Rule::Lock { releases, lock: LockKey::Variable(lock), .. } = &clause.rule else {
            return None;
        };
        let release = releases.iter().find(|call| {
            let demand = Demand::of(contracts, call.function);
            // The other arguments of its `fn` line are read too, for the report.
            let declared: usize = demand.types.iter().map(|own| width(own.leaf)).sum();
            declared.max(demand.values()) + total > MAX_VALUES
                || demand.loads(call, *lock) == MAX_LOADS
        })?;
        let name = contracts.functions[release.function].name.as_str();
        let message =
            format!("`{name}` releases a lock, and has too many arguments to read fields too");
        Some(first.place.error(message, "leave some out of its `fn` line"))
    })
}

/// The fewest words that hold its fields. A field by name may share a word with any other.
fn words(invariant: &Invariant) -> usize {
    let placed = invariant.fields.iter().filter_map(|(field, _)| match *field {
        Field::At { offset, leaf } => Some((i64::from(offset), i64::from(leaf.bytes()))),
        Field::Member(_) => None,
    });
    let mut placed: Vec<_> = placed.collect();
    placed.sort_by_key(|&(offset, _)| offset);
    let mut starts: Vec<i64> = Vec::new();
    for (offset, bytes) in placed {
        if starts.last().is_none_or(|start| offset + bytes - start > 8) {
            starts.push(offset);
        }
    }
    starts.len().max(1)
}
