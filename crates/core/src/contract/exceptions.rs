//! `except`: a glob with names left out is a name of its own, so other clauses keep the whole glob.

use std::collections::{HashMap, HashSet};

use super::{Clause, Contracts, Function, FunctionId, NamePattern, clause::Checked, syntax::Named};

/// Leaves the names in `except` out of every glob of `clause`.
pub(super) fn apply(
    except: &[Named],
    clause: &mut Clause,
    functions: &mut Vec<Function>,
) -> Checked<()> {
    if except.is_empty() {
        return Ok(());
    }
    let named: Vec<_> = clause.calls().iter().map(|call| call.function).collect();
    let replaced = narrow(functions, &named, except)?;
    for call in clause.rule.lists_mut().into_iter().flatten().chain(&mut clause.within) {
        call.function = replaced.get(&call.function).copied().unwrap_or(call.function);
    }
    Ok(())
}

/// Empties each glob that is now used only with exceptions, unless it has a `fn` line. Otherwise
/// `check` would still take the functions left out for named ones, and not look into them.
pub(super) fn retire_unused(contracts: &mut Contracts) {
    let used: HashSet<_> = contracts.calls().map(|call| call.function).collect();
    for (id, function) in contracts.functions.iter_mut().enumerate() {
        if function.signature.is_none() && !used.contains(&id) {
            function.name = function.name.without(vec![function.name.clone()]);
        }
    }
}

/// The replacement for each of `named` that changes. It has the glob's `fn` line and libraries.
fn narrow(
    functions: &mut Vec<Function>,
    named: &[FunctionId],
    except: &[Named],
) -> Checked<HashMap<FunctionId, FunctionId>> {
    let patterns: Vec<_> = except.iter().map(|name| NamePattern::new(&name.text)).collect();
    let mut globs: Vec<_> =
        named.iter().copied().filter(|&id| functions[id].name.is_glob()).collect();
    globs.sort_unstable();
    globs.dedup();
    for (name, pattern) in except.iter().zip(&patterns) {
        let mut names = globs.iter().map(|&id| &functions[id].name);
        if let Some(glob) = names.clone().find(|glob| pattern.covers(glob)) {
            let message = format!("this leaves out all of `{}`", glob.as_str());
            return Err(name.place.error(message, "name less, or remove that glob"));
        }
        if !names.any(|glob| glob.overlaps(pattern)) {
            let message = format!("`{}` fits no glob of this clause", name.text);
            let hint = "`except` leaves names out of a glob like `\"map_*\"`; \
                check the spelling, or remove the name from the clause itself";
            return Err(name.place.error(message, hint));
        }
    }
    let mut replaced = HashMap::new();
    for id in globs {
        let whole = &functions[id];
        let left_out: Vec<_> =
            patterns.iter().filter(|pattern| whole.name.overlaps(pattern)).cloned().collect();
        if left_out.is_empty() {
            continue;
        }
        let name = whole.name.without(left_out);
        let known = functions.iter().position(|function| function.name.is_same(&name));
        replaced.insert(id, known.unwrap_or(functions.len()));
        if known.is_none() {
            functions.push(Function { name, ..whole.clone() });
        }
    }
    Ok(replaced)
}
