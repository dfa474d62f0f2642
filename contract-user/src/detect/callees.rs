//! For each function of the program, the clauses that name it and where.

use crate::{
    contract::{Automaton, Contracts, Leaf, Rule},
    trace::CalleeId,
};

#[derive(Default)]
pub struct Callees(Vec<Callee>);

#[derive(Default)]
pub(super) struct Callee {
    pub(super) name: String,
    pub(super) uses: Vec<ClauseUse>,
    pub(super) argument_types: Vec<Leaf>,
    pub(super) result_type: Leaf,
}

pub(super) struct ClauseUse {
    pub(super) clause: usize,
    /// The positions that a call may fit.
    pub(super) in_target: Vec<usize>,
    pub(super) in_spoiler: Vec<usize>,
    pub(super) opens_spoiler: bool,
}

impl Callees {
    /// Adds the callee with the next id.
    pub fn declare(&mut self, name: &str, contracts: &Contracts) {
        let functions = contracts.functions_matching(&crate::contract::demangle(name));
        let positions = |pattern: &Automaton| -> Vec<usize> {
            (0..pattern.calls.len())
                .filter(|&position| functions.contains(&pattern.calls[position].function))
                .collect()
        };
        let uses = contracts.clauses.iter().enumerate().filter_map(|(index, clause)| {
            let Rule::Contract { target, spoiler } = &clause.rule else { return None };
            let (in_target, in_spoiler) = (positions(target), positions(spoiler));
            let opens_spoiler = in_spoiler.iter().any(|position| spoiler.first.contains(position));
            (!in_target.is_empty() || !in_spoiler.is_empty()).then_some(ClauseUse {
                clause: index,
                in_target,
                in_spoiler,
                opens_spoiler,
            })
        });
        let signature = contracts.signature_of(&functions);
        self.0.push(Callee {
            name: name.to_owned(),
            uses: uses.collect(),
            argument_types: signature
                .iter()
                .flat_map(|line| &line.parameters)
                .map(|parameter| parameter.leaf)
                .collect(),
            result_type: signature.map_or(Leaf::Unknown, |line| line.result.leaf),
        });
    }

    pub fn name(&self, callee: CalleeId) -> &str {
        self.0.get(callee as usize).map_or("?", |callee| &callee.name)
    }

    /// `None` if no clause names it.
    pub(super) fn named(&self, callee: CalleeId) -> Option<&Callee> {
        self.0.get(callee as usize).filter(|callee| !callee.uses.is_empty())
    }
}
