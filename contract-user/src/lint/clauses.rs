//! What is wrong with a clause on its own, and clauses that repeat another.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use contract_common::MAX_TEXT_BYTES;
use contractmon_core::{
    contract::{
        Automaton, Base, CallPattern, Clause, Constant, Contracts, Leaf, Need, Rule, Term,
        VariableSet,
    },
    value::Value,
};

use super::Warning;

/// The warnings about each clause, in the clauses' order.
pub(super) fn check(contracts: &Contracts, constants: &[Constant]) -> Vec<Warning> {
    let mut warnings = Vec::new();
    let mut meanings: HashMap<String, &Clause> = HashMap::new();
    for clause in &contracts.clauses {
        let variables = true_variables(clause, contracts, constants);
        warnings.extend(lone_variables(clause, variables));
        warnings.extend(unrelated_spoiler(clause, variables));
        // Java's strings need no `fn` line, and no probe reads them.
        let unreadable = unreadable_text(clause, contracts).filter(|_| !clause.is_java());
        let mismatch = unreadable.or_else(|| use_after_drop(clause, contracts));
        warnings.extend(mismatch.map(|Mismatch { reason, hint }| {
            let message = format!("a call here cannot match: {reason}");
            Warning::new("cannot-match", clause, message, hint)
        }));
        let Some(meaning) = meaning(clause) else { continue };
        let first = *meanings.entry(meaning).or_insert(clause);
        if !std::ptr::eq(first, clause) {
            let message = format!("this says the same as `{}` at {}", first.name, first.place);
            warnings.push(Warning::new("duplicate", clause, message, "remove one of them"));
        }
    }
    warnings
}

/// A key that is equal for clauses that differ only in names, or in the order of a list. A call
/// holds its `where` and `except`. `sync` clauses have none, since `order` compares them edge by edge.
fn meaning(clause: &Clause) -> Option<String> {
    let rule = &clause.rule;
    let detail = match rule {
        Rule::Sync { .. } => return None,
        Rule::Contract { .. } => {
            let scopes: BTreeSet<_> = clause.within.iter().map(|scope| scope.function).collect();
            return Some(format!("{rule:?} {scopes:?}"));
        }
        Rule::Lock { shared, lock, .. } => format!("{shared} {lock:?}"),
        Rule::Guarded { lock, shared, .. } => {
            format!("{shared} {:?}", (&lock.base, &lock.fields, lock.offset, lock.is_indirect))
        }
        Rule::Invariant { invariant, .. } => {
            let fields: Vec<_> = invariant.fields.iter().map(|(field, _)| field).collect();
            let lock = (&invariant.lock.fields, invariant.lock.offset);
            format!("{:?}", (lock, fields, &invariant.condition))
        }
        Rule::Drop { .. } | Rule::Task { .. } | Rule::Serial { .. } => String::new(),
    };
    let lists = rule
        .lists()
        .map(|list| list.iter().map(|call| format!("{call:?}")).collect::<BTreeSet<_>>());
    Some(format!("{} {lists:?} {detail} {:?}", rule.keyword(), clause.within))
}

/// The clause's variables, without those that were meant as constants and have a warning of their own.
fn true_variables(clause: &Clause, contracts: &Contracts, constants: &[Constant]) -> VariableSet {
    let all = contracts.misreadings.variables.iter().enumerate();
    let misread = all.filter(|(index, own)| {
        Arc::ptr_eq(&own.place.source, &clause.place.source)
            && clause.place.span.contains(&own.place.span.start)
            && (own.looks_constant || constants.iter().any(|constant| constant.variable == *index))
    });
    let misread: Vec<_> = misread.map(|(_, own)| &own.name).collect();
    let kept = clause.variables.iter().enumerate().filter(|(_, name)| !misread.contains(name));
    kept.fold(0, |set, (variable, _)| set | 1 << variable)
}

/// Warns of each variable that is used once, and so ties no two values together.
fn lone_variables(clause: &Clause, variables: VariableSet) -> impl Iterator<Item = Warning> {
    let tested = clause.filter.as_ref().map_or(0, |filter| filter.variables());
    let has_other_use = move |variable: usize| match &clause.rule {
        _ if tested >> variable & 1 != 0 => true,
        Rule::Drop { .. } | Rule::Task { .. } => true,
        Rule::Serial { key, .. } => key >> variable & 1 != 0,
        Rule::Guarded { lock, .. } => lock.base == Base::Variable(variable),
        Rule::Invariant { invariant, .. } => invariant.object == variable,
        _ => false,
    };
    let uses = |variable| {
        let terms = clause.calls().into_iter().flat_map(CallPattern::terms);
        terms.filter(|term| **term == Term::Variable(variable)).count()
    };
    let lone = clause.variables.iter().enumerate().filter(move |&(variable, name)| {
        variables >> variable & 1 != 0
            && name.starts_with(char::is_uppercase)
            && uses(variable) == 1
            && !has_other_use(variable)
    });
    lone.map(|(_, name)| {
        let others = clause.variables.iter().filter(|other| *other != name);
        let hint = contractmon_core::text::suggestion(name, others)
            .unwrap_or_else(|| "it matches any value; write `_` if that is meant".to_owned());
        Warning::new("used-once", clause, format!("the variable `{name}` is used once"), hint)
    })
}

