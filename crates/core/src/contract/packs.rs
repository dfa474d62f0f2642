//! Which pack a clause comes from, and whether the user asked for it.

use super::{Clause, Contracts, FunctionId, Rule, Source, Term};
use crate::value::Value;

impl Source {
    /// The shipped pack that this is, or is a part of. A part's identity is `PACK/PART`.
    pub fn pack(&self) -> Option<&str> {
        self.identity.split('/').next().filter(|_| self.is_pack)
    }

    /// Whether it is a file that a shipped pack includes, and not the pack's main file.
    pub fn is_part_of_pack(&self) -> bool {
        self.is_pack && self.identity.contains('/')
    }
}

impl Clause {
    /// The shipped pack that it comes from.
    pub fn pack(&self) -> Option<&str> {
        self.place.source.pack()
    }

    /// Whether it is a pack's, and takes a negative result as its proof of a bug. Any call might
    /// fail, so only a run can judge it.
    pub fn waits_for_failure(&self) -> bool {
        let is_failure = |result: &Term| matches!(*result, Term::Literal(Value::Int(own)) if own.cast_signed() < 0);
        let Rule::Contract { target, .. } = &self.rule else { return false };
        self.pack().is_some() && target.calls.iter().any(|call| is_failure(&call.result))
    }
}

impl Contracts {
    /// Whether `clause` is here only in case it fits. If it does not, reports leave it out.
    /// That goes for all that is in a pack's parts, of which a program has a use for little.
    pub fn is_automatic(&self, clause: &Clause) -> bool {
        clause.place.source.is_part_of_pack()
            || clause.pack().is_some_and(|pack| self.automatic_packs.iter().any(|own| own == pack))
    }

    /// For each function, the pack that names it, unless a clause of the user's names it too.
    pub fn packs_of_functions(&self) -> Vec<Option<&str>> {
        let mut packs = vec![None; self.functions.len()];
        let (shipped, own): (Vec<_>, Vec<_>) =
            self.clauses.iter().partition(|clause| clause.pack().is_some());
        for clause in shipped.into_iter().chain(own) {
            clause.calls().iter().for_each(|call| packs[call.function] = clause.pack());
        }
        packs
    }

    /// The packs' clauses that cannot be checked without `function`. If one of those describes the
    /// program, the rest of its pack is among them, since they would accuse correct code without it.
    pub fn pack_clauses_needing(&self, function: FunctionId) -> Vec<&Clause> {
        let names_it =
            |clause: &Clause| clause.calls().iter().any(|call| call.function == function);
        let described =
            self.clauses.iter().filter(|own| !own.rule.can_be_violated() && names_it(own));
        let whole: Vec<&str> = described.filter_map(Clause::pack).collect();
        let needs_it = |clause: &&Clause| {
            clause.pack().is_some_and(|pack| whole.contains(&pack) || names_it(clause))
        };
        self.clauses.iter().filter(needs_it).collect()
    }

    /// A copy with only some of the clauses. Functions keep their indices, and clauses do not.
    pub fn with_only(&self, is_kept: impl Fn(&Clause) -> bool) -> Self {
        let mut copy = self.clone();
        copy.clauses.retain(is_kept);
        copy
    }
}
