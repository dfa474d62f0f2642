//! Turns a contract's expressions into terms, and collects what makes them defined.

use std::rc::Rc;

use contractmon_classfile::{Arithmetic, Comparison, Type};
use contractmon_core::contract::Place;

use super::{
    arithmetic::{Integers, OBJECT, compare, range},
    heap::{Key, Location, Slot, Version, element},
    run::{Run, Step, Stop},
    state::{Origin, State, Value},
};
use crate::{
    model::Mode,
    program::ClassRef,
    report::Obligation,
    smt::Term,
    spec::{Expr, ExprKind},
};

const QUANTIFIER_LIMIT: u32 = 8;

/// What the names of an expression mean.
#[derive(Clone)]
pub(super) struct Scope<'a> {
    pub(super) class: ClassRef<'a>,
    pub(super) this: Option<Value<'a>>,
    pub(super) names: Vec<(String, Value<'a>)>,
    pub(super) heap: Version,
    /// The heap at the method's start, and the newest object then.
    pub(super) old: Option<(Version, i128)>,
    /// The object that the constructor makes.
    pub(super) new_object: Option<Term<'a>>,
    /// The scope on entry to the loop.
    pub(super) before: Option<Rc<Scope<'a>>>,
    /// When the expression is evaluated at all, since `&&` and its like cut short.
    pub(super) guard: Term<'a>,
    /// Whether `locked` may stand here.
    pub(super) knows_locks: bool,
    pub(super) quantifiers: u32,
    /// The predicates and frames that are being expanded.
    pub(super) expanding: Vec<&'a str>,
}

impl<'a> Scope<'a> {
    pub(super) fn new(
        run: &Run<'_, 'a>,
        class: ClassRef<'a>,
        this: Option<Value<'a>>,
        heap: Version,
    ) -> Self {
        Self {
            class,
            this,
            names: Vec::new(),
            heap,
            old: None,
            new_object: None,
            before: None,
            guard: run.always(),
            knows_locks: false,
            quantifiers: 0,
            expanding: Vec::new(),
        }
    }

    pub(super) fn given(&self, condition: Term<'a>) -> Self {
        Self { guard: self.guard.and(condition), ..self.clone() }
    }

    pub(super) fn named(&self, name: &str) -> Option<Value<'a>> {
        self.names.iter().rev().find(|(each, _)| each == name).map(|&(_, value)| value)
    }
}

/// A condition without which an expression means nothing.
pub(super) struct Need<'a> {
    pub(super) holds: Term<'a>,
    pub(super) problem: String,
    pub(super) place: Place,
}

/// A location that `acc` or `read` speaks of.
#[derive(Clone)]
pub(super) struct Claim<'a> {
    pub(super) location: Location<'a>,
    pub(super) mode: Mode,
    pub(super) guard: Term<'a>,
}

/// What an evaluation finds beside the value.
#[derive(Default)]
pub(super) struct Notes<'a> {
    /// A formula is false where it would follow a null reference.
    pub(super) non_null: Vec<Term<'a>>,
    pub(super) needs: Vec<Need<'a>>,
    pub(super) reads: Vec<Location<'a>>,
    pub(super) claims: Vec<Claim<'a>>,
}

pub(super) struct Evaluator<'r, 'p, 'a> {
    pub(super) run: &'r mut Run<'p, 'a>,
    pub(super) notes: Notes<'a>,
}

pub(super) fn mistake<'a>(
    expression: &Expr,
    message: impl Into<String>,
    hint: impl Into<String>,
) -> Stop<'a> {
    expression.place.error(message, hint).into()
}

pub(super) fn truth(holds: Term<'_>) -> Value<'_> {
    Value::new(holds.as_int(), Type::Boolean)
}

impl<'p, 'a> Run<'p, 'a> {
    pub(super) fn evaluator(&mut self) -> Evaluator<'_, 'p, 'a> {
        Evaluator { run: self, notes: Notes::default() }
    }

    /// Whether a boolean expression holds.
    pub(super) fn formula(
        &mut self,
        expression: &'a Expr,
        scope: &Scope<'a>,
    ) -> Step<'a, (Term<'a>, Notes<'a>)> {
        let mut evaluator = self.evaluator();
        let holds = evaluator.condition(expression, scope)?;
        let notes = evaluator.notes;
        Ok((self.terms.all(notes.non_null.iter().copied()).and(holds), notes))
    }

    pub(super) fn object(
        &mut self,
        expression: &'a Expr,
        scope: &Scope<'a>,
    ) -> Step<'a, Value<'a>> {
        self.evaluator().reference(expression, scope)
    }

    pub(super) fn require_defined(&mut self, state: &State<'a>, notes: Notes<'a>) {
        for Need { holds, problem, place } in notes.needs {
            self.require(state, Obligation::WellFormed, holds, problem).stated_at(&place);
        }
    }
}

