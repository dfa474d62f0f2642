//! Checks one clause: resolves its names and variables, and builds its automata.

use std::{collections::HashMap, sync::Arc};

use super::{
    Automaton, CallPattern, Clause, ContractError, Filter, Function, FunctionId, Leaf,
    MAX_CALLS_PER_SIDE, MAX_STATES, MAX_VARIABLES, Place, Rule, Term,
    automaton::Refusal,
    filter,
    java::JavaName,
    syntax::{self, Body, Shape, TermKind},
};
use crate::value::Value;

pub(super) type Checked<T> = Result<T, ContractError>;

/// The variable that bare names share. It is not capitalised, so no clause can spell it.
pub(super) const SAME_OBJECT: &str = "this";

pub(super) struct Scope<'a> {
    pub(super) functions: &'a [Function],
    pub(super) ids: &'a HashMap<String, FunctionId>,
    pub(super) named_in_file: &'a [FunctionId],
    /// The names that `lock` clauses give to locks without an address.
    pub(super) named_locks: &'a [&'a str],
}

pub(super) fn check(clause: &syntax::Clause, scope: &Scope) -> Checked<Clause> {
    let is_java = is_about_java(clause)?;
    if let Some(place) = &clause.block.together
        && !matches!(clause.body, Body::Contract { .. })
    {
        let message = "`together` bounds a target, and only a `contract` clause has one";
        return Err(place.error(message, "remove it"));
    }
    let mut checker = Checker {
        scope,
        conditions: &clause.block.conditions,
        variables: Vec::new(),
        declared: Vec::new(),
    };
    let mut rule = match &clause.body {
        Body::Contract { target, spoiler } => {
            let target = checker.side(target)?;
            let spoiler = match spoiler {
                Some(spoiler) => checker.side(spoiler)?,
                None => any_named_function(&target, scope, &clause.place)?,
            };
            Rule::Contract { target, spoiler }
        }
        Body::Drop { calls } => checker.drop_rule(calls, &clause.place)?,
        Body::Task { calls } => checker.task_rule(calls, &clause.place)?,
        Body::Sync { senders, receivers } => {
            let ([senders, receivers], key) = checker.keyed([senders, receivers])?;
            Rule::Sync { senders, receivers, key }
        }
        Body::Lock { shared, acquires, releases, alias } => {
            checker.lock_rule([acquires, releases], *shared, &clause.name, alias.as_ref())?
        }
        Body::Serial { writes, reads } => {
            let ([writes, reads], key) = checker.keyed([writes, reads])?;
            Rule::Serial { writes, reads, key }
        }
        Body::Guarded { calls, shared, lock } => checker.guarded_rule(calls, lock, *shared)?,
        Body::Invariant { calls, lock, formula } => checker.invariant_rule(calls, lock, formula)?,
    };
    let filter = checker.filter(&mut rule, is_java)?;
    Ok(Clause {
        name: clause.name.text.clone(),
        place: clause.place.clone(),
        variables: checker.variables,
        rule,
        filter,
        advice: clause.block.advice.clone(),
        within: super::within::check(clause, scope)?,
        is_java,
        is_together: clause.block.together.is_some(),
    })
}

/// One source sees all of a clause's calls, so they must all be Java's or all be native.
fn is_about_java(clause: &syntax::Clause) -> Checked<bool> {
    let is_java =
        |name: &syntax::Named| name.text.starts_with('@') || JavaName::parse(&name.text).is_some();
    let calls = clause.body.calls();
    let mut names = calls.iter().map(|call| &call.name).chain(&clause.block.within);
    let is_first_java = names.next().is_some_and(is_java);
    match names.find(|name| is_java(name) != is_first_java) {
        Some(other) => Err(other.place.error(
            "this clause names both Java methods and native functions",
            "give each Java method its class, as in `java.util.Map.get`",
        )),
        None => Ok(is_first_java),
    }
}

fn automaton(calls: Vec<CallPattern>, shape: &Shape, place: &Place) -> Checked<Automaton> {
    Automaton::new(calls, shape).map_err(|refusal| match refusal {
        Refusal::MatchesNothing => place.error(
            "this side can match no call at all",
            "make one call required: use `+` for `*`, or drop a `?`",
        ),
        Refusal::TooManyStates => place.error(
            format!("this side is over the limit of {MAX_STATES} automaton states"),
            "use fewer optional calls that bind different variables, or split the clause",
        ),
    })
}

/// The spoiler of a clause that gives none.
fn any_named_function(target: &Automaton, scope: &Scope, place: &Place) -> Checked<Automaton> {
    if scope.named_in_file.len() > MAX_CALLS_PER_SIDE {
        let message =
            format!("the implied spoiler is over the limit of {MAX_CALLS_PER_SIDE} calls");
        return Err(place.error(message, "name the spoiler after `<-`"));
    }
    let object: Vec<Term> = target.calls[0].arguments.iter().take(1).cloned().collect();
    let can_take_object = |&&function: &&FunctionId| {
        scope.functions[function]
            .signature
            .as_ref()
            .is_none_or(|line| line.parameters.len() >= object.len())
    };
    let is_java = |function: FunctionId| scope.functions[function].java_name().is_some();
    let calls: Vec<_> = scope
        .named_in_file
        .iter()
        .filter(can_take_object)
        .filter(|&&function| is_java(function) == is_java(target.calls[0].function))
        .map(|&function| CallPattern::new(function, object.clone(), Term::Any))
        .collect();
    let shape = Shape::Choice((0..calls.len()).map(Shape::Call).collect());
    automaton(calls, &shape, place)
}

