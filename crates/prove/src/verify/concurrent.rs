//! Calls of the JDK's monitors, locks, conditions and threads.

use contractmon_classfile::Type;

use super::{
    arithmetic::OBJECT,
    flow::Outflow,
    heap::Key,
    library::Call,
    run::{Run, Step},
    state::{Hold, Origin, State, Value},
};
use crate::{jdk, model::Mode, report::Obligation, smt::Term};

impl<'a> Run<'_, 'a> {
    /// Executes a call on a monitor, a lock, a condition or a thread. False if it is none.
    pub(super) fn synchronise(
        &mut self,
        state: &mut State<'a>,
        call: Call<'_, 'a>,
        out: &mut Outflow<'a>,
    ) -> Step<'a, bool> {
        let Some(receiver) = call.receiver() else { return Ok(false) };
        let (class, descriptor) = (&*call.member.class, &*call.member.descriptor);
        let base = self.library_class(class);
        let (is_thread, is_lock) =
            (base == Some("java.lang.Thread"), base.is_some_and(jdk::is_explicit_lock));
        let (mut result, mut may_throw) = (None, true);
        match &*call.member.name {
            "wait" if jdk::is_among(descriptor, "()V (J)V (JI)V") => {
                self.wait(state, Some(receiver))?
            }
            "timedWait" if class.ends_with(".TimeUnit") => {
                self.wait(state, call.arguments.get(1).copied())?
            }
            "join" if is_thread => {
                state.doubt = Some("`Thread.join` gives no access back in this model".into());
                self.wait(state, Some(receiver))?;
            }
            "notify" | "notifyAll" if descriptor == "()V" => {
                let holds = self.locks_of(receiver, false).unwrap_or_default();
                let counts: Vec<_> =
                    holds.into_iter().map(|it| self.count(state.heap, it).at_least(1)).collect();
                let may_be_free = self.terms.any(counts).not().and(self.maybe());
                self.throw_if(state, may_be_free, Some("IllegalMonitorStateException"), out);
                may_throw = false;
            }
            name if class.starts_with("java.util.concurrent.locks.")
                && class.contains("Condition") =>
            {
                may_throw = name.starts_with("await");
                if may_throw {
                    self.wait(state, None)?;
                } else {
                    self.trust("these are called with their lock held", call.name());
                }
            }
            name if is_lock => {
                result = self.use_lock(state, name, receiver, descriptor, out)?;
                may_throw = false;
            }
            "start" if is_thread && descriptor == "()V" => self.start_thread(state, receiver)?,
            "<init>" if class == "java.lang.Thread" => self.new_thread(state, call)?,
            "setDaemon" | "setName" | "setPriority" | "interrupt" | "isAlive" if is_thread => {}
            "<init>" | "getClass" if class == "java.lang.Object" => may_throw = false,
            "clone"
                if base == Some("java.lang.Object")
                    && self
                        .program
                        .class_of(receiver.ty)
                        .is_some_and(|it| self.model.is_subject(it)) =>
            {
                return Err(
                    self.unmodelled("`clone` copies an object's fields with no constructor")
                );
            }
            _ => return Ok(false),
        }
        if may_throw {
            self.throw_if(state, self.maybe(), None, out);
        }
        let ty = call.member.signature().result;
        if ty != Type::Void {
            let result = result.map_or_else(|| self.arbitrary(ty, None), |it| Value { ty, ..it });
            state.push(result);
        }
        Ok(true)
    }

    fn use_lock(
        &mut self,
        state: &mut State<'a>,
        method: &str,
        lock: Value<'a>,
        descriptor: &str,
        outflow: &mut Outflow<'a>,
    ) -> Step<'a, Option<Value<'a>>> {
        match method {
            "readLock" | "writeLock" => {
                let mode = if method == "readLock" { Mode::Read } else { Mode::Write };
                let half = Some(mode);
                let origin = match lock.origin {
                    Origin::Field { field, owner, class, .. } => {
                        Origin::Field { field, owner, class, half }
                    }
                    _ => Origin::StrayHalf(lock.term, mode),
                };
                Ok(Some(Value { origin, ..self.some_object() }))
            }
            "newCondition" => Ok(Some(self.some_object())),
            "lock" | "lockInterruptibly" | "tryLock" => {
                if method == "lockInterruptibly" || !descriptor.starts_with("()") {
                    self.throw_if(state, self.maybe(), None, outflow);
                }
                let succeeds = if method == "tryLock" { self.maybe() } else { self.always() };
                for hold in self.recognise(state, lock, true) {
                    self.trust("these locks keep the rules of their interface", hold.lock);
                    self.acquire(state, hold, succeeds)?;
                }
                Ok(Some(Value::new(succeeds.as_int(), Type::Boolean)))
            }
            "unlock" => {
                self.transfers = true;
                let holds = self.locks_of(lock, true).unwrap_or_default();
                // A lock with no footprint may be another name of one that has.
                let matters = |it: &&Hold<'a>| it.lock.is_explicit() && holds.is_empty();
                let others: Vec<Hold<'a>> =
                    self.log.holds.iter().filter(matters).copied().collect();
                for other in others.into_iter().filter(|_| !self.model.is_survey) {
                    let (Some(field), Origin::Field { half, .. }) = (other.lock.field, lock.origin)
                    else {
                        self.require_other_lock(state, other, self.never());
                        continue;
                    };
                    let differs = self
                        .heap
                        .read(state.heap, Key::Constant(field).of(other.owner))
                        .equals(lock.term)
                        .not();
                    let is_plain = half.is_none() && !field.field.descriptor.contains("ReadWrite");
                    self.require_other_lock(state, other, differs.and(self.terms.bool(is_plain)));
                }
                holds.into_iter().try_for_each(|hold| self.release(state, hold))?;
                Ok(None)
            }
            _ => Ok(None),
        }
    }

    fn require_other_lock(&mut self, state: &State<'a>, held: Hold<'a>, differs: Term<'a>) {
        let is_safe = differs.or(self.count(state.heap, held).is(0));
        let problem = format!("a lock is released that may be `{}` under another name", held.lock);
        self.require(state, Obligation::Unmodelled, is_safe, problem);
    }

    /// An object that is not null.
    pub(super) fn some_object(&mut self) -> Value<'a> {
        self.heap.reserve();
        let object = self.arbitrary(OBJECT, None);
        let axiom = self.is_of_type(object.term, object.ty).and(object.term.is(0).not());
        Value { term: object.term.with_axiom(axiom), ..object }
    }

    fn new_thread(&mut self, state: &mut State<'a>, call: Call<'_, 'a>) -> Step<'a> {
        let thread = call.arguments[0].term;
        for (&argument, ty) in call.arguments[1..].iter().zip(call.member.signature().parameters) {
            let is_task = ty.class_name().is_some_and(|name| name == "java.lang.Runnable");
            if is_task && self.task_contract(argument).is_some() {
                self.threads.push((thread, argument));
                self.tasks.push(thread);
            } else if !self.carry(thread, argument) {
                self.let_escape(state, argument)?;
            }
        }
        Ok(())
    }
}
