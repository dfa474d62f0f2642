//! Writes one query as SMT-LIB.

use std::collections::{BTreeMap, BTreeSet};

use super::term::{Operator, Sort, Store, Term};

/// The declarations and the assertion of `formula`, with `shown` named `v0`, `v1` and so on.
pub(super) fn write(formula: Term<'_>, shown: &[Term<'_>]) -> String {
    let store = formula.terms.0.borrow();
    let used = reachable(&store, shown.iter().chain([&formula]).map(|term| term.id).collect());
    let mut functions = BTreeMap::new();
    let (mut bindings, mut depth) = (String::new(), 0);
    let mut claims = vec![spell(&store, formula.id)];
    // Operands are older than the terms built from them, so this order defines before use.
    for &id in &used {
        let node = &store.nodes[id];
        if let Operator::Unknown(function) = node.operator {
            functions.insert(function, ("Int ".repeat(node.operands.len()), node.sort));
        }
        if is_named(&store, id) {
            bindings += &format!("(let ((t{id} {}))\n", definition(&store, id));
            depth += 1;
        }
        claims.extend(store.axioms.get(&id).map(|&axiom| spell(&store, axiom)));
    }
    let mut script = String::new();
    for (function, (parameters, sort)) in functions {
        script += &format!("(declare-fun u{function} ({parameters}) {})\n", sort_name(sort));
    }
    for (number, term) in shown.iter().enumerate() {
        script += &format!("(declare-const v{number} {})\n", sort_name(store.nodes[term.id].sort));
        claims.push(format!("(= v{number} {})", spell(&store, term.id)));
    }
    format!("{script}(assert\n{bindings}(and true {}){})\n", claims.join(" "), ")".repeat(depth))
}

fn reachable(store: &Store, mut pending: Vec<usize>) -> BTreeSet<usize> {
    let mut used = BTreeSet::new();
    while let Some(id) = pending.pop() {
        if used.insert(id) {
            pending.extend(&store.nodes[id].operands);
            pending.extend(store.axioms.get(&id));
        }
    }
    used
}

fn sort_name(sort: Sort) -> &'static str {
    match sort {
        Sort::Bool => "Bool",
        Sort::Int => "Int",
    }
}

/// A term with a quantified variable in it cannot be named outside its quantifier.
fn is_named(store: &Store, id: usize) -> bool {
    store.nodes[id].free == 0 && !store.nodes[id].operands.is_empty()
}

fn spell(store: &Store, id: usize) -> String {
    if is_named(store, id) { format!("t{id}") } else { definition(store, id) }
}

fn definition(store: &Store, id: usize) -> String {
    let node = &store.nodes[id];
    let head = match node.operator {
        Operator::Bool(value) => value.to_string(),
        Operator::Int(value @ 0..) => value.to_string(),
        Operator::Int(value) => format!("(- {})", value.unsigned_abs()),
        Operator::Unknown(function) => format!("u{function}"),
        Operator::Bound(depth) => format!("q{depth}"),
        Operator::Forall(depth) => format!("forall ((q{depth} Int))"),
        Operator::Not => "not".into(),
        Operator::And => "and".into(),
        Operator::Or => "or".into(),
        Operator::Ite => "ite".into(),
        Operator::Eq => "=".into(),
        Operator::Le => "<=".into(),
        Operator::Add => "+".into(),
        Operator::Sub => "-".into(),
        Operator::Mul => "*".into(),
        Operator::Div => "div".into(),
        Operator::Mod => "mod".into(),
    };
    if node.operands.is_empty() {
        return head;
    }
    let operands: Vec<String> = node.operands.iter().map(|&id| spell(store, id)).collect();
    format!("({head} {})", operands.join(" "))
}
