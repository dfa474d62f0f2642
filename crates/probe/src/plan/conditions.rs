//! Holds a clause's `where` against the types that a function's values turn out to have.

use contractmon_core::contract::{Clause, ContractError, Contracts, Leaf, Need, Term};
use contractmon_elf::arguments::{Placed, Placement};

use super::{Definition, Note};

/// Refuses a condition on a string that would be read as a number, and warns of one that may not
/// mean what it says. Compiling has done the same wherever a `fn` line gives the type.
pub(super) fn check(
    contracts: &Contracts,
    definition: &Definition,
    placement: &Placement,
    notes: &mut Vec<Note>,
) -> Result<(), ContractError> {
    for clause in contracts.clauses.iter().filter(|clause| clause.filter.is_some()) {
        let calls = clause.calls().into_iter();
        for call in calls.filter(|call| definition.functions.contains(&call.function)) {
            let arguments = call.arguments.iter().zip(&placement.arguments);
            for (term, placed) in arguments.chain([(&call.result, &placement.result)]) {
                let (&Term::Variable(variable), Ok(_)) = (term, &placed.words) else { continue };
                let value = format!("`{}` in `{}`", clause.variables[variable], definition.name);
                for need in call.needs_of(term) {
                    notes.extend(warning(clause, &value, need, placed)?.map(Note::Warning));
                }
            }
        }
    }
    Ok(())
}

fn warning(
    clause: &Clause,
    value: &str,
    need: Need,
    placed: &Placed,
) -> Result<Option<String>, ContractError> {
    let (leaf, name) = (placed.value_type.leaf, &clause.name);
    match need.objection(leaf) {
        Some(objection) if need == Need::Text => Err(clause.place.error(
            format!("this clause's `where` needs a string, but {value} {objection}"),
            "give it the type `str` in a `fn` line",
        )),
        Some(objection) => Ok(Some(format!("check the `where` of {name}: {value} {objection}"))),
        None => Ok((leaf == Leaf::Unknown && need.turns_on_sign()).then(|| {
            format!(
                "the `where` of {name} may misjudge {value}: its width is unknown, so a negative \
                 `int` can look like a large number; give it a type such as `i32` in a `fn` line"
            )
        })),
    }
}
