//! Proves one method for every caller that its contract allows.

use contractmon_classfile::Type;

use super::{
    contracts::{first_call, plain_preconditions},
    eval::Scope,
    locks::Occasion,
    run::{Run, Step, WriteLimit},
    state::{Block, Hold, State, Value},
};
use crate::{
    model::Contract,
    program::MethodRef,
    report::Obligation,
    smt::{Answer, Term},
    spec::{Expr, Share},
};

/// What the ends of the method are held to.
struct Promise<'a> {
    method: MethodRef<'a>,
    contract: Contract<'a>,
    scope: Scope<'a>,
    holds: Vec<Hold<'a>>,
    block: Option<Block<'a>>,
}

impl<'a> Run<'_, 'a> {
    /// Collects the method's goals. Gives the condition under which it throws.
    pub(super) fn execute_entry(&mut self, method: MethodRef<'a>) -> Step<'a, Term<'a>> {
        let blank = Contract { class: method.class, spec: None, guard: None };
        let contract = self.model.contracts.get(&method).copied().unwrap_or(blank);
        let heap = self.heap.start(contract.demands_something());
        let mut state = self.blank_state(heap);
        self.push_frame(method, &[], &state);
        state.doubt = self.entry_doubt(method).map(Into::into);
        let mut arguments = self.arguments(&mut state, method, contract);
        let lent = self.lent_arguments(method, contract, &arguments, state.heap)?;
        for (argument, _) in arguments.iter_mut().zip(lent).filter(|&(_, is_lent)| is_lent) {
            *argument = argument.owned(argument.term.is(0).not());
        }
        self.frames[0].arguments.clone_from(&arguments);
        let mut scope = self.contract_scope(method, contract, &arguments, state.heap);
        let holds = self.assume_contract(&mut state, method, contract, &scope)?;
        if method.method.code.is_none() {
            return Ok(self.always());
        }
        self.frames[0].old = state.heap;
        let block = self.enter_method(&mut state, method, &arguments)?;
        (scope.old, scope.knows_locks) = (Some((state.heap, 0)), true);
        // What a synchronized method writes can be named only once it has its lock.
        let limits = self.write_limits.len();
        if limits == 0 && contract.clauses().is_some_and(|all| all.writes.is_some()) {
            scope.heap = state.heap;
            let set = self.write_set(&state, contract, &scope, &[], Vec::new(), true)?;
            let first_gained = self.log.gained.len();
            self.write_limits.push(WriteLimit { set, newest: 0, first_gained, of: "method" });
        }
        let promise = Promise { method, contract, scope, holds, block };
        let outflow = self.execute_body(state)?;
        self.write_limits.truncate(limits);
        let throws = self.terms.any(outflow.throws.iter().map(|(_, state)| state.reach));
        for (ends, returns) in [(outflow.returns, true), (outflow.throws, false)] {
            for (at, mut state) in ends.into_iter().filter(|(_, state)| !state.reach.is_false()) {
                self.move_to(at);
                self.leave(&mut state, &promise, returns)?;
            }
        }
        Ok(throws)
    }

    /// Why the method may not really be called by any thread with no lock held.
    fn entry_doubt(&self, method: MethodRef<'a>) -> Option<&'static str> {
        match self.program.implemented_by_handle(method) {
            Some("run" | "call") => None,
            Some(_) if method.method.flags.is_private() => {
                Some("it is not known under which locks a lambda runs")
            }
            _ if method.name() == "readObject" => Some("deserialization is not modelled"),
            _ if method.name() == "finalize" => Some("the order before `finalize` is not modelled"),
            _ => None,
        }
    }

    fn arguments(
        &mut self,
        state: &mut State<'a>,
        method: MethodRef<'a>,
        contract: Contract<'a>,
    ) -> Vec<Value<'a>> {
        let class = method.class;
        let types = method.method.0.signature().parameters;
        let mut arguments: Vec<_> = types.into_iter().map(|ty| self.arbitrary(ty, None)).collect();
        if method.is_initializer() {
            let object =
                if method.is_static() { self.class_object(class) } else { self.heap.new_object() };
            self.start_building(state, object, class);
            arguments.splice(..0, (!method.is_static()).then(|| Value::new(object, class.ty())));
        } else if !method.is_static() {
            let this = self.any_object(state, class);
            let is_by_hand =
                self.program.chain(class).iter().any(|it| self.model.shared_by_hand.contains(it));
            if is_by_hand && !self.model.contracts.contains_key(&method) {
                self.trust("other code calls these only on a shared object", method);
                let is_shared = self.is_shared(state.heap, this);
                self.assume(state, is_shared);
            }
            arguments.insert(0, this);
        }
        if contract.demands_something() && !method.method.flags.is_private() {
            self.trust("callers outside the classes given keep the preconditions of these", method);
        }
        arguments
    }

    /// Some finished object of a class.
    pub(super) fn any_object(
        &mut self,
        state: &State<'a>,
        class: crate::program::ClassRef<'a>,
    ) -> Value<'a> {
        let this = self.arbitrary(class.ty(), None);
        this.term.with_axiom(this.term.at_least(1));
        self.program
            .chain(class)
            .into_iter()
            .for_each(|it| self.assume_facts(state, it, this.term));
        this
    }

    /// Assumes the preconditions, checks that they are well formed, and sets the method's limits.
    fn assume_contract(
        &mut self,
        state: &mut State<'a>,
        method: MethodRef<'a>,
        contract: Contract<'a>,
        scope: &Scope<'a>,
    ) -> Step<'a, Vec<Hold<'a>>> {
        let holds = self.required_holds(contract, scope)?;
        self.assume_held(state, method, &holds)?;
        // Two required locks may be one, which is then still held just once.
        for &hold in &holds {
            let is_new = self.count(state.heap, hold).is(0);
            self.add_to_count(state, hold, 1, is_new);
        }
        let mut claimed = Vec::new();
        for conjunct in plain_preconditions(contract) {
            let (holds, notes) = self.formula(conjunct, scope)?;
            claimed.extend(notes.claims.iter().map(|claim| (claim.location.clone(), claim.mode)));
            self.require_defined(state, notes);
            self.assume(state, holds);
        }
        if let Some(first) = contract.requires().next()
            && self.prover.check(self.terms.all(self.log.assumed.iter().copied()), &[])
                == Answer::Impossible
        {
            let problem =
                format!("the contract is ill formed: the precondition of {method} can never hold");
            self.require(state, Obligation::WellFormed, self.never(), problem)
                .stated_at(&first.place)
                .assumed = 0;
        }
        let Some(clauses) = contract.clauses() else { return Ok(holds) };
        for share in clauses.shares.iter().filter(|_| contract.class == method.class) {
            let (Share::New(name) | Share::Before(_, name)) = share;
            if first_call(method, &name.text).is_none() {
                return Err(name
                    .place
                    .error(format!("{method} has no call of `{}`", name.text), "")
                    .into());
            }
        }
        self.is_pure = contract.is_pure();
        if let Some(reads) = &clauses.reads {
            let mut evaluator = self.evaluator();
            let (set, notes) = (evaluator.union(reads, scope)?, evaluator.notes);
            self.require_defined(state, notes);
            self.read_limit = Some(set);
        }
        if !method.method.flags.is_synchronized() || contract.demands_something() {
            let set = self.write_set(state, contract, scope, &holds, claimed, true)?;
            self.write_limits.push(WriteLimit { set, newest: 0, first_gained: 0, of: "method" });
        }
        Ok(holds)
    }

    fn leave(&mut self, state: &mut State<'a>, promise: &Promise<'a>, returns: bool) -> Step<'a> {
        let Promise { method, contract, .. } = *promise;
        let ty = method.method.0.signature().result;
        let result =
            state.stack.pop().filter(|_| returns && ty != Type::Void).map(|it| Value { ty, ..it });
        let clauses =
            contract.clauses().map(|all| if returns { &all.ensures } else { &all.signals });
        let clauses = clauses.map_or(&[][..], Vec::as_slice);
        // Callers go by the promises of such a method, so those must hold at its very end.
        let is_modular = !method.method.flags.is_synchronized()
            && (!method.is_initializer() || self.model.is_modular(self.program, method));
        if !is_modular {
            self.require_promises(state, promise, clauses, result)?;
        }
        promise.block.iter().try_for_each(|block| self.exit_monitor(state, block))?;
        result
            .filter(|_| !self.is_pure)
            .iter()
            .try_for_each(|&result| self.let_escape(state, result))?;
        if method.is_initializer() && returns {
            let when = if method.is_static() {
                "when the class is initialized"
            } else {
                "when the constructor returns"
            };
            self.publish(state, self.built[0], self.always(), Occasion::certain(when))?;
        }
        if is_modular {
            self.require_promises(state, promise, clauses, result)?;
        }
        if self.is_pure && !returns {
            self.require(
                state,
                Obligation::Purity,
                self.never(),
                format!("the pure method {method} may throw"),
            );
        }
        self.require_locks_as_at_start(state, promise, returns)
    }

    fn require_promises(
        &mut self,
        state: &State<'a>,
        promise: &Promise<'a>,
        clauses: &'a [Expr],
        result: Option<Value<'a>>,
    ) -> Step<'a> {
        let mut scope = Scope { heap: state.heap, ..promise.scope.clone() };
        scope.names.extend(result.map(|result| ("result".to_owned(), result)));
        for conjunct in clauses.iter().flat_map(Expr::conjuncts) {
            let (holds, notes) = self.formula(conjunct, &scope)?;
            let is_defined = self.terms.all(notes.needs.iter().map(|need| need.holds));
            self.require_defined(state, notes);
            let problem = format!("the postcondition `{}` may not hold", conjunct.place.text());
            let holds = scope.guard.and(is_defined).implies(holds);
            self.require(state, Obligation::Postcondition, holds, problem)
                .stated_at(&conjunct.place);
            scope.guard = scope.guard.and(holds);
        }
        Ok(())
    }

    fn require_locks_as_at_start(
        &mut self,
        state: &State<'a>,
        promise: &Promise<'a>,
        returns: bool,
    ) -> Step<'a> {
        let how = if returns { "returns" } else { "throws" };
        for hold in self.log.holds.clone().into_iter().filter(|hold| hold.lock.is_explicit()) {
            let required =
                promise.holds.iter().filter(|it| it.lock == hold.lock && it.mode == hold.mode);
            let count = self.terms.any(required.map(|it| it.owner.equals(hold.owner))).as_int();
            let is_same = self.count(state.heap, hold).equals(count);
            let problem =
                format!("`{}` may be left locked, or unlocked, when the method {how}", hold.lock);
            let goal = self.require(state, Obligation::Locking, is_same, problem);
            goal.about(hold.lock.class, hold.owner).advise("release it in a `finally` block");
            goal.doubted(
                returns.then_some("a method that passes a lock on to its caller is not modelled"),
            );
        }
        for &hold in &promise.holds {
            let has = self.has_footprint(state.heap, hold)?;
            let problem = format!(
                "the footprint of `{}` may not be this thread's when the method {how}",
                hold.lock
            );
            self.require(state, Obligation::Footprint, has, problem)
                .about(hold.lock.class, hold.owner);
            if !promise.method.method.flags.is_private() {
                let when = format!("when the method {how}");
                self.require_invariant(state, hold, self.always(), Occasion::certain(&when))?;
            }
        }
        Ok(())
    }
}
