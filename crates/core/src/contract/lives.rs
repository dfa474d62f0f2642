//! Which of a clause's variables the `drop` clauses bear on, and how.

use super::{CallPattern, Clause, Contracts, Leaf, Rule, Term, VariableSet};

impl CallPattern {
    /// The variable that it gets only from its result, as a set of at most one.
    pub(crate) fn returned(&self) -> VariableSet {
        match self.result {
            Term::Variable(variable) if !self.arguments.contains(&self.result) => {
                1 << variable & self.variables()
            }
            _ => 0,
        }
    }
}

impl Contracts {
    fn drops(&self) -> impl Iterator<Item = &Clause> {
        self.clauses.iter().filter(|clause| matches!(clause.rule, Rule::Drop { .. }))
    }

    /// The variables of `clause` whose values a `drop` can end.
    ///
    /// A pack that drops descriptor 3 says nothing of a mask or an index that is 3 too. So it ends
    /// a variable that is declared as a number, and not as a pointer, only if the names agree.
    pub fn droppable(&self, clause: &Clause) -> VariableSet {
        let is_ended = |&variable: &usize| {
            self.drops().any(|drop| {
                !drop.place.source.is_pack
                    || drop.variables.first() == Some(&clause.variables[variable])
                    || !self.is_declared_a_number(clause, variable)
            })
        };
        (0..clause.variables.len()).filter(is_ended).fold(0, |all, variable| all | 1 << variable)
    }

    pub(super) fn is_declared_a_number(&self, clause: &Clause, variable: usize) -> bool {
        clause.calls().into_iter().any(|call| {
            let Some(line) = &self.functions[call.function].signature else { return false };
            let arguments = call.arguments.iter().zip(&line.parameters);
            arguments.chain([(&call.result, &line.result)]).any(|(term, declared)| {
                *term == Term::Variable(variable)
                    && matches!(declared.leaf, Leaf::Int { .. } | Leaf::Bool)
                    && declared.leaf != Leaf::POINTER
            })
        })
    }

    /// The variables whose objects another thread can drop without ending a target of `clause`.
    ///
    /// A thread can get a new object at an old address in ways that no clause names. So where the
    /// two sides meet on an argument, and the spoiler does not name the drop, a drop parts them.
    pub(crate) fn outlivable(&self, clause: &Clause) -> VariableSet {
        let Rule::Contract { target, spoiler } = &clause.rule else { return 0 };
        let name = |call: &CallPattern| &self.functions[call.function].name;
        let may_drop = |call| {
            let (own, mut drops) = (name(call), self.drops().flat_map(Clause::calls).map(name));
            drops.any(|drop| drop.matches(own.as_str()) || own.matches(drop.as_str()))
        };
        let returned = target.calls.iter().fold(0, |all, call| all | call.returned());
        let parting = match spoiler.calls.iter().any(may_drop) {
            true => 0,
            false => spoiler.variables() & !returned,
        };
        target.variables() & !parting & self.droppable(clause)
    }
}

#[cfg(test)]
mod tests {
    use crate::contract::{Contracts, Source, Sources};

    /// The file `pack` drops descriptors, and any other name is the text of the user's file.
    struct Files;

    impl Sources for Files {
        fn open(&self, name: &str, _: Option<&Source>) -> Result<Source, String> {
            let is_pack = name == "pack";
            let text = if is_pack { "drop close(Fd);" } else { name }.to_owned();
            Ok(Source { identity: name.to_owned(), path: name.to_owned(), text, is_pack })
        }
    }

    #[test]
    fn a_packs_drop_spares_numbers_of_other_names() {
        let own = "fn f(i32, i32, ptr); serial s: writes f(Fd, Index, List);";
        let droppable = |other: &str| {
            let contracts =
                Contracts::compile(&[own.to_owned(), other.to_owned()], &Files).unwrap();
            contracts.droppable(&contracts.clauses[0])
        };
        assert_eq!(droppable("pack"), 0b101);
        assert_eq!(droppable("drop close(Fd);"), 0b111);
    }
}
