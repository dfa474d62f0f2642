//! Calls whose code is not followed: what is known of them, and what is assumed.

use contractmon_classfile::{Invoke, Member, Op, Type};

use super::{
    flow::Outflow,
    heap::{Key, SIZE, element},
    locks::Occasion,
    run::{Run, Step},
    state::{Content, Origin, State, Value},
};
use crate::{
    jdk,
    model::Mode,
    program::{ClassRef, MethodRef},
    smt::Term,
};

/// A call, with the receiver as its first argument.
#[derive(Clone, Copy)]
pub(super) struct Call<'c, 'a> {
    pub(super) member: &'a Member,
    pub(super) arguments: &'c [Value<'a>],
    has_receiver: bool,
}

impl<'a> Call<'_, 'a> {
    pub(super) fn name(self) -> String {
        format!("{}.{}", self.member.class, self.member.name)
    }

    pub(super) fn receiver(self) -> Option<Value<'a>> {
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
        let size = match size {
            Some(it) => Some((it, self.content_value(state, it, self.terms.int(SIZE), Type::Int)?)),
            None => None,
        };
        let change = size.filter(|_| is_trusted).and_then(|(_, size)| self.size_change(call, size));
        let fails = match change {
            Some((_, fails)) => fails,
            None if jdk::never_throws(member) => self.never(),
            None => self.copy_fails(state, call).unwrap_or_else(|| self.maybe()),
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
        if let Some(Origin::ElementOf(field, owner)) = call.receiver().map(|it| it.origin)
            && &*member.name == "setValue"
            && member.class.ends_with("$Entry")
        {
            let map =
                self.field_value(state.heap, field, Some(Value::new(owner, field.class.ty())))?;
            self.use_content(state, map, Mode::Write);
        }
        for (index, &argument) in call.arguments.iter().enumerate() {
            let writes = match index.checked_sub(usize::from(call.has_receiver)) {
                Some(position) => jdk::borrows(member, position),
                None if is_constructor => {
                    written.push(argument);
                    continue;
                }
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
    pub(super) fn call_back(&mut self, state: &mut State<'a>, callee: &str) -> Step<'a> {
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

    /// When a copy of an array throws. `None` for any other call.
    fn copy_fails(&mut self, state: &State<'a>, call: Call<'_, 'a>) -> Option<Term<'a>> {
        match (call.name().as_str(), call.arguments) {
            ("java.util.Arrays.copyOf", [array, length]) => {
                Some(array.term.is(0).or(length.term.at_least(0).not()))
            }
            ("java.lang.System.arraycopy", &[source, from, target, to, count]) => {
                let element = source.ty.element().filter(|_| source.ty == target.ty)?;
                if matches!(element, Type::Object(_) | Type::Array(_))
                    && !self.has_exact_type(target)
                {
                    return None;
                }
                let mut fits = count.term.at_least(0);
                for (array, start) in [(source.term, from.term), (target.term, to.term)] {
                    let length = self.heap.read(state.heap, Key::Length.of(array));
                    fits = fits
                        .and(array.is(0).not())
                        .and(start.at_least(0))
                        .and(start.plus(count.term).le(length));
                }
                Some(fits.not())
            }
            _ => None,
        }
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
                if name == "next"
                    && let Some((field, owner)) = receiver.source() =>
            {
                Value { origin: Origin::ElementOf(field, owner), ..result }
            }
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
}

/// Whether the value is a collection that needs access, and no view of one.
fn is_whole(value: Value<'_>) -> bool {
    matches!(value.content, Some(Content { root, .. }) if root == value.term)
}
