//! Checks the clauses that are lists of calls rather than regular expressions.

use super::{
    Base, CallPattern, Invariant, LockAddress, LockKey, Place, Rule, Term, VariableSet,
    clause::{Checked, Checker, SAME_OBJECT},
    syntax::{Address, Call, Formula, Named, TermKind},
};

/// Whether no variable occurs in all of `calls`.
pub(super) fn shares_no_variable(calls: &[&Call]) -> bool {
    !variable_names(calls[0])
        .iter()
        .any(|name| calls.iter().all(|call| variable_names(call).contains(name)))
}

fn variable_names(call: &Call) -> Vec<&str> {
    let terms = call.arguments.iter().flatten().chain(&call.result);
    let named = terms.filter_map(|term| match &term.kind {
        TermKind::Variable(name) => Some(name.as_str()),
        _ => None,
    });
    named.chain(call.arguments.is_none().then_some(SAME_OBJECT)).collect()
}

/// These calls take effect on entry, when there is no result yet.
fn without_results(calls: &[Call], why: &str) -> Checked<()> {
    let mut results = calls.iter().filter_map(|call| call.result.as_ref());
    match results.find(|term| !matches!(term.kind, TermKind::Any)) {
        Some(term) => Err(term.place.error("this call's result cannot be matched", why)),
        None => Ok(()),
    }
}

