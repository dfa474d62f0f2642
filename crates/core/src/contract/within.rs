//! Checks a clause's `within` line, which names the functions that its targets lie in.

use super::{
    CallPattern, Contracts, FunctionId, MAX_CALLS_PER_SIDE, Term,
    clause::{Checked, Scope},
    syntax::{self, Body},
};

impl Contracts {
    /// Whether a `within` line names `functions`, and nothing else does. To every clause the calls
    /// inside such a function are the program's own.
    pub fn is_only_a_scope(&self, functions: &[FunctionId]) -> bool {
        let is_own = |call: &CallPattern| functions.contains(&call.function);
        let mut others = self.clauses.iter().flat_map(|clause| clause.rule.lists()).flatten();
        self.clauses.iter().any(|clause| clause.within.iter().any(is_own)) && !others.any(is_own)
    }
}

/// A call with any arguments for each name of the line.
pub(super) fn check(clause: &syntax::Clause, scope: &Scope) -> Checked<Vec<CallPattern>> {
    let names = &clause.block.within;
    let Some(first) = names.first() else { return Ok(Vec::new()) };
    let Body::Contract { target, spoiler } = &clause.body else {
        let hint = match clause.body {
            Body::Serial { .. } | Body::Guarded { .. } | Body::Invariant { .. } => {
                "remove it; to leave out some places, use `suppress CLAUSE in \"GLOB\"`"
            }
            _ => "remove it; this clause describes the program, and holds everywhere",
        };
        let message = "`within` bounds a target, and only a `contract` clause has one";
        return Err(first.place.error(message, hint));
    };
    if let Some(extra) = names.get(MAX_CALLS_PER_SIDE) {
        let message = format!("`within` is limited to {MAX_CALLS_PER_SIDE} names");
        return Err(extra.place.error(message, "use a glob, such as \"serve_*\""));
    }
    let calls = || target.calls.iter().chain(spoiler.iter().flat_map(|side| &side.calls));
    if let Some(both) = names.iter().find(|name| calls().any(|call| call.name.text == name.text)) {
        let message =
            format!("`{}` is a call of this clause, so it cannot be its scope", both.text);
        let hint = "calls inside it are the library's own; name a function that calls it";
        return Err(both.place.error(message, hint));
    }
    let any_call =
        |name: &syntax::Named| CallPattern::new(scope.ids[&name.text], Vec::new(), Term::Any);
    Ok(names.iter().map(any_call).collect())
}
