//! Calls whose code is not followed: the JDK's locks, threads and collections, and all the rest.

use contractmon_classfile::{CallSite, Constant, Invoke, Member, Op, Signature, Type};

use super::{
    flow::Outflow,
    heap::{Key, SIZE, element},
    locks::Occasion,
    run::{Run, Step},
    state::{Content, Hold, Origin, State, Value},
};
use crate::{
    jdk,
    model::Mode,
    program::{ClassRef, MethodRef},
    smt::Term,
};

/// A call, with the receiver as its first argument.
#[derive(Clone, Copy)]
struct Call<'c, 'a> {
    member: &'a Member,
    arguments: &'c [Value<'a>],
    has_receiver: bool,
}

impl<'a> Call<'_, 'a> {
    fn name(self) -> String {
        format!("{}.{}", self.member.class, self.member.name)
    }

    fn receiver(self) -> Option<Value<'a>> {
        self.arguments.first().copied().filter(|_| self.has_receiver)
    }
}

impl<'a> Run<'_, 'a> {
    pub(super) fn call_library(
        &mut self,
        state: &mut State<'a>,
        kind: Invoke,
        member: &'a Member,
        arguments: &[Value<'a>],
        outflow: &mut Outflow<'a>,
    ) -> Step<'a> {
        let call = Call { member, arguments, has_receiver: kind != Invoke::Static };
        if let Some(result) = self.known_function(state, call, outflow)? {
            state.push(result);
            return Ok(());
        }
        self.impure(&format!("calls {}", call.name()))?;
        if !self.synchronise(state, call, outflow)? {
            self.unknown_call(state, call, outflow)?;
        }
        Ok(())
    }

    /// The result of a call that has no effect and is known exactly.
    fn known_function(
        &mut self,
        state: &mut State<'a>,
        call: Call<'_, 'a>,
        out: &mut Outflow<'a>,
    ) -> Step<'a, Option<Value<'a>>> {
        let (class, ty) = (&*call.member.class, call.member.signature().result);
        let is_collection = jdk::is_collection_interface(class)
            || jdk::is_container(class) && !class.ends_with("BitSet");
        let is_integer = matches!(ty, Type::Int | Type::Long);
        let term = match (class, &*call.member.name, call.arguments) {
            ("java.lang.Math", "min", [a, b]) if is_integer => {
                a.term.le(b.term).choose(a.term, b.term)
            }
            ("java.lang.Math", "max", [a, b]) if is_integer => {
                a.term.le(b.term).choose(b.term, a.term)
            }
            ("java.util.Objects", "requireNonNull", [value, ..])
                if !call.member.descriptor.contains("Supplier") =>
            {
                self.throw_if(state, value.term.is(0), Some("NullPointerException"), out);
                return Ok(Some(*value));
            }
            (_, name @ ("size" | "isEmpty"), &[it])
                if is_collection
                    && is_whole(it)
                    && it.ty.class_name().is_some_and(|it| !it.ends_with("Builder")) =>
            {
                self.use_content(state, it, Mode::Read);
                let size = self.content_value(state, it, self.terms.int(SIZE), Type::Int)?;
                self.assume(state, size.at_least(0));
                if name == "size" { size } else { size.is(0).as_int() }
            }
            _ => return Ok(None),
        };
        Ok(Some(Value::new(term, ty)))
    }

    /// Executes a call on a monitor, a lock, a condition or a thread. False if it is none.
    fn synchronise(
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
            "setDaemon" | "setName" | "setPriority" if is_thread => {}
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
                let half = Some(if method == "readLock" { Mode::Read } else { Mode::Write });
                let origin = match lock.origin {
                    Origin::Field { field, owner, class, .. } => {
                        Origin::Field { field, owner, class, half }
                    }
                    _ => Origin::StrayHalf,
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
        self.require(state, crate::report::Obligation::Unmodelled, is_safe, problem);
    }

    /// An object that is not null.
    fn some_object(&mut self) -> Value<'a> {
        self.heap.reserve();
        let object = self.arbitrary(super::arithmetic::OBJECT, None);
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

    fn unknown_call(
        &mut self,
        state: &mut State<'a>,
        call: Call<'_, 'a>,
        out: &mut Outflow<'a>,
    ) -> Step<'a> {
        let (member, name) = (call.member, call.name());
        let is_own_object = |value: &Value<'a>| self.program.class_of(value.ty).is_some();
        let is_super_constructor =
            &*member.name == "<init>" && self.program.class(&member.class).is_none();
        let is_trusted = self.is_trusted(&name)
            || jdk::is_self_contained(member)
                && (is_super_constructor || !call.receiver().iter().any(is_own_object));
        let used = self.pass_arguments(state, call, is_super_constructor)?;
        if jdk::synchronises_otherwise(member) {
            state.doubt = Some(format!("the order that {name} gives is not modelled").into());
        }
        if is_trusted {
            self.trust("these do not call back", &name);
        } else {
            self.call_back(state, &name)?;
        }
        let size = call.receiver().filter(|&it| is_whole(it));
        let size =
            size.map(|it| (it, self.heap.read(state.heap, element(it.term, self.terms.int(SIZE)))));
        let change = size.filter(|_| is_trusted).and_then(|(_, size)| self.size_change(call, size));
        let fails = match change {
            Some((_, fails)) => fails,
            None if jdk::never_throws(member) => self.never(),
            None => self.maybe(),
        };
        // A collection that refuses one element stays as it was. Other calls may stop halfway.
        if change.is_some() {
            self.throw_if(state, fails, None, out);
        }
        used.into_iter().for_each(|written| self.scramble(state, written, &name));
        match size.zip(change) {
            Some(((it, _), (after, _))) => {
                self.trust("these change a size as documented, or throw and change nothing", &name);
                self.assume(state, after.between(0, i32::MAX.into()));
                let when = self.terms.any(it.content.map(|content| content.when));
                self.heap.store(
                    &mut state.heap,
                    element(it.term, self.terms.int(SIZE)),
                    when,
                    after,
                );
            }
            None => self.throw_if(state, fails, None, out),
        }
        if member.signature().result != Type::Void {
            let result = self.unknown_result(state, call);
            state.push(result);
        }
        Ok(())
    }

    /// Lends each argument to the callee or lets it escape. Gives those that it may write.
    fn pass_arguments(
        &mut self,
        state: &mut State<'a>,
        call: Call<'_, 'a>,
        is_constructor: bool,
    ) -> Step<'a, Vec<Value<'a>>> {
        let (member, mut written) = (call.member, Vec::new());
        for (index, &argument) in call.arguments.iter().enumerate() {
            let writes = match index.checked_sub(usize::from(call.has_receiver)) {
                Some(position) => jdk::borrows(member, position),
                None if is_constructor && argument.content.is_none() => continue,
                None => Some(
                    !jdk::only_reads(&member.name)
                        || member.name.starts_with("get")
                            && member.class.ends_with("Map")
                            && self.may_be_restless(argument),
                ),
            };
            match writes {
                Some(writes) => {
                    self.use_content(state, argument, if writes { Mode::Write } else { Mode::Read })
                }
                None => self.release_content(state, argument),
            }
            written.extend((writes == Some(true)).then_some(argument));
            self.let_object_escape(state, argument)?;
        }
        Ok(written)
    }

    /// Unknown code may call any method of an object whose lock this thread holds.
    fn call_back(&mut self, state: &mut State<'a>, callee: &str) -> Step<'a> {
        let when = format!("when {callee} is called");
        let doubt = format!("{callee} may call back; if it cannot, add `trust \"{callee}\";`");
        let occasion = Occasion { when: &when, doubt: Some(&doubt) };
        self.trust("these may call back, but release no lock", callee);
        for (object, class) in self.built.clone() {
            let has_invariant = self
                .model
                .monitors(class)
                .iter()
                .any(|(lock, it)| lock.is_static && !it.invariants.is_empty());
            if has_invariant && object == self.class_object(class) {
                self.publish(state, (object, class), self.always(), occasion)?;
            }
        }
        let suspended =
            self.suspend(state, occasion, |run, _, hold| run.terms.bool(hold.mode == Mode::Write))?;
        self.resume(state, &suspended, Some(&doubt))
    }

    /// A collection's size after a call that changes it by one at most, and when that call throws.
    fn size_change(&self, call: Call<'_, 'a>, size: Term<'a>) -> Option<(Term<'a>, Term<'a>)> {
        let (class, name, count) =
            (&*call.member.class, &*call.member.name, call.arguments.len() - 1);
        if !class.starts_with("java.util.") || class.ends_with("BitSet") || class.contains("Weak") {
            return None;
        }
        let is_sequence = ["List", "Deque", "Queue"].iter().any(|it| class.ends_with(it));
        let (one, perhaps) = (self.terms.int(1), self.maybe().as_int());
        let (more, fewer) = (size.plus(one), size.is(0).choose(size, size.minus(one)));
        Some(match name {
            "<init>" if !call.member.descriptor.contains('L') => (self.terms.int(0), self.maybe()),
            "clear" => (self.terms.int(0), self.never()),
            "add" | "addFirst" | "addLast" | "offer" | "offerFirst" | "offerLast" | "push"
                if is_sequence =>
            {
                (more, self.maybe())
            }
            "add" | "put" | "putIfAbsent" => (size.plus(perhaps), self.maybe()),
            "poll" | "pollFirst" | "pollLast" if count == 0 => (fewer, self.never()),
            "remove" | "removeFirst" | "removeLast" | "pop" if count == 0 => (fewer, size.is(0)),
            "remove" if call.member.descriptor.starts_with("(I)") => {
                (fewer, size.is(0).or(self.maybe()))
            }
            "remove" => (self.maybe().choose(fewer, size), self.maybe()),
            "set" | "replace" => (size, self.maybe()),
            _ => return None,
        })
    }

    fn unknown_result(&mut self, state: &mut State<'a>, call: Call<'_, 'a>) -> Value<'a> {
        let (class, name, ty) =
            (&*call.member.class, &*call.member.name, call.member.signature().result);
        let first = call.arguments.first().copied();
        let is_copy = class == "java.util.Arrays" && name.starts_with("copyOf")
            || class.starts_with('[') && name == "clone";
        if let Some(source) = first.filter(|_| is_copy) {
            let origin = match source.origin {
                Origin::Field { field, .. } if !call.member.descriptor.contains("Class") => {
                    Origin::CopyOf(field)
                }
                _ => Origin::Unknown,
            };
            let copy = Value { origin, ..Value::new(self.heap.new_object(), ty) };
            let copy = self.new_content(state, copy);
            self.scramble(state, copy, name);
            let length = match call.arguments {
                [_, from, to, ..] if name == "copyOfRange" => to.term.minus(from.term),
                [_, length, ..] => length.term,
                _ => self.heap.read(state.heap, Key::Length.of(source.term)),
            };
            let actual = self.heap.read(state.heap, Key::Length.of(copy.term));
            self.assume(state, actual.equals(length));
            return copy;
        }
        self.heap.reserve();
        let result =
            self.arbitrary(ty, Some(format!("nothing is known of the result of {}", call.name())));
        let returns_itself =
            class == "java.lang.StringBuilder" && ty.class_name().is_some_and(|it| it == class);
        match call.receiver() {
            Some(receiver) if returns_itself => receiver,
            Some(receiver)
                if jdk::returns_view(name)
                    && class.starts_with("java.")
                    && result.is_reference() =>
            {
                let origin = receiver
                    .source()
                    .map_or(Origin::Unknown, |(field, owner)| Origin::ViewOf(field, owner));
                Value { ty, origin, content: receiver.content, ..self.some_object() }
            }
            None if class.starts_with("java.util.concurrent.")
                || class == "java.util.Collections" =>
            {
                Value { origin: Origin::Made("a collection of the library's"), ..result }
            }
            _ => result,
        }
    }

    /// The class itself if it was not given, and else its first superclass that was not.
    pub(super) fn library_class(&self, class: &'a str) -> Option<&'a str> {
        self.program.class(class).map_or(Some(class), |it| self.program.library_base(it))
    }

    /// Whether the value may be a map that a lookup changes. The code that fills its field tells.
    fn may_be_restless(&self, map: Value<'a>) -> bool {
        let writers =
            map.source().map(|(field, _)| self.program.users(field).iter().filter(|it| it.1));
        let mut classes: Vec<_> =
            writers.into_iter().flatten().map(|(it, _)| it.class).chain([self.class]).collect();
        let ops = |classes: Vec<ClassRef<'a>>| {
            classes.into_iter().flat_map(ClassRef::methods).flat_map(MethodRef::ops)
        };
        for op in ops(classes.clone()) {
            if let Op::Invoke(Invoke::Special | Invoke::Static, call) = op {
                classes.extend(self.program.class(&call.class).filter(|it| !classes.contains(it)));
            }
        }
        ops(classes).any(|op| matches!(op, Op::Invoke(_, call) if jdk::makes_restless_map(call)))
    }

    pub(super) fn invoke_dynamic(
        &mut self,
        state: &mut State<'a>,
        site: &'a CallSite,
        out: &mut Outflow<'a>,
    ) -> Step<'a> {
        self.impure("makes a lambda or a string")?;
        let signature = Signature::parse(&site.descriptor).unwrap_or_default();
        let arguments = self.pop_arguments(state, &signature.parameters)?;
        let bootstrap = &self.site().class.0.bootstraps[site.bootstrap];
        let factory = bootstrap.method.member.class.trim_start_matches("java.lang.invoke.");
        let object = Value::new(self.heap.new_object(), signature.result);
        match factory {
            "LambdaMetafactory" => {
                for argument in &bootstrap.arguments {
                    if let Constant::Handle(handle) = argument {
                        self.check_reference(&handle.member)?;
                    }
                }
                for argument in arguments {
                    self.release_content(state, argument);
                    if !self.carry(object.term, argument) {
                        self.let_object_escape(state, argument)?;
                    }
                }
                state.push(object);
            }
            "StringConcatFactory" => {
                arguments
                    .iter()
                    .for_each(|&argument| self.use_content(state, argument, Mode::Read));
                if arguments.iter().any(|it| {
                    it.is_reference()
                        && it.ty.class_name().is_none_or(|it| it != "java.lang.String")
                }) {
                    self.trust("these do not call back", "java.lang.Object.toString");
                    self.throw_if(state, self.maybe(), None, out);
                }
                state.push(object);
            }
            "java.lang.runtime.SwitchBootstraps" => {
                let case = self.arbitrary(Type::Int, None);
                state.push(case);
            }
            "java.lang.runtime.ObjectMethods" => {
                self.call_back(state, "a component of a record")?;
                self.throw_if(state, self.maybe(), None, out);
                let result = self.arbitrary(signature.result, None);
                state.push(result);
            }
            _ => return Err(self.unmodelled(format!("it has a call that {factory} links"))),
        }
        Ok(())
    }

    /// A method reference is called from where no precondition is checked and no lock is followed.
    fn check_reference(&self, member: &Member) -> Step<'a> {
        let contract = self.program.method(member).and_then(|it| self.model.contracts.get(&it));
        let releases =
            jdk::is_among(&member.name, "unlock wait") || member.class.ends_with("locks.Condition");
        if releases || contract.is_some_and(|it| it.demands_something()) {
            let name = format!("{}.{}", member.class, member.name);
            return Err(self.unmodelled(format!("it makes a method reference to {name}")));
        }
        Ok(())
    }
}

/// Whether the value is a collection that needs access, and no view of one.
fn is_whole(value: Value<'_>) -> bool {
    matches!(value.content, Some(Content { root, .. }) if root == value.term)
}
