//! Which functions have to be seen for a clause to be judged.

use super::{CallPattern, Clause, Contracts, FunctionId, Rule};

/// The functions that one clause depends on. The lists may have repeats.
#[derive(Debug, Default)]
pub struct Needs {
    /// Its own, and those that tell when its objects die and are born.
    pub functions: Vec<FunctionId>,
    /// It has nothing to check until one of these is called.
    pub openers: Vec<FunctionId>,
    /// Missing any call of these could make a finding false, wherever that call is.
    pub indivisible: Vec<FunctionId>,
}

fn functions_of<'a>(calls: impl IntoIterator<Item = &'a CallPattern>) -> Vec<FunctionId> {
    calls.into_iter().map(|call| call.function).collect()
}

impl Contracts {
    /// What `clause` depends on, apart from synchronisation and tasks.
    pub fn needs_of(&self, clause: &Clause) -> Needs {
        let mut functions = functions_of(clause.calls());
        let openers = match &clause.rule {
            Rule::Contract { target, .. } => {
                functions_of(target.first.iter().map(|&at| &target.calls[at]))
            }
            rule => functions_of(rule.lists()[0]),
        };
        let drops: Vec<&Clause> =
            self.clauses.iter().filter(|drop| self.may_end_objects_of(drop, clause)).collect();
        let mut indivisible = functions_of(drops.iter().flat_map(|drop| drop.calls()));
        if !drops.is_empty() && self.outlivable(clause) != 0 {
            let kin = self.clauses.iter().filter(|other| other.pack() == clause.pack());
            indivisible.extend(kin.flat_map(|other| returning_objects_of(other, clause)));
        }
        functions.extend(&indivisible);
        // A hidden call inside a scope would count, and the clauses on locks read memory at the function itself.
        if !clause.within.is_empty() || clause.rule.needs_locks() {
            indivisible.clone_from(&functions);
        }
        Needs { functions, openers, indivisible }
    }

    /// Whether `drop` is a `drop` clause that can be about the objects of `clause`.
    fn may_end_objects_of(&self, drop: &Clause, clause: &Clause) -> bool {
        if !matches!(drop.rule, Rule::Drop { .. }) || clause.variables.is_empty() {
            return false;
        }
        let Some(pack) = drop.pack() else { return clause.pack().is_none() };
        let shares_a_function = || {
            let own = functions_of(clause.calls());
            let of_pack = self.clauses.iter().filter(|other| other.pack() == Some(pack));
            of_pack.flat_map(Clause::calls).any(|call| own.contains(&call.function))
        };
        let is_related = match clause.pack() {
            Some(own) => own == pack,
            None => !self.is_automatic(drop) || shares_a_function(),
        };
        let is_of_its_kind = match self.is_declared_a_number(drop, 0) {
            true => {
                clause.variables.contains(&drop.variables[0])
                    || clause.pack().is_none() && shares_a_function()
            }
            false => true,
        };
        is_related && is_of_its_kind
    }
}

/// The functions by which `other` says that an object of `clause` can be born. A pack calls each kind
/// of object by one name.
fn returning_objects_of(other: &Clause, clause: &Clause) -> Vec<FunctionId> {
    let gives_one = |call: &&CallPattern| {
        let name = other.variables.get(call.returned().trailing_zeros() as usize);
        name.is_some_and(|name| clause.pack().is_none() || clause.variables.contains(name))
    };
    functions_of(other.calls().into_iter().filter(gives_one))
}
