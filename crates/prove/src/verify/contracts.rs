//! What a method's contract means, to the method and to its callers alike.

use contractmon_classfile::{Member, Op, Type};

use super::{
    eval::Scope,
    heap::{Location, Slot, Version},
    run::{Run, Step},
    state::{Hold, Origin, State, Value},
};
use crate::{
    model::{Contract, Mode, Part},
    program::{MethodRef, is_spelling_of},
    report::Obligation,
    spec::{Expr, ExprKind},
};

/// Whether a call is of the method, or of a constructor of the class, that has this name.
pub(super) fn is_call_of(call: &Member, name: &str) -> bool {
    &*call.name == name || &*call.name == "<init>" && is_spelling_of(name, &call.class)
}

pub(super) fn first_call(method: MethodRef<'_>, name: &str) -> Option<u32> {
    let mut ops = (0..).zip(method.ops());
    ops.find(|(_, op)| matches!(op, Op::Invoke(_, call) if is_call_of(call, name)))
        .map(|(at, _)| at)
}

/// The lock of `locked(lock)`, `lock.locked` or `read_locked(lock)`, and whether it is the last.
fn lock_in(conjunct: &Expr) -> Option<(&Expr, bool)> {
    match &conjunct.kind {
        ExprKind::Field(lock, name) if name == "locked" && lock.last_name().is_some() => {
            Some((lock, false))
        }
        _ => (conjunct.argument_of("locked").map(|lock| (lock, false)))
            .or(conjunct.argument_of("read_locked").map(|lock| (lock, true))),
    }
}

fn is_about_a_lock(conjunct: &Expr) -> bool {
    lock_in(if let ExprKind::Not(inner) = &conjunct.kind { inner } else { conjunct }).is_some()
}

/// The preconditions but those on locks. A method starts with just the locks that it requires.
pub(super) fn plain_preconditions(contract: Contract<'_>) -> impl Iterator<Item = &Expr> {
    contract.requires().filter(|conjunct| !is_about_a_lock(conjunct))
}

