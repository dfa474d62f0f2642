//! The functions that may be proposed, and the objects that their calls work on.

use contractmon_core::contract::{Rule, short_name};

use crate::{
    Facts,
    behaviour::{Access, Behaviour},
    graph::Call,
    points_to::Likeness,
    progress::Progress,
    report::{
        Proposal,
        proposals::{Positions, Shape},
    },
    role::Role,
    term::{Base, FunctionIndex, Term},
};

/// One argument of one function.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(super) struct Operand {
    pub(super) function: FunctionIndex,
    pub(super) argument: usize,
}

#[derive(Default)]
struct Operation {
    /// As a contract would spell it.
    name: String,
    accesses: Vec<Access>,
}

pub(super) struct Operations<'a> {
    pub(super) facts: &'a Facts<'a>,
    pub(super) behaviour: &'a dyn Behaviour,
    /// For each function. One that is no operation has no accesses.
    all: Vec<Operation>,
}

impl<'a> Operations<'a> {
    pub(super) fn new(
        facts: &'a Facts<'a>,
        behaviour: &'a dyn Behaviour,
        progress: &Progress,
    ) -> Self {
        let graph = facts.graph;
        let mut all = Vec::from_iter(graph.indices().map(|_| Operation::default()));
        for (done, index) in graph.bottom_up().into_iter().enumerate() {
            progress.step("looking for writes", done, all.len());
            if let Some(name) = operation_name(facts, index) {
                all[index as usize] = Operation { name, accesses: behaviour.accesses(index) };
            }
        }
        Self { facts, behaviour, all }
    }

    pub(super) fn name(&self, function: FunctionIndex) -> &str {
        &self.all[function as usize].name
    }

    pub(super) fn accesses(&self, function: FunctionIndex) -> &[Access] {
        &self.all[function as usize].accesses
    }

    pub(super) fn access(&self, operand: Operand) -> Access {
        self.accesses(operand.function)[operand.argument]
    }

    /// `None` if neither call changes the object.
    pub(super) fn shape(&self, operands: [Operand; 2]) -> Option<Shape> {
        let [first, second] = operands.map(|operand| self.access(operand));
        match (first.changes, second.changes) {
            (false, true) => Some(Shape::ReadThenWrite),
            (true, false) => Some(Shape::WriteThenRead),
            (true, true) => Some(Shape::WriteThenWrite),
            // The `get` of a queue takes away what `is_empty` saw.
            _ if first.writes == 0 && first.reads & second.writes != 0 => {
                Some(Shape::ReadThenWrite)
            }
            _ => None,
        }
    }

    /// Where a contract would write the object, and the key if there is one.
    pub(super) fn positions(&self, object: Operand, key: Option<usize>) -> Option<Positions> {
        let position = |argument| self.behaviour.position(object.function, argument);
        let key = match key {
            Some(key) => Some(position(key)?),
            None => None,
        };
        Some(Positions { object: position(object.argument)?, key })
    }

    /// The arguments of a call that are objects in memory which another thread could reach.
    pub(super) fn objects(&self, call: &Call) -> impl Iterator<Item = (Operand, Term)> {
        call.only_callee().into_iter().flat_map(move |function| {
            let all = self.accesses(function).iter().enumerate();
            all.map(move |(argument, access)| (argument, access, call.arguments[argument]))
                .filter(|&(_, access, term)| access.touches() != 0 && self.is_object(term, *access))
                .map(move |(argument, _, term)| (Operand { function, argument }, term))
        })
    }

    fn is_object(&self, term: Term, access: Access) -> bool {
        let Facts { graph, points_to, .. } = *self.facts;
        let is_address = |object: Term| matches!(object.base, Base::Global | Base::Made(_));
        let is_local = |object: Term| {
            object.is_stack()
                && points_to.compare_across_threads(object, object) == Likeness::Differ
        };
        let mut seen = points_to.seen_objects(term).peekable();
        let is_always_local = seen.peek().is_some() && seen.all(is_local);
        // A pointer that a call left in a local variable is most often to a new object or an error.
        !matches!(graph.loads.root(term), Base::Unknown | Base::Number | Base::Stack(_))
            && !is_always_local
            && !graph.is_constant(term)
            && points_to.compare_across_threads(term, term) != Likeness::Differ
            && (!access.is_guess || points_to.seen_objects(term).any(is_address))
    }

    /// Whether two terms of one function are one value. A table that is made on first use is the
    /// new one or the stored one, where the paths meet, and just the stored one later on.
    pub(super) fn are_same(&self, left: Term, right: Term) -> bool {
        let may_be = |merged: Term, other: Term| {
            let options = self.facts.graph.merges.get(&merged.base).into_iter().flatten();
            matches!(other.base, Base::Load(_))
                && options.map(|option| option.plus(merged.offset)).any(|option| option == other)
        };
        self.facts.points_to.compare(left, right) == Likeness::Same
            || may_be(left, right)
            || may_be(right, left)
    }
}

/// The name that a contract would use, if the function can be an operation on an object.
fn operation_name(facts: &Facts, index: FunctionIndex) -> Option<String> {
    let function = facts.graph.function(index);
    let is_described_lock = facts.contracts.clauses.iter().any(|clause| {
        matches!(clause.rule, Rule::Lock { .. })
            && function.is_named
            && clause.calls().iter().any(|pattern| facts.names.is(index, pattern))
    });
    if function.role != Role::Plain
        || is_described_lock
        || facts.points_to.callers[index as usize].is_empty()
        || facts.locks.changes_locks(index)
        || !facts.graph.program.is_operation(index)
    {
        return None;
    }
    Some(short_name(&facts.graph.name(index))).filter(|name| Proposal::can_spell(name))
}
