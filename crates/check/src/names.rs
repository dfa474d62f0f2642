//! Which of the program's functions the contracts name, and what a call of one passes and returns.

use contractmon_core::contract::{self, CallPattern, Contracts, FunctionId, Leaf, Type};
use rustc_hash::FxHashMap;

use crate::{
    conditions,
    graph::{Call, Graph},
    term::{ArgumentSet, FunctionIndex, Term},
};

/// The functions that the contracts name.
#[derive(Clone)]
pub(crate) struct Names {
    named: FxHashMap<FunctionIndex, Named>,
    /// The functions that each name stands for, in order.
    by_id: FxHashMap<FunctionId, Vec<FunctionIndex>>,
}

/// How the contracts see one function.
#[derive(Clone)]
pub(crate) struct Named {
    /// The names that stand for it.
    pub(crate) ids: Vec<FunctionId>,
    /// One for each position that a pattern of it has.
    pub(crate) parameters: Vec<Parameter>,
    pub(crate) result: Parameter,
}

/// One position of a pattern, or its result.
#[derive(Clone)]
pub(crate) struct Parameter {
    pub(crate) passed: Passed,
    pub(crate) value_type: Type,
    /// Added to the address that the type's loads end with.
    pub(crate) offset: i32,
    /// For a string in an array, the size of the array.
    pub(crate) capacity: Option<u32>,
}

impl Parameter {
    /// A value that is compared as it is passed.
    pub(crate) fn plain(passed: Passed) -> Self {
        Self { passed, value_type: Type::default(), offset: 0, capacity: None }
    }
}

/// Where a call has the value of a parameter.
#[derive(Clone, Copy)]
pub(crate) enum Passed {
    /// At this index of [`Call::arguments`].
    Argument(usize),
    /// Nowhere, since the compiler specialised the function for this number.
    Constant(i32),
    /// In what it returns.
    Result,
    Unknown,
}

/// A term of a pattern, and what one call has in its place.
pub(crate) struct Operand<'a> {
    pub(crate) pattern: &'a contract::Term,
    pub(crate) value: Term,
    pub(crate) leaf: Leaf,
    /// See [`Parameter::capacity`].
    pub(crate) capacity: Option<u32>,
    pub(crate) is_result: bool,
}

impl Names {
    pub(crate) fn new(named: FxHashMap<FunctionIndex, Named>) -> Self {
        let mut by_id: FxHashMap<_, Vec<_>> = FxHashMap::default();
        for (&function, Named { ids, .. }) in &named {
            ids.iter().for_each(|&id| by_id.entry(id).or_default().push(function));
        }
        by_id.values_mut().for_each(|functions| functions.sort_unstable());
        Self { named, by_id }
    }

    /// The functions that a name stands for.
    pub(crate) fn meant_by(&self, id: FunctionId) -> impl Iterator<Item = FunctionIndex> {
        self.by_id.get(&id).into_iter().flatten().copied()
    }

    /// Whether any name stands for the function, other than those of `within` lines.
    pub(crate) fn includes(&self, function: FunctionIndex, contracts: &Contracts) -> bool {
        self.named.get(&function).is_some_and(|named| !contracts.is_only_a_scope(&named.ids))
    }

    /// Whether the name stands for any function.
    pub(crate) fn has(&self, id: FunctionId) -> bool {
        self.by_id.contains_key(&id)
    }

    pub(crate) fn is(&self, function: FunctionIndex, pattern: &CallPattern) -> bool {
        self.named.get(&function).is_some_and(|named| named.ids.contains(&pattern.function))
    }

    /// The functions that any of `patterns` names, in order.
    pub(crate) fn functions(&self, patterns: &[&CallPattern]) -> Vec<FunctionIndex> {
        let mut found: Vec<_> =
            patterns.iter().flat_map(|pattern| self.meant_by(pattern.function)).collect();
        found.sort_unstable();
        found.dedup();
        found
    }

    /// The arguments that `pattern` looks at.
    pub(crate) fn arguments_read(
        &self,
        callee: FunctionIndex,
        pattern: &CallPattern,
    ) -> ArgumentSet {
        let used = pattern.arguments.iter().zip(&self.named[&callee].parameters);
        used.filter(|(term, _)| **term != contract::Term::Any).fold(
            ArgumentSet::NONE,
            |set, (_, parameter)| match parameter.passed {
                Passed::Argument(index) => set | ArgumentSet::of(index),
                _ => set,
            },
        )
    }

    /// Everything but the `_` of `pattern`, which must name `callee`. In the caller's terms.
    pub(crate) fn operands<'a>(
        &'a self,
        graph: &'a Graph,
        call: &'a Call,
        callee: FunctionIndex,
        pattern: &'a CallPattern,
    ) -> impl Iterator<Item = Operand<'a>> {
        let named = &self.named[&callee];
        let arguments = pattern.arguments.iter().zip(&named.parameters);
        let arguments = arguments.map(|(term, parameter)| (term, parameter, false));
        let all = arguments.chain([(&pattern.result, &named.result, true)]);
        all.filter(|(term, ..)| **term != contract::Term::Any).map(
            |(pattern, parameter, is_result)| {
                let &Parameter { passed, ref value_type, offset, capacity } = parameter;
                let raw = match passed {
                    Passed::Argument(index) => call.arguments[index],
                    Passed::Constant(number) => Term::number(number),
                    Passed::Result => call.result,
                    Passed::Unknown => Term::UNKNOWN,
                };
                let load = |value: Term, &offset: &i32| graph.load_at(call, value.plus(offset));
                let value = value_type.loads.iter().fold(raw, load).plus(offset);
                Operand { pattern, value, leaf: value_type.leaf, capacity, is_result }
            },
        )
    }

    /// Whether `pattern` names `callee`, and no constant of the call makes its `where` false.
    pub(crate) fn admits(
        &self,
        graph: &Graph,
        call: &Call,
        callee: FunctionIndex,
        pattern: &CallPattern,
    ) -> bool {
        self.is(callee, pattern)
            && !conditions::rule_out(graph, pattern, self.operands(graph, call, callee, pattern))
    }

    /// What the call has in the place of one of the pattern's variables.
    pub(crate) fn value_of(
        &self,
        graph: &Graph,
        call: &Call,
        callee: FunctionIndex,
        pattern: &CallPattern,
        variable: usize,
    ) -> Term {
        let mut operands = self.operands(graph, call, callee, pattern);
        let found = operands.find(|operand| *operand.pattern == contract::Term::Variable(variable));
        found.map_or(Term::UNKNOWN, |operand| operand.value)
    }
}
