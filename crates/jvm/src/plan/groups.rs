//! Sorts clauses into the groups that the budget switches on and off.
//!
//! Clauses that name one class go together, since a call that one of them wants may fit the other's
//! names too, and a clause must see all of its calls or none.

use contractmon_core::contract::{Clause, Contracts, Rule};

/// The highest bit would be a sign in Java.
const MAX_GROUPS: usize = 31;

/// For each clause, the bit of its group, or 0 if it is not `used`. Predictions need all to be one.
pub(super) fn of(contracts: &Contracts, used: &[bool], predicts: bool) -> Vec<u32> {
    let classes = |clause: &Clause| -> Vec<String> {
        let functions = contracts.needs_of(clause).functions.into_iter();
        functions.filter_map(|id| Some(contracts.functions[id].java_name()?.class)).collect()
    };
    let indices = || (0..used.len()).filter(|&index| used[index]);
    let classes: Vec<_> = contracts.clauses.iter().map(classes).collect();
    let concerns_all = |index: usize| {
        let is_glob = |class: &String| class.contains(['*', '?']);
        predicts
            || matches!(contracts.clauses[index].rule, Rule::Task { .. })
            || classes[index].iter().any(is_glob)
    };
    let mut groups: Vec<Vec<usize>> = Vec::new();
    for index in indices() {
        let is_related = |&other: &usize| {
            concerns_all(index)
                || concerns_all(other)
                || classes[other].iter().any(|own| classes[index].contains(own))
        };
        let mut merged: Vec<usize> =
            groups.extract_if(.., |group| group.iter().any(is_related)).flatten().collect();
        merged.push(index);
        groups.push(merged);
    }
    let mut bits = vec![0; used.len()];
    for (number, group) in groups.iter().enumerate() {
        group.iter().for_each(|&index| bits[index] = 1 << (number % MAX_GROUPS));
    }
    bits
}

#[test]
fn clauses_that_share_a_class_share_a_group() {
    let text = "serial a: writes x.A.f(O); serial b: writes x.B.f(O); serial c: writes x.C.f(O);
                serial d: writes x.A.g(O) | x.B.g(O); serial e: writes x.E.f(O);";
    let contracts = Contracts::from_text(text).unwrap();
    let used = [true, true, true, true, false];
    assert_eq!(of(&contracts, &used, false), [2, 2, 1, 2, 0]);
    assert_eq!(of(&contracts, &used, true), [1, 1, 1, 1, 0]);
}