pub(super) struct Checker<'a> {
    pub(super) scope: &'a Scope<'a>,
    pub(super) variables: Vec<String>,
    /// The clause's `where` lines.
    conditions: &'a [syntax::Expression],
    /// Each type that a `fn` line gives to a variable.
    declared: Vec<(usize, Leaf)>,
}

impl Checker<'_> {
    /// Whether a `where` line mentions the variable.
    pub(super) fn is_filtered(&self, name: &str) -> bool {
        self.conditions.iter().any(|condition| condition.mentions(name))
    }

    /// Compiles the `where` lines, and gives them to the calls of `rule`.
    fn filter(&self, rule: &mut Rule, is_java: bool) -> Checked<Option<Arc<Filter>>> {
        let Some(first) = self.conditions.first() else { return Ok(None) };
        let (mut filter, places) = filter::lower(self.conditions, &self.variables, &self.declared)?;
        let calls: Vec<_> =
            rule.lists().into_iter().flatten().map(CallPattern::variables).collect();
        match &*rule {
            Rule::Contract { target, spoiler } => {
                filter.fit_to_sides(&places, [target, spoiler])?
            }
            Rule::Task { .. } => {
                let hint = "every call of the function runs a task; remove the `where`";
                return Err(first.place.error("a `task` cannot have a condition", hint));
            }
            Rule::Drop { .. } => filter.fit_to_list(&places, &calls, !1)?,
            Rule::Sync { .. } | Rule::Lock { .. } | Rule::Serial { .. } => {
                let key = calls.iter().fold(!0, |key, call| key & call);
                filter.fit_to_list(&places, &calls, !key)?
            }
            // These pair no calls, so every variable can stay bound, and be shown in reports.
            Rule::Guarded { .. } | Rule::Invariant { .. } => {
                filter.fit_to_list(&places, &calls, 0)?
            }
        }
        filter.has_typed_values = is_java;
        let filter = Arc::new(filter);
        rule.lists_mut().into_iter().for_each(|calls| filter.attach(calls));
        if let Rule::Contract { target, spoiler } = rule {
            target.find_states();
            spoiler.find_states();
        }
        Ok(Some(filter))
    }

    fn side(&mut self, side: &syntax::Side) -> Checked<Automaton> {
        let calls = side.calls.iter().map(|call| self.call(call)).collect::<Checked<_>>()?;
        automaton(calls, &side.shape, &side.place)
    }

    pub(super) fn call(&mut self, call: &syntax::Call) -> Checked<CallPattern> {
        let function = self.scope.ids[&call.name.text];
        let signature = self.scope.functions[function].signature.as_ref();
        let bare = [syntax::Term {
            kind: TermKind::Variable(SAME_OBJECT.to_owned()),
            place: call.name.place.clone(),
        }];
        let mut arguments = Vec::new();
        for (position, term) in call.arguments.as_deref().unwrap_or(&bare).iter().enumerate() {
            let leaf = match signature.map(|signature| &signature.parameters) {
                None => Leaf::Unknown,
                Some(parameters) if position < parameters.len() => parameters[position].leaf,
                Some(parameters) => {
                    let message = format!(
                        "the `fn` line of `{}` has {} argument(s)",
                        call.name.text,
                        parameters.len()
                    );
                    let hint = match call.arguments {
                        Some(_) => "remove this argument, or add its type to the `fn` line",
                        None => {
                            "a bare name stands for a call on an object; write `f()` for a call with none"
                        }
                    };
                    return Err(term.place.error(message, hint));
                }
            };
            arguments.push(self.term(term, leaf)?);
        }
        let result = match &call.result {
            Some(term) => {
                self.term(term, signature.map_or(Leaf::Unknown, |signature| signature.result.leaf))?
            }
            None => Term::Any,
        };
        Ok(CallPattern::new(function, arguments, result))
    }

    fn term(&mut self, term: &syntax::Term, leaf: Leaf) -> Checked<Term> {
        match &term.kind {
            TermKind::Any => Ok(Term::Any),
            _ if leaf == Leaf::Float => {
                Err(term.place.error("floating-point values cannot be compared", "use `_` here"))
            }
            TermKind::Literal(value) => {
                let fits = match value {
                    Value::Int(int) if leaf.is_text() => *int == 0,
                    Value::Int(int) => leaf.narrow(*int) == *int,
                    _ => leaf.is_text() || leaf == Leaf::Unknown,
                };
                if !fits {
                    return Err(term.place.error(
                        "no value of the declared type equals this",
                        "change the literal or the `fn` line",
                    ));
                }
                Ok(Term::Literal(value.clone()))
            }
            TermKind::Variable(name) => {
                let variable = self.variable(name, &term.place)?;
                if leaf == Leaf::Unknown || self.declared.contains(&(variable, leaf)) {
                    return Ok(Term::Variable(variable));
                }
                let differs = |&(own, other): &(usize, Leaf)| {
                    own == variable && other.is_text() != leaf.is_text()
                };
                if self.declared.iter().any(differs) {
                    let message =
                        format!("`{name}` is a string in one call and a number in another");
                    return Err(term
                        .place
                        .error(message, "the two can never be equal; check the `fn` lines"));
                }
                self.declared.push((variable, leaf));
                Ok(Term::Variable(variable))
            }
        }
    }

    fn variable(&mut self, name: &str, place: &Place) -> Checked<usize> {
        if let Some(known) = self.variables.iter().position(|variable| variable == name) {
            return Ok(known);
        }
        if self.variables.len() == MAX_VARIABLES {
            let message = format!("a clause is limited to {MAX_VARIABLES} variables");
            return Err(place.error(message, "use `_` for values that need not agree"));
        }
        self.variables.push(name.to_owned());
        Ok(self.variables.len() - 1)
    }
}