impl<'a> Evaluator<'_, '_, 'a> {
    pub(super) fn need(&mut self, scope: &Scope<'a>, holds: Term<'a>, at: &Expr, problem: &str) {
        let context = self.run.terms.all(self.notes.non_null.iter().copied()).and(scope.guard);
        let problem = format!("the contract is ill formed: `{}` {problem}", at.place.text());
        self.notes.needs.push(Need {
            holds: context.implies(holds),
            problem,
            place: at.place.clone(),
        });
    }

    pub(super) fn condition(
        &mut self,
        expression: &'a Expr,
        scope: &Scope<'a>,
    ) -> Step<'a, Term<'a>> {
        let value = self.value(expression, scope)?;
        if value.ty != Type::Boolean {
            return Err(mistake(expression, format!("expected a boolean, found {}", value.ty), ""));
        }
        Ok(value.term.is(0).not())
    }

    fn number(&mut self, expression: &'a Expr, scope: &Scope<'a>) -> Step<'a, Value<'a>> {
        let value = self.value(expression, scope)?;
        if value.ty == Type::Boolean || range(value.ty).is_none() {
            return Err(mistake(
                expression,
                format!("expected an integer, found {}", value.ty),
                "",
            ));
        }
        Ok(value)
    }

    pub(super) fn reference(
        &mut self,
        expression: &'a Expr,
        scope: &Scope<'a>,
    ) -> Step<'a, Value<'a>> {
        let value = self.value(expression, scope)?;
        if !value.is_reference() {
            return Err(mistake(expression, format!("expected an object, found {}", value.ty), ""));
        }
        Ok(value)
    }

    /// An object that is about to be used, and so is not null.
    pub(super) fn target(
        &mut self,
        expression: &'a Expr,
        scope: &Scope<'a>,
    ) -> Step<'a, Value<'a>> {
        let object = self.reference(expression, scope)?;
        if scope.this.is_none_or(|this| this.term != object.term) {
            self.notes.non_null.push(scope.guard.implies(object.term.is(0).not()));
        }
        Ok(object)
    }

    pub(super) fn value(&mut self, expression: &'a Expr, scope: &Scope<'a>) -> Step<'a, Value<'a>> {
        let terms = self.run.terms;
        match &expression.kind {
            &ExprKind::Number { value, is_long } => {
                Ok(Value::new(terms.int(value), if is_long { Type::Long } else { Type::Int }))
            }
            ExprKind::Name(name) => match (name.as_str(), scope.named(name)) {
                (_, Some(value)) => Ok(value),
                ("true" | "false", _) => Ok(truth(terms.bool(name == "true"))),
                ("null", _) => Ok(Value::new(terms.int(0), OBJECT)),
                ("this", _) => {
                    scope.this.ok_or_else(|| mistake(expression, "there is no `this` here", ""))
                }
                ("class", _) => {
                    let object = Value::new(self.run.class_object(scope.class), OBJECT);
                    Ok(Value { origin: Origin::Class(scope.class), ..object })
                }
                _ => self.read_field(expression, scope),
            },
            ExprKind::Field(object, name) => self.member(expression, object, name, scope),
            ExprKind::Index(array, index) => {
                let (array, index) = (self.target(array, scope)?, self.number(index, scope)?.term);
                let ty = array
                    .ty
                    .element()
                    .ok_or_else(|| mistake(expression, "this is no array", ""))?;
                let length = self.run.heap.read(scope.heap, Key::Length.of(array.term));
                self.need(
                    scope,
                    index.at_least(0).and(index.lt(length)),
                    expression,
                    "may be out of bounds",
                );
                self.read(scope, array.term, Slot::Content, expression)?;
                Ok(Value::new(self.run.heap.read(scope.heap, element(array.term, index)), ty))
            }
            ExprKind::Call(object, name, arguments) => {
                self.call(expression, object.as_deref(), name, arguments, scope)
            }
            ExprKind::Not(inner) => Ok(truth(self.condition(inner, scope)?.not())),
            ExprKind::Binary(operator, a, b) => self.binary(expression, operator, a, b, scope),
            ExprKind::Choice(test, a, b) => {
                let test = self.condition(test, scope)?;
                let (a, b) =
                    (self.value(a, &scope.given(test))?, self.value(b, &scope.given(test.not()))?);
                comparable(expression, a, b)?;
                let chosen = a.or_else(test, b);
                Ok(if b.ty == Type::Long { Value { ty: b.ty, ..chosen } } else { chosen })
            }
            ExprKind::Forall(name, body) => self.quantify(name, body, scope),
            ExprKind::Set(_) => {
                Err(mistake(expression, "a set of locations cannot stand here", ""))
            }
        }
    }

