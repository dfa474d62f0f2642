//! Calls of the program's own methods: followed into the body, or taken by the contract.

use contractmon_classfile::{Invoke, Member, Type};

use super::{
    flow::Outflow,
    heap::Change,
    locks::Occasion,
    run::{Run, Step, Stop},
    state::{Hold, Origin, State, Value},
};
use crate::{
    model::Contract,
    program::{MethodRef, is_spelling_of},
    spec::Share,
};

/// How many calls deep any method is followed.
const DEPTH_LIMIT: usize = 16;
/// The most instructions of a method that is followed though it need not be, and its greatest depth.
const HELPER_LIMITS: (usize, usize) = (40, 4);

impl<'a> Run<'_, 'a> {
    /// Pops the arguments, and gives them their declared types where those say more.
    pub(super) fn pop_arguments(
        &mut self,
        state: &mut State<'a>,
        types: &[Type<'a>],
    ) -> Step<'a, Vec<Value<'a>>> {
        let mut arguments = Vec::new();
        for &ty in types.iter().rev() {
            let value = self.pop(state, ty.slots())?;
            let keeps_type = self.is_subtype(value.ty, ty)
                || value.is_reference()
                    && value.ty != super::arithmetic::OBJECT
                    && self.program.class_of(ty).is_none();
            arguments.insert(0, if keeps_type { value } else { Value { ty, ..value } });
        }
        Ok(arguments)
    }

    pub(super) fn invoke(
        &mut self,
        state: &mut State<'a>,
        kind: Invoke,
        call: &'a Member,
        out: &mut Outflow<'a>,
    ) -> Step<'a> {
        let receiver = (kind != Invoke::Static).then_some(Type::Object(&call.class));
        let types: Vec<_> = receiver.into_iter().chain(call.signature().parameters).collect();
        self.share_before(state, call)?;
        let arguments = self.pop_arguments(state, &types)?;
        if receiver.is_some() {
            self.dereference(state, arguments[0], out);
        }
        if state.reach.is_false() {
            return Ok(());
        }
        let is_new =
            &*call.name == "<init>" && !self.built.iter().any(|&(it, _)| it == arguments[0].term);
        let (method, others) = self.targets(kind, call, &arguments);
        let contract = method.and_then(|method| self.model.contracts.get(&method).copied());
        let can_follow =
            others.is_empty() && method.is_some_and(|it| self.can_follow(it, &arguments));
        match (method, contract) {
            (Some(method), Some(contract))
                if !can_follow
                    || self.model.is_modular(self.program, method)
                        && (is_new || !method.is_initializer()) =>
            {
                self.call_by_contract(state, method, contract, &others, &arguments, out)?;
            }
            (Some(method), _) if can_follow => {
                if let Some(contract) = contract {
                    self.require_of_caller(state, method, contract, &arguments)?;
                }
                self.follow_or_skip(state, method, call, &arguments, is_new, out)?;
            }
            _ => {
                let demands = |it: &&MethodRef<'a>| {
                    self.model.contracts.get(it).is_some_and(|c| c.demands_something())
                };
                if let Some(other) = others.iter().find(demands) {
                    return Err(self.unmodelled(format!(
                        "the call may run {other}, which has a precondition"
                    )));
                } else if let Some(method) = method.filter(|&it| self.must_follow(it)) {
                    return Err(self.unmodelled(format!(
                        "{method} is recursive or too deep, and has no `ensures`"
                    )));
                }
                self.call_library(state, kind, call, &arguments, out)?;
            }
        }
        if is_new {
            self.after_construction(state, arguments[0])?;
        }
        Ok(())
    }

    /// The method that a call names, and the others that it may run.
    fn targets(
        &self,
        kind: Invoke,
        call: &Member,
        arguments: &[Value<'a>],
    ) -> (Option<MethodRef<'a>>, Vec<MethodRef<'a>>) {
        let named = self
            .program
            .method(call)
            .filter(|it| !it.is_initializer() || it.class.name == call.class);
        if matches!(kind, Invoke::Static | Invoke::Special)
            || named.is_some_and(|it| it.method.flags.is_private())
        {
            return (named, Vec::new());
        }
        let class = self.program.class_of(arguments[0].ty);
        let Some((class, method)) =
            class.and_then(|it| Some((it, self.program.find(it, &call.name, &call.descriptor)?)))
        else {
            return (None, Vec::new());
        };

        let is_exact = arguments[0].is_exactly(class);
        (Some(method), if is_exact { Vec::new() } else { self.program.overriders(class, method) })
    }

    /// Nothing else proves an internal method that uses a subject's fields.
    fn must_follow(&self, method: MethodRef<'a>) -> bool {
        self.program.is_internal(method) && self.prover.involved.contains(&method)
    }

    fn can_follow(&self, method: MethodRef<'a>, arguments: &[Value<'a>]) -> bool {
        if method.method.code.is_none()
            || self.frames.len() >= DEPTH_LIMIT
            || self.frames.iter().any(|frame| frame.method == method)
        {
            return false;
        } else if self.must_follow(method) || self.model.contracts.contains_key(&method) {
            return true;
        }
        // Any other method is proved on its own, so following it only adds precision.
        let is_short =
            method.ops().count() <= HELPER_LIMITS.0 && self.frames.len() <= HELPER_LIMITS.1;
        let is_building = self.frames[0].method.is_initializer();
        if self.is_close(method) {
            return is_short
                || is_building
                || self.has_contract()
                || arguments.iter().any(|it| it.content.is_some());
        }
        let is_utility =
            method.is_static() && !self.model.is_subject(method.class) && self.frames.len() <= 2;
        is_short && (is_utility || self.has_contract()) && !self.is_trusted(&method.to_string())
    }

    /// Whether the class of some method under way trusts `callee` not to call back.
    pub(super) fn is_trusted(&self, callee: &str) -> bool {
        self.frames.iter().any(|frame| self.model.trusts(frame.method.class, callee))
    }

    /// Whether a method belongs with the one that is being proved.
    fn is_close(&self, method: MethodRef<'a>) -> bool {
        let outermost = |name: &'a str| name.split('$').next();
        self.model.specs.contains_key(&method.class)
            || outermost(&method.class.0.name) == outermost(&self.class.0.name)
            || self.program.chain(self.class).contains(&method.class)
    }

    /// Follows a call. One that need not be followed, and cannot be, counts as a library's.
    fn follow_or_skip(
        &mut self,
        state: &mut State<'a>,
        method: MethodRef<'a>,
        call: &'a Member,
        arguments: &[Value<'a>],
        is_new: bool,
        outflow: &mut Outflow<'a>,
    ) -> Step<'a> {
        let (mark, frames, mut inside) = (self.log.mark(), self.frames.len(), state.clone());
        if is_new {
            self.start_building(&mut inside, arguments[0].term, method.class);
        }
        let (returned, thrown) = match self.follow(inside, method, arguments, is_new) {
            Err(Stop::Unmodelled(..))
                if !self.must_follow(method)
                    && !self.model.contracts.contains_key(&method)
                    && !self.is_pure =>
            {
                self.log.rewind(mark);
                self.frames.truncate(frames);
                let kind = if method.is_static() { Invoke::Static } else { Invoke::Virtual };
                return self.call_library(state, kind, call, arguments, outflow);
            }
            other => other?,
        };
        if !method.is_static()
            && !method.is_initializer()
            && !method.method.flags.is_private()
            && !method.method.flags.is_final()
            && !method.class.flags.is_final()
        {
            self.trust("no class but those given overrides these", method);
        }
        let back_in_caller = |inside: State<'a>| {
            let (locals, stack, blocks) =
                (state.locals.clone(), state.stack.clone(), state.blocks.clone());
            State { locals, stack, blocks, ..inside }
        };
        if let Some(thrown) = thrown {
            self.dispatch(back_in_caller(thrown), None, outflow);
        }
        match returned {
            Some(returned) => {
                let result = returned.stack.first().copied();
                *state = back_in_caller(returned);
                let ty = call.signature().result;
                result.inspect(|&it| {
                    state.push(if self.is_subtype(it.ty, ty) { it } else { Value { ty, ..it } })
                });
            }
            None => state.reach = self.never(),
        }
        Ok(())
    }

    /// Executes a callee. Gives the states in which it returns and in which it throws.
    pub(super) fn follow(
        &mut self,
        mut state: State<'a>,
        method: MethodRef<'a>,
        arguments: &[Value<'a>],
        is_new: bool,
    ) -> Step<'a, (Option<State<'a>>, Option<State<'a>>)> {
        self.push_frame(method, arguments, &state);
        let block = self.enter_method(&mut state, method, arguments)?;
        let mut outflow = self.execute_body(state)?;
        for (at, state) in outflow.returns.iter_mut().chain(&mut outflow.throws) {
            self.move_to(*at);
            block.iter().try_for_each(|block| self.exit_monitor(state, block))?;
        }
        for (at, state) in outflow.returns.iter_mut().filter(|_| is_new) {
            self.move_to(*at);
            let occasion = Occasion::certain("when the constructor returns");
            self.publish(state, (arguments[0].term, method.class), self.always(), occasion)?;
        }
        let returned = self.merge(outflow.returns.into_iter().map(|(_, state)| state))?;
        let thrown = self.merge(outflow.throws.into_iter().map(|(_, state)| state))?;
        self.frames.pop();
        Ok((returned, thrown))
    }

    /// Takes the monitor of a `synchronized` method. Its `old` is the heap that it then finds.
    pub(super) fn enter_method(
        &mut self,
        state: &mut State<'a>,
        method: MethodRef<'a>,
        arguments: &[Value<'a>],
    ) -> Step<'a, Option<super::state::Block<'a>>> {
        if !method.method.flags.is_synchronized() {
            return Ok(None);
        }
        let class = Value::new(self.class_object(method.class), super::arithmetic::OBJECT);
        let class = Value { origin: Origin::Class(method.class), ..class };
        let block =
            self.enter_monitor(state, if method.is_static() { class } else { arguments[0] })?;
        if let Some(frame) = self.frames.last_mut() {
            frame.old = state.heap;
        }
        Ok(Some(block))
    }

    fn call_by_contract(
        &mut self,
        state: &mut State<'a>,
        method: MethodRef<'a>,
        contract: Contract<'a>,
        overriders: &[MethodRef<'a>],
        arguments: &[Value<'a>],
        outflow: &mut Outflow<'a>,
    ) -> Step<'a> {
        self.impure(&format!("calls {method}, whose body is not known"))?;
        let (mut throws, mut transfers) = (false, false);
        for &each in [method].iter().chain(overriders) {
            self.rely_on(each.class);
            if each.method.code.is_some()
                || overriders.is_empty()
                || each.class.flags.is_interface()
            {
                let behaviour = self.prover.behaviour(each)?;
                (throws, transfers) =
                    (throws || behaviour.throws, transfers || behaviour.transfers);
            }
        }
        if method.method.code.is_none() {
            self.trust(
                "implementations outside the classes given keep the contracts of these",
                method,
            );
        }
        let mut scope = self.contract_scope(method, contract, arguments, state.heap);
        let holds = self.required_holds(contract, &scope)?;
        let lent = self.lent_arguments(method, contract, arguments, state.heap)?;
        for (&argument, is_lent) in arguments.iter().zip(lent) {
            if !is_lent {
                self.release_content(state, argument);
            }
            self.publish_early(state, argument)?;
        }
        // The callee was proved for a thread that holds no lock but those that it requires.
        let (when, doubt) =
            (format!("when {method} is called"), format!("{method} may take that lock again"));
        let is_unknown_to_callee = |run: &mut Self, _: &State<'a>, held: Hold<'a>| {
            let required = holds.iter().filter(|it| it.lock == held.lock && it.mode == held.mode);
            run.terms.any(required.map(|it| it.owner.equals(held.owner))).not()
        };
        let occasion = Occasion { when: &when, doubt: Some(&doubt) };
        let suspended = if transfers {
            self.suspend(state, occasion, is_unknown_to_callee)?
        } else {
            Vec::new()
        };
        scope.heap = state.heap;
        let claimed = self.require_of_caller(state, method, contract, arguments)?;
        let writes = self.write_set(state, contract, &scope, &holds, claimed, false)?;
        writes.iter().for_each(|location| self.require_writable(state, location));
        for &hold in holds.iter().filter(|_| !method.method.flags.is_private()) {
            self.require_invariant(state, hold, self.always(), Occasion::certain(&when))?;
        }

        let (old, newest) = (state.heap, self.heap.newest);
        state.heap = self.heap.change(old, Change::Call { writes, transfers });
        let result = method.method.0.signature().result;
        let result = (result != Type::Void).then(|| self.arbitrary(result, None));
        (scope.heap, scope.old) = (state.heap, Some((old, newest)));
        scope.new_object = method.is_initializer().then(|| arguments[0].term);
        self.assume_held(state, method, &holds)?;
        // What a synchronized method promises held inside its monitor, and may not hold now.
        let clauses = contract.clauses().filter(|_| !method.method.flags.is_synchronized());
        let fails = if throws { self.maybe() } else { self.never() };
        for promise in clauses.into_iter().flat_map(|all| &all.signals) {
            let holds = self.formula(promise, &scope)?.0;
            self.assume(state, fails.implies(holds));
        }
        scope.names.extend(result.map(|result| ("result".to_owned(), result)));
        let can_use = !method.is_initializer() || self.model.is_modular(self.program, method);
        for promise in clauses.into_iter().flat_map(|all| &all.ensures).filter(|_| can_use) {
            let holds = self.formula(promise, &scope)?.0;
            self.assume(state, fails.or(holds));
        }
        self.resume(state, &suspended, Some(&doubt))?;
        self.throw_if(state, fails, None, outflow);
        result.inspect(|&result| state.push(result));
        Ok(())
    }

    fn shares(&self) -> impl Iterator<Item = &'a Share> + use<'a> {
        let method = self.site().instruction.map(|(method, _)| method);
        let contract =
            method.and_then(|it| self.model.contracts.get(&it).filter(|c| c.class == it.class));
        contract.and_then(|it| it.clauses()).into_iter().flat_map(|all| &all.shares)
    }

    fn share_before(&mut self, state: &mut State<'a>, call: &Member) -> Step<'a> {
        let Some((method, at)) = self.site().instruction else { return Ok(()) };
        for share in self.shares() {
            if let Share::Before(object, name) = share
                && super::contracts::first_call(method, &name.text) == Some(at)
                && super::contracts::is_call_of(call, &name.text)
            {
                let object = self.object(object, &self.code_scope(state, at))?;
                self.share(state, object)?;
            }
        }
        Ok(())
    }

    fn after_construction(&mut self, state: &mut State<'a>, object: Value<'a>) -> Step<'a> {
        if self.task_contract(object).is_some() {
            self.tasks.push(object.term);
        }
        let class = object.ty.class_name().unwrap_or_default();
        if self
            .shares()
            .any(|it| matches!(it, Share::New(name) if is_spelling_of(&name.text, &class)))
        {
            self.share(state, object)?;
        }
        Ok(())
    }
}