/// Warns if a call on any object would spoil the target. A clause that is about the whole process is
/// left alone: it has no variables, or only those that carry a result onward or that `where` tests.
fn unrelated_spoiler(clause: &Clause, variables: VariableSet) -> Option<Warning> {
    let Rule::Contract { target, spoiler } = &clause.rule else { return None };
    let (left, right) = (target.variables() & variables, spoiler.variables() & variables);
    let filter = clause.filter.as_deref();
    let is_tied = left & right != 0 || filter.is_some_and(|own| own.ties_between(left, right) != 0);
    let results = target.calls.iter().fold(0, |set, call| match call.result {
        Term::Variable(variable) => set | 1 << variable,
        _ => set,
    });
    let takes_object = spoiler.calls.iter().any(|call| call.arguments.first() == Some(&Term::Any));
    let has_object = left & !results != 0 || right != 0 || left != 0 && takes_object;
    (has_object && !is_tied && !clause.place.source.is_pack).then(|| {
        let message = "the spoiler shares no variable with its target".to_owned();
        let hint = "a call on any object will count; give both sides the object's variable";
        Warning::new("unrelated-spoiler", clause, message, hint)
    })
}

/// Why a call can never match, and what to do about it.
struct Mismatch {
    reason: String,
    hint: &'static str,
}

/// An argument or result in a clause, and whether a probe would read it as a string.
struct TypedTerm<'a> {
    function: &'a str,
    term: &'a Term,
    is_text: bool,
    /// The clause's `where` takes it for a string.
    is_matched: bool,
}

/// Finds a value that must equal a string and cannot: the string is too long to be read, or no `fn`
/// line says that the value is a string.
fn unreadable_text(clause: &Clause, contracts: &Contracts) -> Option<Mismatch> {
    let typed_terms = clause.calls().into_iter().flat_map(|call| {
        let function = &contracts.functions[call.function];
        let leaf = move |position: usize| match &function.signature {
            Some(line) if position < call.arguments.len() => line.parameters[position].leaf,
            Some(line) => line.result.leaf,
            None => Leaf::Unknown,
        };
        // Only the program knows the type of a field by name.
        let terms = call.terms().enumerate().filter(move |&(position, _)| {
            function.parts.field_at((position < call.arguments.len()).then_some(position)).is_none()
        });
        terms.map(move |(position, term)| TypedTerm {
            function: function.name.as_str(),
            term,
            is_text: leaf(position).is_text(),
            is_matched: call.needs_of(term).any(|need| need == Need::Text),
        })
    });
    let typed_terms: Vec<_> = typed_terms.collect();
    typed_terms.iter().find_map(|&TypedTerm { function, term, is_text, is_matched }| {
        let wants_text = match term {
            Term::Literal(Value::Text(text)) if text.len() > MAX_TEXT_BYTES => {
                let reason = format!("strings of over {MAX_TEXT_BYTES} bytes are not read");
                return Some(Mismatch { reason, hint: "use `_` for this value" });
            }
            Term::Literal(literal) => matches!(literal, Value::Text(_)),
            Term::Variable(_) => {
                is_matched || typed_terms.iter().any(|other| other.term == term && other.is_text)
            }
            Term::Any => false,
        };
        (wants_text && !is_text).then(|| {
            let reason =
                format!("a value of `{function}` is read as a number, but must equal a string");
            Mismatch { reason, hint: "give it the type `str` in a `fn` line" }
        })
    })
}

/// Finds a pattern that goes on after a call that a `drop` clause names. The object's life ends at
/// that call, so no later call can be on the same object.
fn use_after_drop(clause: &Clause, contracts: &Contracts) -> Option<Mismatch> {
    let Rule::Contract { target, spoiler } = &clause.rule else { return None };
    let drops = contracts.clauses.iter().filter(|clause| matches!(clause.rule, Rule::Drop { .. }));
    // Under a `where`, only some calls end a life.
    let drops: Vec<_> =
        drops.flat_map(Clause::calls).filter(|drop| drop.filter.is_none()).collect();
    let droppable = contracts.droppable(clause);
    let drops_a_variable = |call: &CallPattern| {
        drops.iter().filter(|drop| drop.function == call.function).any(|drop| {
            drop.arguments.iter().enumerate().all(|(position, term)| match term {
                Term::Any => true,
                Term::Variable(_) => {
                    matches!(call.arguments.get(position), Some(Term::Variable(own)) if droppable >> own & 1 != 0)
                }
                literal => call.arguments.get(position) == Some(literal),
            })
        })
    };
    let in_side = |side: &Automaton| {
        let mut continued =
            side.calls.iter().zip(&side.follow).filter(|(_, next)| !next.is_empty());
        continued.find(|(call, _)| drops_a_variable(call)).map(|(call, _)| call.function)
    };
    let function = contracts.functions[in_side(target).or_else(|| in_side(spoiler))?].name.as_str();
    let reason = format!("it follows `{function}`, which ends the object's life");
    Some(Mismatch { reason, hint: "end the pattern at that call, or remove the `drop`" })
}
