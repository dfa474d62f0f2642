//! For each function of the program, the clauses that name it and where.

use super::call::{Binding, Call, Fit};
use crate::{
    contract::{CallPattern, Clause, Contracts, FunctionId, Leaf, Rule, java},
    trace::CalleeId,
};

/// The functions that a trace has declared, by id. Several detectors can share one.
#[derive(Default)]
pub struct Callees {
    all: Vec<Callee>,
    /// The clauses that are given no calls.
    ignored: Vec<usize>,
}

#[derive(Default)]
pub(super) struct Callee {
    pub(super) name: String,
    /// The contracts' names that stand for it.
    pub(super) functions: Vec<FunctionId>,
    pub(super) uses: Vec<ClauseUse>,
    pub(super) rules: Vec<RuleUse>,
    /// The clauses whose `within` names it, and whose sides do not.
    pub(super) scope_of: Vec<usize>,
    pub(super) argument_types: Vec<Leaf>,
    pub(super) result_type: Leaf,
    /// Some clause gives its result to a variable, so it may return a new object.
    pub(super) returns_object: bool,
}

/// How a `contract` clause names a function.
pub(super) struct ClauseUse {
    pub(super) clause: usize,
    /// Counts `contract` clauses only.
    pub(super) checker: usize,
    /// The positions that a call may fit.
    pub(super) in_target: Vec<usize>,
    pub(super) in_spoiler: Vec<usize>,
    pub(super) opens_spoiler: bool,
    /// It may be in a target, and the clause has `within`.
    pub(super) needs_scope: bool,
    pub(super) opens_target: bool,
    /// Whether a call of it can have another of its instance after it, and another before it.
    pub(super) may_be_followed: bool,
    pub(super) may_follow: bool,
}

/// How a clause of another kind names a function.
pub(super) struct RuleUse {
    pub(super) clause: usize,
    /// The calls of its left and right lists that a call may fit.
    positions: [Vec<usize>; 2],
}

impl Callee {
    /// The clauses that name it.
    pub(super) fn clauses(&self) -> impl Iterator<Item = usize> {
        self.uses.iter().map(|uses| uses.clause).chain(self.rules.iter().map(|uses| uses.clause))
    }

    /// The clauses other than `contract` that name it.
    pub(super) fn mentions<'a>(
        &'a self,
        contracts: &'a Contracts,
    ) -> impl Iterator<Item = Mention<'a>> {
        self.rules.iter().map(|uses| Mention {
            index: uses.clause,
            clause: &contracts.clauses[uses.clause],
            positions: &uses.positions,
        })
    }
}

/// One of a clause's two lists of calls; see [`Rule::lists`].
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Side {
    /// Senders, acquires, writes, or the only list.
    Left,
    /// Receivers, releases or reads.
    Right,
}

/// A [`RuleUse`] together with its clause.
#[derive(Clone, Copy)]
pub(super) struct Mention<'a> {
    pub(super) index: usize,
    pub(super) clause: &'a Clause,
    positions: &'a [Vec<usize>; 2],
}

impl<'a> Mention<'a> {
    /// The calls on one side that name the function.
    pub(super) fn patterns(self, side: Side) -> impl Iterator<Item = &'a CallPattern> {
        let list = self.clause.rule.lists()[side as usize];
        self.positions[side as usize].iter().map(move |&position| &list[position])
    }

    /// How a finished call fits each of [`patterns`](Self::patterns). Without `call`, that is unknown.
    pub(super) fn fits(self, side: Side, call: Option<&Call>) -> impl Iterator<Item = Fit> {
        let variable_count = self.clause.variables.len();
        self.patterns(side).map(move |pattern| {
            call.map_or(Fit::Unknown, |call| Binding::fit(pattern, call, variable_count))
        })
    }

    /// As [`fits`](Self::fits), for a call that has no result yet.
    pub(super) fn entry_fits(self, side: Side, call: Option<&Call>) -> impl Iterator<Item = Fit> {
        self.patterns(side).map(move |pattern| {
            call.map_or(Fit::Unknown, |call| Binding::fit_entry(pattern, call, self.clause))
        })
    }
}