impl Checker<'_> {
    fn list(&mut self, calls: &[Call]) -> Checked<Vec<CallPattern>> {
        calls.iter().map(|call| self.call(call)).collect()
    }

    /// The two lists, and the variables that all their calls have.
    pub(super) fn keyed(
        &mut self,
        lists: [&[Call]; 2],
    ) -> Checked<([Vec<CallPattern>; 2], VariableSet)> {
        let patterns = [self.list(lists[0])?, self.list(lists[1])?];
        let all = || patterns.iter().flatten();
        let key = all().fold(VariableSet::MAX, |key, call| key & call.variables());
        for variable in (0..self.variables.len()).filter(|variable| key >> variable & 1 == 0) {
            // On one side only, a variable of the `where` cannot be meant to pair the two sides.
            let is_local = self.is_filtered(&self.variables[variable])
                && !patterns.iter().all(|list| list.iter().any(|call| call.has(variable)));
            if !is_local && all().filter(|call| call.has(variable)).count() > 1 {
                self.in_every_call(variable, lists.into_iter().flatten().zip(all()))?;
            }
        }
        Ok((patterns, key))
    }

    fn in_every_call<'a>(
        &self,
        variable: usize,
        mut calls: impl Iterator<Item = (&'a Call, &'a CallPattern)>,
    ) -> Checked<()> {
        let Some((call, _)) = calls.find(|(_, pattern)| !pattern.has(variable)) else {
            return Ok(());
        };
        let message = format!("`{}` is missing from this call", self.variables[variable]);
        let hint = "calls are paired by the variables that all of them have; \
            add it, or give this call a clause of its own";
        Err(call.name.place.error(message, hint))
    }

    pub(super) fn drop_rule(&mut self, calls: &[Call], place: &Place) -> Checked<Rule> {
        without_results(calls, "a life ends when the call starts; name the function that frees")?;
        // The object must be variable 0. It is the one that the `where` leaves alone, or the first.
        let names = variable_names(&calls[0]);
        let object = names.iter().find(|name| !self.is_filtered(name)).or(names.first());
        self.variables.extend(object.map(|&name| name.to_owned()));
        let ([calls, _], key) = self.keyed([calls, &[]])?;
        if key & 1 == 0 || !self.variables[1..].iter().all(|name| self.is_filtered(name)) {
            let message = "a `drop` has exactly one variable: the object whose life ends";
            return Err(place.error(message, "write `drop pool_free(_, Object);`"));
        }
        Ok(Rule::Drop { calls })
    }

    pub(super) fn task_rule(&mut self, calls: &[Call], place: &Place) -> Checked<Rule> {
        without_results(calls, "a task runs from the start of the call; name it by an argument")?;
        let ([calls, _], key) = self.keyed([calls, &[]])?;
        let has_literal =
            calls.iter().flat_map(CallPattern::terms).any(|term| matches!(term, Term::Literal(_)));
        if key != 1 || self.variables.len() != 1 || has_literal {
            let message = "a `task` has exactly one variable, the task, and no literal";
            return Err(place.error(message, "write `task scheduler_run(_, Task);`"));
        }
        Ok(Rule::Task { calls })
    }

    pub(super) fn lock_rule(
        &mut self,
        lists: [&[Call]; 2],
        shared: bool,
        name: &Named,
        alias: Option<&Named>,
    ) -> Checked<Rule> {
        without_results(lists[1], "a lock is released when the call starts")?;
        let ([acquires, releases], key) = self.keyed(lists)?;
        let lock = match (key.count_ones(), alias) {
            (0, _) => LockKey::Named(alias.unwrap_or(name).text.clone()),
            (_, Some(alias)) => {
                let hint = "`as` is for calls that share no variable; remove it";
                return Err(alias.place.error("the variables already say which lock it is", hint));
            }
            (1, None) => LockKey::Variable(key.trailing_zeros() as usize),
            (_, None) => LockKey::Variables(key),
        };
        Ok(Rule::Lock { acquires, releases, shared, lock })
    }

    pub(super) fn guarded_rule(
        &mut self,
        calls: &[Call],
        lock: &Address,
        shared: bool,
    ) -> Checked<Rule> {
        without_results(calls, "the lock is needed when the call starts")?;
        let patterns = self.list(calls)?;
        let lock = self.lock_address(lock)?;
        if let Base::Variable(variable) = lock.base {
            self.in_every_call(variable, calls.iter().zip(&patterns))?;
        }
        Ok(Rule::Guarded { calls: patterns, lock, shared })
    }

    pub(super) fn invariant_rule(
        &mut self,
        calls: &[Call],
        lock: &Address,
        formula: &Formula,
    ) -> Checked<Rule> {
        let patterns = self.list(calls)?;
        let lock = self.lock_address(lock)?;
        let Some(first) = formula.objects.first() else {
            return Err(formula.place.error("this reads no field", "compare one, like `C.count`"));
        };
        let object = self.known_variable(first)?;
        if let Some(other) = formula.objects.iter().find(|other| other.text != first.text) {
            let hint = format!("use the fields of `{}` alone", first.text);
            return Err(other.place.error("an invariant is about one object", hint));
        }
        if lock.base != Base::Variable(object) || lock.is_indirect {
            let hint = format!("write `{0}.lock` or `{0} + 16`", first.text);
            return Err(lock.place.error("an invariant's lock must lie inside its object", hint));
        }
        self.in_every_call(object, calls.iter().zip(&patterns))?;
        let invariant = Invariant {
            object,
            lock,
            fields: formula.fields.clone(),
            condition: formula.condition.clone(),
            condition_place: formula.place.clone(),
        };
        Ok(Rule::Invariant { calls: patterns, invariant: Box::new(invariant) })
    }

    fn known_variable(&self, name: &Named) -> Checked<usize> {
        self.variables.iter().position(|variable| *variable == name.text).ok_or_else(|| {
            name.place.error(
                format!("no call of this clause has the variable `{}`", name.text),
                "bare names share `this`; quote a global whose name is capitalised",
            )
        })
    }

    fn lock_address(&self, address: &Address) -> Checked<LockAddress> {
        let Address { base, is_quoted, fields, offset, is_indirect, place } = address;
        let name = base.text.as_str();
        let is_plain = fields.is_empty() && *offset == 0 && !is_indirect;
        let is_variable =
            name == SAME_OBJECT || name.starts_with(char::is_uppercase) && !name.contains("::");
        let base = if is_plain && self.scope.named_locks.contains(&name) {
            Base::Named(name.to_owned())
        } else if is_variable && !is_quoted {
            Base::Variable(self.known_variable(base)?)
        } else {
            Base::Global(name.to_owned())
        };
        Ok(LockAddress {
            base,
            fields: fields.clone(),
            offset: *offset,
            is_indirect: *is_indirect,
            place: place.clone(),
        })
    }
}

impl CallPattern {
    /// Whether an argument or the result is `variable`.
    pub fn has(&self, variable: usize) -> bool {
        self.variables() >> variable & 1 != 0
    }

    /// The first argument that is `variable`. `None` if only the result is.
    pub fn position_of(&self, variable: usize) -> Option<usize> {
        self.arguments.iter().position(|term| *term == Term::Variable(variable))
    }
}
