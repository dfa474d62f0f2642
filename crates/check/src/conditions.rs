//! Judges a clause's `where` on symbolic values. Only constants can rule a call out, and a value
//! that is not known leaves it possible.

use contractmon_core::{
    contract::{self, CallPattern, Filter, Known, Leaf, Truth, Values, VariableSet, sql},
    value::Value,
};

use crate::{
    Facts,
    graph::Graph,
    names::Operand,
    points_to::Likeness,
    term::{Base, Term},
    unify::{Bindings, Bound},
};

/// What is known of one variable.
struct Fact {
    variable: usize,
    term: Term,
    leaf: Leaf,
    constant: Option<Value>,
}

impl Fact {
    fn new(graph: &Graph, variable: usize, term: Term, leaf: Leaf) -> Self {
        let constant = match term.base {
            Base::Number => Some(Value::Int(leaf.narrow(i64::from(term.offset).cast_unsigned()))),
            _ if leaf == Leaf::CString && graph.is_constant(term) => graph.program.text_at(term),
            _ if leaf == Leaf::Sql && graph.is_constant(term) => {
                match graph.program.text_at(term) {
                    Some(Value::Text(text)) => {
                        Some(sql::verbs(text.as_bytes(), sql::Extent::Whole))
                    }
                    _ => None,
                }
            }
            _ => None,
        };
        Self { variable, term, leaf, constant }
    }

    fn of(facts: &Facts, variable: usize, bound: Bound) -> Self {
        Self::new(facts.graph, variable, facts.points_to.simplest(bound.value), bound.leaf)
    }
}

/// Whether the two values are the same, where each variable's own value is not known.
type Compare<'a> = &'a dyn Fn(&Fact, &Fact) -> Likeness;

struct Symbolic<'a> {
    facts: Vec<Fact>,
    compare: Compare<'a>,
}

impl Symbolic<'_> {
    /// Of several facts about one variable, a constant says the most.
    fn fact(&self, variable: usize) -> Option<&Fact> {
        let own = self.facts.iter().filter(|fact| fact.variable == variable);
        own.min_by_key(|fact| fact.constant.is_none())
    }
}

impl Values for Symbolic<'_> {
    fn bound(&self) -> VariableSet {
        self.facts.iter().fold(0, |set, fact| set | 1 << fact.variable)
    }

    fn get(&self, variable: usize) -> Known<'_> {
        match self.fact(variable) {
            Some(Fact { constant: Some(constant), .. }) => Known::Value(constant),
            Some(Fact { term, .. }) if is_object(term.base) => Known::NotNull,
            _ => Known::Nothing,
        }
    }

    fn are_equal(&self, one: usize, other: usize) -> Option<bool> {
        let (one, other) = (self.fact(one)?, self.fact(other)?);
        match (self.compare)(one, other) {
            // Strings are compared by content, which their addresses do not tell.
            _ if one.leaf.is_text() || other.leaf.is_text() => None,
            Likeness::Same => Some(true),
            Likeness::Differ if is_object(one.term.base) && is_object(other.term.base) => {
                Some(false)
            }
            _ => None,
        }
    }
}

fn is_object(base: Base) -> bool {
    matches!(base, Base::Global | Base::Stack(_) | Base::Made(_) | Base::ThreadLocal)
}

fn facts_of<'a>(facts: &'a Facts, bindings: &'a Bindings) -> impl Iterator<Item = Fact> {
    let bound = bindings.iter().enumerate();
    bound.filter_map(|(variable, bound)| Some(Fact::of(facts, variable, (*bound)?)))
}

fn bound_in(bindings: &Bindings) -> VariableSet {
    bindings.iter().rev().fold(0, |set, bound| set << 1 | VariableSet::from(bound.is_some()))
}

fn likeness(truth: Truth) -> Likeness {
    match truth {
        Truth::False => Likeness::Differ,
        Truth::Unknown => Likeness::Maybe,
        Truth::True => Likeness::Same,
    }
}

/// How surely a call meets `filter`. It has the values `own`, and took the sequence's variables
/// from `before` to `after`, out of which this takes the filter's local ones again.
pub(crate) fn of_call(
    facts: &Facts,
    filter: &Filter,
    own: &[(usize, Bound)],
    before: &Bindings,
    after: &mut Bindings,
) -> Likeness {
    let own = own.iter().map(|&(variable, bound)| Fact::of(facts, variable, bound));
    let values = Symbolic {
        facts: facts_of(facts, after).chain(own).collect(),
        compare: &|one, other| facts.points_to.compare(one.term, other.term),
    };
    let truth = match filter.judge(&values) {
        // An earlier call has already been doubted for the values that it bound.
        Truth::Unknown => filter.judge_about(values.bound() & !bound_in(before), &values),
        truth => truth,
    };
    for (variable, bound) in after.iter_mut().enumerate() {
        bound.take_if(|_| filter.local() >> variable & 1 != 0);
    }
    likeness(truth)
}

/// How surely a target and another thread's spoiler meet the parts of `filter` that need both.
pub(crate) fn across_threads(
    facts: &Facts,
    filter: &Filter,
    target: &Bindings,
    spoiler: &Bindings,
) -> Likeness {
    let tied = filter.ties_between(bound_in(target), bound_in(spoiler));
    if tied == 0 {
        return Likeness::Same;
    }
    let compare = |one: &Fact, other: &Fact| {
        let has_both = |side: &Bindings| side[one.variable].and(side[other.variable]).is_some();
        match has_both(target) || has_both(spoiler) {
            true => facts.points_to.compare(one.term, other.term),
            false => facts.points_to.compare_across_threads(one.term, other.term),
        }
    };
    let known = facts_of(facts, target).chain(facts_of(facts, spoiler)).collect();
    likeness(filter.judge_about(tied, &Symbolic { facts: known, compare: &compare }))
}

/// Whether the constants among a call's own `operands` make the pattern's condition false.
pub(crate) fn rule_out<'a>(
    graph: &Graph,
    pattern: &CallPattern,
    operands: impl Iterator<Item = Operand<'a>>,
) -> bool {
    let Some(filter) = &pattern.filter else { return false };
    let facts = operands.filter_map(|operand| match *operand.pattern {
        contract::Term::Variable(variable) => {
            Some(Fact::new(graph, variable, operand.value, operand.leaf))
        }
        _ => None,
    });
    filter.judge(&Symbolic { facts: facts.collect(), compare: &|_, _| Likeness::Maybe })
        == Truth::False
}