impl<'a> Run<'_, 'a> {
    /// The parameters' names: those of the contract, else those of the class file.
    pub(super) fn parameter_names(&self, method: MethodRef<'a>) -> Vec<String> {
        let contract = self.model.contracts.get(&method);
        let written = contract.and_then(|contract| contract.spec?.parameters.as_ref());
        let declared = contract
            .and_then(|it| self.program.find(it.class, method.name(), &method.method.descriptor));
        let name = |index: usize| {
            let written = written.and_then(|all| all.get(index)).map(|it| it.name.clone());
            let recorded =
                declared.unwrap_or(method).method.0.parameter_name(index).map(|it| it.to_string());
            written.or(recorded).unwrap_or_else(|| format!("arg{index}"))
        };
        (0..method.method.signature().parameters.len()).map(name).collect()
    }

    pub(super) fn contract_scope(
        &self,
        method: MethodRef<'a>,
        contract: Contract<'a>,
        arguments: &[Value<'a>],
        heap: Version,
    ) -> Scope<'a> {
        // Callers and the method itself must read the contract alike, so only declared types count.
        let declared = |value: Value<'a>, ty| Value { ty, origin: Origin::Unknown, ..value };
        let this = arguments.first().filter(|_| !method.is_static());
        let rest = &arguments[usize::from(this.is_some())..];
        let typed = rest
            .iter()
            .zip(method.method.0.signature().parameters)
            .map(|(&it, ty)| declared(it, ty));
        let names = self.parameter_names(method).into_iter().zip(typed).collect();
        Scope {
            names,
            ..Scope::new(
                self,
                contract.class,
                this.map(|&it| declared(it, contract.class.ty())),
                heap,
            )
        }
    }

    /// The scope of a loop's invariant or a `share`, which has the local variables.
    pub(super) fn code_scope(&self, state: &State<'a>, at: u32) -> Scope<'a> {
        let Some(frame) = self.frames.last() else {
            return Scope::new(self, self.class, None, state.heap);
        };
        let this = frame.arguments.first().copied().filter(|_| !frame.method.is_static());
        let names = self.local_names(frame.method, state, at);
        let old = Some((frame.old, frame.newest));
        Scope {
            names,
            old,
            knows_locks: true,
            ..Scope::new(self, frame.method.class, this, state.heap)
        }
    }

    pub(super) fn local_names(
        &self,
        method: MethodRef<'a>,
        state: &State<'a>,
        at: u32,
    ) -> Vec<(String, Value<'a>)> {
        let mut parameters = Vec::new();
        let mut slot = usize::from(!method.is_static());
        for (name, ty) in
            self.parameter_names(method).into_iter().zip(method.method.0.signature().parameters)
        {
            parameters.push((slot, name, ty));
            slot += ty.slots();
        }
        let named = |(slot, value): (usize, &Option<Value<'a>>)| {
            let value = (*value)?;
            let recorded = method.method.0.code.as_ref()?.local(u16::try_from(slot).ok()?, at);
            let (name, ty) = match (parameters.iter().find(|(it, ..)| *it == slot), recorded) {
                (Some((_, name, ty)), _) => (name.clone(), *ty),
                (_, Some(local)) => (local.name.to_string(), Type::parse(&local.descriptor)?),
                _ => (format!("local{slot}"), value.ty),
            };
            Some((name, if self.is_subtype(value.ty, ty) { value } else { Value { ty, ..value } }))
        };
        state
            .locals
            .iter()
            .enumerate()
            .skip(usize::from(!method.is_static()))
            .filter_map(named)
            .collect()
    }

    /// The locks that a caller must hold.
    pub(super) fn required_holds(
        &mut self,
        contract: Contract<'a>,
        scope: &Scope<'a>,
    ) -> Step<'a, Vec<Hold<'a>>> {
        let mut holds = Vec::new();
        if let Some(lock) = contract.guard {
            let this = scope.this.filter(|_| !lock.is_static);
            let owner = this.map_or_else(|| self.class_object(lock.class), |this| this.term);
            holds.push(Hold { lock, owner, mode: Mode::Write });
        }
        for (lock, for_reading) in contract.requires().filter_map(lock_in) {
            for hold in self.evaluator().holds(lock, for_reading, scope)? {
                if !holds.contains(&hold) {
                    holds.push(hold);
                }
            }
        }
        Ok(holds)
    }

    /// For each argument, whether the preconditions claim its content. The caller lends such an
    /// array or collection, and gives any other away.
    pub(super) fn lent_arguments(
        &mut self,
        method: MethodRef<'a>,
        contract: Contract<'a>,
        arguments: &[Value<'a>],
        heap: Version,
    ) -> Step<'a, Vec<bool>> {
        // The answer must not depend on which arguments happen to be equal.
        let stand_ins: Vec<_> = arguments.iter().map(|it| self.arbitrary(it.ty, None)).collect();
        let (scope, mut claims) =
            (self.contract_scope(method, contract, &stand_ins, heap), Vec::new());
        for conjunct in plain_preconditions(contract) {
            claims
                .extend(self.formula(conjunct, &scope)?.1.claims.into_iter().map(|it| it.location));
        }
        claims.retain(|claim| claim.slot == Slot::Content);
        let is_lent = |it: &Value<'a>| {
            claims.iter().any(|claim| !claim.object.is_literally(it.term).is_false())
        };
        Ok(stand_ins.iter().map(is_lent).collect())
    }

    /// Requires the preconditions but those on locks, and gives the access that they claim.
    pub(super) fn require_preconditions(
        &mut self,
        state: &State<'a>,
        method: MethodRef<'a>,
        contract: Contract<'a>,
        scope: &Scope<'a>,
    ) -> Step<'a, Vec<(Location<'a>, Mode)>> {
        let mut claimed = Vec::new();
        for conjunct in plain_preconditions(contract) {
            let (holds, notes) = self.formula(conjunct, scope)?;
            let problem =
                format!("the precondition `{}` of {method} may not hold", conjunct.place.text());
            let goal = self.require(state, Obligation::Precondition, holds, problem);
            goal.stated_at(&conjunct.place)
                .doubted(state.doubt.as_ref().filter(|_| !notes.claims.is_empty()));
            goal.about = scope.this.map(|this| (contract.class, this.term));
            if let Some(limit) = self.read_limit.as_ref().filter(|_| self.is_pure) {
                let is_within = self.terms.all(notes.reads.iter().map(|read| limit.covers(read)));
                self.require(
                    state,
                    Obligation::Reads,
                    is_within,
                    format!("{method} reads more than `reads` lists"),
                );
            }
            claimed.extend(notes.claims.into_iter().map(|claim| (claim.location, claim.mode)));
        }
        Ok(claimed)
    }

    /// Requires all that a call needs, and gives the access that the preconditions claim.
    pub(super) fn require_of_caller(
        &mut self,
        state: &State<'a>,
        method: MethodRef<'a>,
        contract: Contract<'a>,
        arguments: &[Value<'a>],
    ) -> Step<'a, Vec<(Location<'a>, Mode)>> {
        let scope = self.contract_scope(method, contract, arguments, state.heap);
        let is_followed = !self.model.is_modular(self.program, method);
        for hold in self.required_holds(contract, &scope)? {
            // A constructor has the footprint without the lock.
            let is_building =
                self.terms.bool(is_followed).and(self.is_building(state.heap, hold.owner));
            let is_held = self.count(state.heap, hold).at_least(1).or(is_building);
            let problem = format!("{method} is called without the lock `{}`", hold.lock);
            let doubt = hold.lock.doubt(self.program);
            let goal =
                self.require(state, Obligation::Precondition, is_held, problem).doubted(doubt);
            goal.about(hold.lock.class, hold.owner).doubted(state.doubt.as_ref());
        }
        let with_locks = Scope { knows_locks: true, ..scope.clone() };
        for conjunct in
            contract.requires().filter(|it| is_about_a_lock(it) && lock_in(it).is_none())
        {
            let holds = self.formula(conjunct, &with_locks)?.0;
            let problem =
                format!("the precondition `{}` of {method} may not hold", conjunct.place.text());
            self.require(state, Obligation::Precondition, holds, problem)
                .stated_at(&conjunct.place);
        }
        self.require_preconditions(state, method, contract, &scope)
    }

    /// What `writes` lists. Without it, all that the preconditions give the right to write.
    pub(super) fn write_set(
        &mut self,
        state: &State<'a>,
        contract: Contract<'a>,
        scope: &Scope<'a>,
        holds: &[Hold<'a>],
        claimed: Vec<(Location<'a>, Mode)>,
        is_own: bool,
    ) -> Step<'a, Vec<Location<'a>>> {
        if let Some(sets) = contract.clauses().and_then(|all| all.writes.as_ref()) {
            let (set, notes) =
                self.locations(&sets.iter().map(Part::Written).collect::<Vec<_>>(), scope)?;
            if is_own {
                self.require_defined(state, notes);
            }
            return Ok(set);
        }
        let writable = claimed.into_iter().filter(|(_, mode)| *mode == Mode::Write);
        let mut set: Vec<_> = writable.map(|(location, _)| location).collect();
        for &hold in holds.iter().filter(|hold| hold.mode == Mode::Write) {
            set.extend(self.footprint(scope.heap, hold)?);
        }
        Ok(if contract.is_pure() { Vec::new() } else { set })
    }

    /// What holds of a required lock before and after a method. Only a private one may start or
    /// end with the invariant broken.
    pub(super) fn assume_held(
        &mut self,
        state: &State<'a>,
        method: MethodRef<'a>,
        holds: &[Hold<'a>],
    ) -> Step<'a> {
        for &hold in holds {
            let has = self.has_footprint(state.heap, hold)?;
            self.assume(state, has);
            if !method.method.flags.is_private() {
                self.assume_invariant(state, hold, self.always())?;
            }
        }
        Ok(())
    }
}