impl Callees {
    /// Adds the callee with the next id.
    pub fn declare(&mut self, name: &str, contracts: &Contracts) {
        let functions = contracts.functions_matching(&crate::contract::demangle(name));
        let positions = |calls: &[CallPattern]| -> Vec<usize> {
            (0..calls.len()).filter(|&at| functions.contains(&calls[at].function)).collect()
        };
        let (mut uses, mut rules, mut checkers) = (Vec::new(), Vec::new(), 0);
        let mut scope_of = Vec::new();
        let is_static = name.contains(java::STATIC);
        let is_the_jdks = name.ends_with(java::MADE_BY_THE_JDK);
        for (clause, Clause { rule, within, .. }) in contracts.clauses.iter().enumerate() {
            let is_scope =
                !is_the_jdks && !positions(within).is_empty() && !self.ignored.contains(&clause);
            let mut positions = rule.lists().map(positions);
            if let Some(this) = contracts.clauses[clause].same_object().filter(|_| is_static) {
                for (positions, calls) in positions.iter_mut().zip(rule.lists()) {
                    positions.retain(|&at| !calls[at].has(this));
                }
            }
            let is_named = positions.iter().any(|side| !side.is_empty())
                && !self.ignored.contains(&clause)
                && (!is_the_jdks || matches!(rule, Rule::Sync { .. } | Rule::Lock { .. }));
            if let Rule::Contract { target, spoiler } = rule {
                let [in_target, in_spoiler] = positions;
                let opens_spoiler = in_spoiler.iter().any(|at| spoiler.first.contains(at));
                let opens_target = in_target.iter().any(|at| target.first.contains(at));
                let places = || {
                    [(target, &in_target), (spoiler, &in_spoiler)]
                        .into_iter()
                        .flat_map(|(side, all)| all.iter().map(move |&at| (side, at)))
                };
                let may_be_followed = places().any(|(side, at)| !side.follow[at].is_empty());
                let may_follow =
                    places().any(|(side, at)| side.follow.iter().any(|next| next.contains(&at)));
                let checker = checkers;
                checkers += 1;
                if is_named {
                    let needs_scope = !within.is_empty() && !in_target.is_empty();
                    uses.push(ClauseUse {
                        clause,
                        checker,
                        in_target,
                        in_spoiler,
                        opens_spoiler,
                        needs_scope,
                        opens_target,
                        may_be_followed,
                        may_follow,
                    });
                } else if is_scope {
                    scope_of.push(clause);
                }
            } else if is_named && !matches!(rule, Rule::Task { .. }) {
                // An event source applies `task` clauses, by giving each task a `tid`.
                rules.push(RuleUse { clause, positions });
            }
        }
        let signature = contracts.signature_of(&functions);
        self.all.push(Callee {
            name: java::shown_name(name).to_owned(),
            functions: functions.clone(),
            uses,
            rules,
            scope_of,
            argument_types: signature
                .iter()
                .flat_map(|line| &line.parameters)
                .map(|parameter| parameter.leaf)
                .collect(),
            result_type: signature.map_or(Leaf::Unknown, |line| line.result.leaf),
            returns_object: contracts
                .calls()
                .any(|call| functions.contains(&call.function) && call.returned() != 0),
        });
    }

    /// Gives a clause no more calls. One that had no probes of its own would see only the functions
    /// that it shares with others, without the values that it needs, and put those calls in doubt.
    pub(crate) fn ignore(&mut self, clause: usize) {
        if !self.ignored.contains(&clause) {
            self.ignored.push(clause);
            for callee in &mut self.all {
                callee.uses.retain(|uses| uses.clause != clause);
                callee.rules.retain(|uses| uses.clause != clause);
                callee.scope_of.retain(|&other| other != clause);
            }
        }
    }

    /// The name that reports give it, or `?`.
    pub fn name(&self, callee: CalleeId) -> &str {
        self.all.get(callee as usize).map_or("?", |callee| &callee.name)
    }

    /// `None` if no clause names it.
    pub(super) fn named(&self, callee: CalleeId) -> Option<&Callee> {
        self.all.get(callee as usize).filter(|callee| {
            !callee.uses.is_empty() || !callee.rules.is_empty() || !callee.scope_of.is_empty()
        })
    }
}