    fn binary(
        &mut self,
        whole: &'a Expr,
        operator: &str,
        a: &'a Expr,
        b: &'a Expr,
        scope: &Scope<'a>,
    ) -> Step<'a, Value<'a>> {
        let operation = match operator {
            "&&" | "||" | "==>" => {
                let a = self.condition(a, scope)?;
                let goes_on = if operator == "||" { a.not() } else { a };
                let b = self.condition(b, &scope.given(goes_on))?;
                return Ok(truth(if operator == "&&" { a.and(b) } else { goes_on.implies(b) }));
            }
            "==" | "!=" => {
                let (a, b) = (self.value(a, scope)?, self.value(b, scope)?);
                comparable(whole, a, b)?;
                let comparison = if operator == "==" { Comparison::Eq } else { Comparison::Ne };
                return Ok(truth(compare(a.term, comparison, b.term)));
            }
            "in" => {
                let (members, set) = (self.finite_set(a, scope)?, self.set(b, scope)?);
                return Ok(truth(
                    self.run.terms.all(members.iter().map(|member| set.covers(member))),
                ));
            }
            "<" => Err(Comparison::Lt),
            "<=" => Err(Comparison::Le),
            ">" => Err(Comparison::Gt),
            ">=" => Err(Comparison::Ge),
            "+" => Ok(Arithmetic::Add),
            "-" => Ok(Arithmetic::Sub),
            "*" => Ok(Arithmetic::Mul),
            "/" => Ok(Arithmetic::Div),
            _ => Ok(Arithmetic::Rem),
        };
        let (a, b) = (self.number(a, scope)?, self.number(b, scope)?);
        match operation {
            Ok(operation) => self.calculate(whole, a, operation, b, scope),
            Err(comparison) => Ok(truth(compare(a.term, comparison, b.term))),
        }
    }

    fn calculate(
        &mut self,
        whole: &Expr,
        a: Value<'a>,
        operation: Arithmetic,
        b: Value<'a>,
        scope: &Scope<'a>,
    ) -> Step<'a, Value<'a>> {
        let ty = if a.ty == Type::Long || b.ty == Type::Long { Type::Long } else { Type::Int };
        let integers = Integers::of(self.run.terms, ty)
            .ok_or_else(|| mistake(whole, "expected integers", ""))?;
        if matches!(operation, Arithmetic::Div | Arithmetic::Rem) {
            self.need(scope, b.term.is(0).not(), whole, "may divide by zero");
        }
        let exact = integers.exact(a.term, operation, b.term);
        let exact = exact.filter(|_| self.run.prover.options.assume_no_overflow);
        Ok(Value::new(exact.unwrap_or_else(|| integers.apply(a.term, operation, b.term)), ty))
    }

    fn quantify(&mut self, name: &str, body: &'a Expr, scope: &Scope<'a>) -> Step<'a, Value<'a>> {
        let depth = scope.quantifiers;
        if depth == QUANTIFIER_LIMIT {
            return Err(mistake(body, "quantifiers are nested too deeply", ""));
        }
        let variable = self.run.terms.bound(depth);
        let is_int = self.run.is_of_type(variable, Type::Int);
        let mut inner = Scope { quantifiers: depth + 1, ..scope.given(is_int) };
        inner.names.push((name.to_owned(), Value::new(variable, Type::Int)));
        let (holds, notes) = self.run.formula(body, &inner)?;
        if !notes.claims.is_empty() || notes.reads.iter().any(|read| !read.object.is_closed()) {
            return Err(self
                .run
                .unmodelled("a quantifier ranges over the locations of many objects"));
        }
        let context = self.run.terms.all(self.notes.non_null.iter().copied());
        let close =
            |need: Need<'a>| Need { holds: context.implies(need.holds.for_all(depth)), ..need };
        self.notes.needs.extend(notes.needs.into_iter().map(close));
        self.notes
            .reads
            .extend(notes.reads.into_iter().map(|read| Location { when: scope.guard, ..read }));
        Ok(truth(is_int.implies(holds).for_all(depth)))
    }
}

fn comparable<'a>(expression: &Expr, a: Value<'a>, b: Value<'a>) -> Step<'a> {
    let family = |value: Value<'a>| {
        (value.is_reference(), value.ty == Type::Boolean, range(value.ty).is_some())
    };
    if family(a) != family(b) || family(a) == (false, false, false) {
        return Err(mistake(expression, format!("{} and {} cannot be compared", a.ty, b.ty), ""));
    }
    Ok(())
}
