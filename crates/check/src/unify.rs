//! Fits a call to a pattern, under the values that the pattern's variables have so far.

use contractmon_core::{
    contract::{self, CallPattern, Clause, Leaf},
    value::Value,
};
use smallvec::SmallVec;

use crate::{
    Facts, conditions,
    frames::{Event, Frames},
    points_to::Likeness,
    term::{Base, Term},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Bound {
    pub(crate) value: Term,
    pub(crate) leaf: Leaf,
    /// For a string in an array, the size of the array.
    capacity: Option<u32>,
    /// The pattern took it from a call's result.
    pub(crate) is_result: bool,
}

/// For each of a clause's variables.
pub(crate) type Bindings = SmallVec<[Option<Bound>; 2]>;

pub(crate) struct Fit {
    /// Never [`Likeness::Differ`].
    pub(crate) likeness: Likeness,
    pub(crate) bindings: Bindings,
    /// The number that the pattern wants the call to return.
    pub(crate) result: Option<i32>,
}

pub(crate) fn fit(
    frames: &Frames,
    event: Event,
    pattern: &CallPattern,
    bindings: &Bindings,
) -> Option<Fit> {
    let facts = frames.facts;
    let call = frames.call(event.point).filter(|_| facts.names.is(event.callee, pattern))?;
    let mut fit = Fit { likeness: Likeness::Same, bindings: bindings.clone(), result: None };
    let mut filtered = Vec::new();
    for operand in facts.names.operands(facts.graph, call, event.callee, pattern) {
        let value = frames.restate(event.point.frame, operand.value);
        let own = Bound {
            value,
            leaf: operand.leaf,
            capacity: operand.capacity,
            is_result: operand.is_result,
        };
        if let (&contract::Term::Variable(variable), Some(_)) = (operand.pattern, &pattern.filter) {
            filtered.push((variable, own));
        }
        let likeness = match operand.pattern {
            contract::Term::Literal(Value::Int(number)) if operand.is_result => {
                fit.result = Some(*number as i32);
                continue;
            }
            contract::Term::Literal(Value::Int(number)) => {
                facts.points_to.compare(value, Term::number(*number as i32))
            }
            contract::Term::Literal(_) if value.base == Base::Number => Likeness::Differ,
            contract::Term::Literal(wanted) => likeness_of(own.text(facts).as_ref(), Some(wanted)),
            &contract::Term::Variable(variable) => match &mut fit.bindings[variable] {
                Some(bound) if is_out_of_reach(frames, event, *bound, value) => Likeness::Differ,
                Some(bound) => compare(facts, *bound, own),
                free => {
                    *free = Some(own);
                    continue;
                }
            },
            contract::Term::Any => continue,
        };
        fit.likeness = fit.likeness.min(likeness);
    }
    if let Some(filter) = &pattern.filter {
        let likeness = conditions::of_call(facts, filter, &filtered, bindings, &mut fit.bindings);
        fit.likeness = fit.likeness.min(likeness);
    }
    (fit.likeness != Likeness::Differ).then_some(fit)
}

/// A result stands for the flow of data from one call to the next. The function that got it may have
/// copied or converted it; any other has to be seen to receive it.
fn is_out_of_reach(frames: &Frames, event: Event, bound: Bound, value: Term) -> bool {
    let Base::Result(site) = bound.value.base else { return false };
    let Facts { graph, points_to, .. } = *frames.facts;
    let calls = &graph.function(frames.frame(event.point.frame).function).calls;
    bound.is_result
        && !points_to.may_come_from(value, bound.value.base)
        && calls.iter().all(|call| call.site != site)
        && !matches!(value.base, Base::Computed(_))
        && !matches!(graph.loads.root(value), Base::Element(_))
}

fn compare(facts: &Facts, left: Bound, right: Bound) -> Likeness {
    match (left.value.base, right.value.base) {
        // A constant can equal a result only by chance, and no data flows between the two calls.
        (Base::Result(_), Base::Number) | (Base::Number, Base::Result(_)) => Likeness::Differ,
        _ => match facts.points_to.compare(left.value, right.value) {
            Likeness::Same => Likeness::Same,
            _ if left.leaf.is_text() || right.leaf.is_text() => compare_text(facts, left, right),
            other => other,
        },
    }
}

/// How far the values of a target agree with those of a spoiler in another thread, and the two
/// together meet the clause's `where`.
pub(crate) fn across_threads(
    facts: &Facts,
    clause: &Clause,
    target: &Bindings,
    spoiler: &Bindings,
) -> Likeness {
    let both = target.iter().zip(spoiler).filter_map(|(left, right)| left.zip(*right));
    let each = both.map(|(left, right)| match left.leaf.is_text() || right.leaf.is_text() {
        true => compare_text(facts, left, right),
        false => facts.points_to.compare_across_threads(left.value, right.value),
    });
    let filter = clause.filter.iter();
    let ties = filter.map(|filter| conditions::across_threads(facts, filter, target, spoiler));
    each.chain(ties).min().unwrap_or(Likeness::Same)
}

fn compare_text(facts: &Facts, left: Bound, right: Bound) -> Likeness {
    likeness_of(left.text(facts).as_ref(), right.text(facts).as_ref())
}

fn likeness_of(left: Option<&Value>, right: Option<&Value>) -> Likeness {
    match left.zip(right) {
        Some((left, right)) if left == right => Likeness::Same,
        Some(_) => Likeness::Differ,
        None => Likeness::Maybe,
    }
}

impl Bound {
    /// The string, if it can only be one constant. A slice does not end where its bytes do.
    pub(crate) fn text(self, facts: &Facts) -> Option<Value> {
        let constant = Some(facts.points_to.simplest(self.value))
            .filter(|&at| self.leaf == Leaf::CString && facts.graph.is_constant(at))?;
        match (facts.graph.program.text_at(constant)?, self.capacity) {
            // A full array has no NUL, so the text ran on into whatever follows it.
            (Value::Text(text), Some(bytes)) if text.len() > bytes as usize => {
                text.get(..bytes as usize).filter(|own| own.is_ascii()).map(Value::text)
            }
            (text, _) => Some(text),
        }
    }
}
