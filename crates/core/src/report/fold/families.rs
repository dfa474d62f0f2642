//! Which clauses are about the same state, as far as the calls that they name show.

use crate::contract::{CallPattern, Clause, Contracts, Rule, Term};

/// For each clause, the index of the one that its family is named after.
///
/// A clause joins a family only if it is related to every member, so that one broad clause does not
/// tie two unrelated ones together. Clauses are taken by name, since the order of files may change.
pub(super) fn of(contracts: &Contracts) -> Vec<usize> {
    let clauses = &contracts.clauses;
    let mut by_name: Vec<usize> = (0..clauses.len()).collect();
    by_name.sort_by_key(|&index| &clauses[index].name);
    let mut families: Vec<Vec<usize>> = Vec::new();
    let mut heads = vec![0; clauses.len()];
    for index in by_name {
        let is_kin = |&other: &usize| are_related(contracts, &clauses[index], &clauses[other]);
        heads[index] = match families.iter_mut().find(|members| members.iter().all(is_kin)) {
            Some(members) => {
                members.push(index);
                members[0]
            }
            None => {
                families.push(vec![index]);
                index
            }
        };
    }
    heads
}

/// The calls by which a clause knows its state.
struct State<'a> {
    /// Those that change it.
    changers: &'a [CallPattern],
    /// Those that the clause protects.
    users: [&'a [CallPattern]; 2],
}

fn state(rule: &Rule) -> Option<State<'_>> {
    let [left, right] = rule.lists();
    match rule {
        Rule::Contract { .. } => Some(State { changers: right, users: [left, &[]] }),
        Rule::Serial { .. } | Rule::Guarded { .. } => {
            Some(State { changers: left, users: [left, right] })
        }
        _ => None,
    }
}

/// Whatever changes the state of one changes that of the other, and they protect a call in common.
fn are_related(contracts: &Contracts, one: &Clause, other: &Clause) -> bool {
    if let (Rule::Guarded { lock, .. }, Rule::Guarded { lock: other_lock, .. }) =
        (&one.rule, &other.rule)
        && lock.place.text() != other_lock.place.text()
    {
        return false;
    }
    let (Some(one), Some(other)) = (state(&one.rule), state(&other.rule)) else { return false };
    let is_among = |call: &CallPattern, calls: &[CallPattern]| {
        calls.iter().any(|another| can_be_one_call(contracts, call, another))
    };
    let all_change = |inner: &State, outer: &State| {
        inner.changers.iter().all(|call| is_among(call, outer.changers))
    };
    let is_shared = |call| other.users.iter().any(|calls| is_among(call, calls));
    (all_change(&one, &other) || all_change(&other, &one))
        && one.users.into_iter().flatten().any(is_shared)
}

/// Different literals, as in `set(1)` and `set(2)`, pick different state.
fn can_be_one_call(contracts: &Contracts, one: &CallPattern, other: &CallPattern) -> bool {
    let name = |call: &CallPattern| contracts.functions[call.function].name.as_str();
    let differ =
        |pair: (&Term, &Term)| matches!(pair, (Term::Literal(a), Term::Literal(b)) if a != b);
    name(one) == name(other) && !one.arguments.iter().zip(&other.arguments).any(differ)
}
