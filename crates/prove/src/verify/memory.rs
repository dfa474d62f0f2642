//! Fields and array elements, and the rule that each use needs access.

use contractmon_classfile::{Kind, Member, Type};

use super::{
    arithmetic::{Integers, OBJECT, type_of},
    flow::Outflow,
    heap::{Change, Key, Location, Slot, contains, element},
    run::{Run, Step},
    state::{Origin, State, Value},
};
use crate::{
    model::{FieldKind, Mode},
    program::{FieldRef, simple_name},
    report::Obligation,
    smt::Term,
};

fn verb(mode: Mode) -> &'static str {
    if mode == Mode::Write { "written" } else { "read" }
}

impl<'a> Run<'_, 'a> {
    pub(super) fn get_field(
        &mut self,
        state: &mut State<'a>,
        member: &'a Member,
        object: Option<Value<'a>>,
    ) -> Step<'a, Value<'a>> {
        let Some(field) = self.program.field(member) else {
            self.note_unknown(member, object);
            return self.free_value(&format!("{}.{}", member.class, member.name), member.ty());
        };
        let owner = object.map_or_else(|| self.class_object(field.class), |object| object.term);
        let mut value = self.field_value(state.heap, field, object)?;
        match self.model.kind(field) {
            FieldKind::Constant => self.assume_facts(state, field.class, owner),
            FieldKind::Tracked if field.field.flags.is_volatile() && !self.is_pure => {
                let is_stable = self.heap.may(state.heap, Mode::Read, owner, Slot::Field(field));
                value.term = is_stable.choose(value.term, self.arbitrary(field.ty(), None).term);
                value = value.owned(self.owns(field, value.term));
            }
            FieldKind::Tracked => self.use_field(state, field, owner, Mode::Read),
            FieldKind::Free => {
                value.term = self.free_value(&field.to_string(), field.ty())?.term;
                value = value.owned(self.owns(field, value.term));
                self.note_unproved(field);
            }
        }
        if value.is_reference() {
            self.assume(state, self.is_of_type(value.term, value.ty));
        }
        if self.model.shared_fields.contains(&field) {
            let is_shared = self.is_shared(state.heap, value);
            self.assume(state, value.term.is(0).or(is_shared));
        }
        Ok(value)
    }

    /// What the heap has for a field, whether or not this thread may read it.
    pub(super) fn field_value(
        &mut self,
        heap: super::heap::Version,
        field: FieldRef<'a>,
        object: Option<Value<'a>>,
    ) -> Step<'a, Value<'a>> {
        let object = object.filter(|_| !field.is_static());
        let owner = object.map_or_else(|| self.class_object(field.class), |object| object.term);
        let term = match (self.model.kind(field), &field.field.0.constant) {
            (FieldKind::Constant, Some(constant)) if field.is_static() => {
                self.constant(constant)?.term
            }
            (FieldKind::Constant, _) => self.heap.read(heap, Key::Constant(field).of(owner)),
            _ => self.heap.read(heap, Key::Value(Slot::Field(field)).of(owner)),
        };
        let class = object.and_then(|object| self.program.class_of(object.ty));
        let class = class.filter(|&it| self.program.chain(it).contains(&field.class));
        let origin =
            Origin::Field { field, owner, class: class.unwrap_or(field.class), half: None };
        Ok(Value { origin, ..Value::new(term, field.ty()) }.owned(self.owns(field, term)))
    }

    fn owns(&self, field: FieldRef<'a>, value: Term<'a>) -> Term<'a> {
        self.terms.bool(self.model.owning.contains(&field)).and(value.is(0).not())
    }

    /// The value of a field that any thread may change at any time.
    fn free_value(&mut self, name: &str, ty: Type<'a>) -> Step<'a, Value<'a>> {
        self.impure(&format!("reads {name}, which no lock protects"))?;
        self.heap.reserve();
        Ok(self.arbitrary(ty, Some(format!("nothing is known of the value of {name}"))))
    }

    fn note_unknown(&mut self, member: &Member, object: Option<Value<'a>>) {
        if object.is_some() {
            let name = format!("{}.{}", member.class, member.name);
            self.trust(
                "these fields are declared in no class given, and are outside the proof",
                name,
            );
        }
    }

    fn note_unproved(&mut self, field: FieldRef<'a>) {
        if !field.field.flags.is_volatile() && !field.field.flags.is_synthetic() {
            let class = &field.class.name;
            self.trust("the fields of these classes are outside the proof", class);
        }
    }

    pub(super) fn put_field(
        &mut self,
        state: &mut State<'a>,
        member: &'a Member,
        object: Option<Value<'a>>,
        value: Value<'a>,
    ) -> Step<'a> {
        self.impure("writes a field")?;
        let Some(field) = self.program.field(member) else {
            self.note_unknown(member, object);
            return self.let_escape(state, value);
        };
        let owner = object.map_or_else(|| self.class_object(field.class), |object| object.term);
        self.survey_store(state, field, owner, value);
        let kind = self.model.kind(field);
        if !self.model.owning.contains(&field) {
            self.release_content(state, value);
        } else if value.content.is_some_and(|content| content.root != value.term) {
            return Err(self.unmodelled(format!("{field} may get a view of another collection")));
        }
        if kind != FieldKind::Constant || !self.carry(owner, value) {
            self.let_object_escape(state, value)?;
        }
        if self.model.shared_fields.contains(&field) {
            let is_shared = value.term.is(0).or(self.is_shared(state.heap, value));
            let problem = format!("{field} is given an object that may not be shared");
            self.require(state, Obligation::Sharing, is_shared, problem).about(field.class, owner);
        }
        let key = match kind {
            FieldKind::Free => {
                self.note_unproved(field);
                return Ok(());
            }
            FieldKind::Tracked => {
                self.use_field(state, field, owner, Mode::Write);
                Key::Value(Slot::Field(field))
            }
            FieldKind::Constant => {
                if self.model.is_subject(field.class) {
                    let is_private = self.is_building(state.heap, owner);
                    let problem = format!("{field} is written when other threads may read it");
                    let goal = self.require(state, Obligation::Access, is_private, problem);
                    goal.about(field.class, owner).doubted(state.doubt.as_ref());
                }
                Key::Constant(field)
            }
        };
        self.heap.store(&mut state.heap, key.of(owner), self.terms.bool(true), value.term);
        Ok(())
    }

    fn use_field(&mut self, state: &State<'a>, field: FieldRef<'a>, owner: Term<'a>, mode: Mode) {
        self.survey_use(state, field, owner, false, mode);
        self.rely_on(field.class);
        let slot = Slot::Field(field);
        let may = self.heap.may(state.heap, mode, owner, slot);
        let location =
            Location { when: self.always(), object: owner, slot, name: field.to_string() };
        self.require_access(state, may, &location, mode, Some((field, owner)));
    }

    /// Requires access to the content of an array or a collection, if it is one that needs it.
    pub(super) fn use_content(&mut self, state: &State<'a>, value: Value<'a>, mode: Mode) {
        let source = value.source();
        if let Some((field, owner)) = source {
            self.survey_use(state, field, owner, true, mode);
        }
        let Some(content) = value.content else {
            let is_mutable = value.is_reference()
                && value.ty.class_name().is_none_or(|class| class != "java.lang.String");
            if let Some((field, _)) =
                source.filter(|(it, _)| is_mutable && self.model.is_subject(it.class))
            {
                self.trust("what these fields refer to is thread-safe, or never changes", field);
            }
            return;
        };
        let name = match source {
            Some((field, _)) => format!("the content of {field}"),
            None => "the content of an array or collection".to_owned(),
        };
        let may = self.heap.may(state.heap, mode, content.root, Slot::Content);
        let is_released = self.heap.flag(state.heap, Key::Released, content.root);
        let when = content.when.and(is_released.not());
        let location = Location { when, object: content.root, slot: Slot::Content, name };
        self.require_access(state, may, &location, mode, source);
    }

    fn require_access(
        &mut self,
        state: &State<'a>,
        may: Term<'a>,
        location: &Location<'a>,
        mode: Mode,
        source: Option<(FieldRef<'a>, Term<'a>)>,
    ) {
        let (model, name, done) = (self.model, &location.name, verb(mode));
        let lock =
            source.and_then(|(field, _)| model.protector(field, location.slot == Slot::Content));
        let (problem, advice) = match lock {
            Some(lock) if lock.is_explicit() && mode == Mode::Write => (
                format!("{name} is {done} without holding `{lock}` exclusively"),
                format!("hold `{lock}` here, and not just for reading"),
            ),
            Some(lock) => (
                format!("{name} is {done} without the lock `{lock}`"),
                format!("hold `{lock}` here"),
            ),
            None => (
                format!("{name} is {done} with no lock or precondition that gives access to it"),
                "use it under one lock, make it final or volatile, or require `acc` of it"
                    .to_owned(),
            ),
        };
        let doubt = lock.and_then(|lock| lock.doubt(self.program));
        let goal = self
            .require(state, Obligation::Access, location.when.implies(may), problem)
            .doubted(doubt);
        goal.advise(advice).doubted(state.doubt.as_ref());
        match source {
            Some((field, owner)) => {
                goal.about(field.class, owner).doubted(model.doubts.get(&field))
            }
            None => goal.doubted(Some("it is not known which array or collection it is")),
        };
        if mode == Mode::Write {
            self.require_writable(state, location);
        } else if self.is_pure {
            self.log
                .reads
                .push(Location { when: state.reach.and(location.when), ..location.clone() });
            if let Some(limit) = &self.read_limit {
                let (holds, problem) =
                    (limit.covers(location), format!("{name} is not in `reads`"));
                self.require(state, Obligation::Reads, holds, problem);
            }
        }
    }

    /// Requires that the method and its loops are allowed to change a location, or to give it away.
    pub(super) fn require_writable(&mut self, state: &State<'a>, location: &Location<'a>) {
        for index in 0..self.write_limits.len() {
            let (limit, &Location { object, slot, .. }) = (&self.write_limits[index], location);
            let is_allowed = (contains(&limit.set, object, slot))
                .or(object.at_least(limit.newest).not())
                .or(contains(&self.log.gained[limit.first_gained..], object, slot));
            let problem = format!("{} is not in the `writes` of the {}", location.name, limit.of);
            self.require(state, Obligation::Writes, location.when.implies(is_allowed), problem);
        }
    }

    fn index(
        &mut self,
        state: &mut State<'a>,
        out: &mut Outflow<'a>,
    ) -> Step<'a, (Value<'a>, Term<'a>)> {
        let (index, array) = (self.pop(state, 1)?.term, self.pop(state, 1)?);
        self.dereference(state, array, out);
        let length = self.heap.read(state.heap, Key::Length.of(array.term));
        let is_outside = index.at_least(0).and(index.lt(length)).not();
        self.throw_if(state, is_outside, Some("ArrayIndexOutOfBoundsException"), out);
        Ok((array, index))
    }

    pub(super) fn load_element(
        &mut self,
        state: &mut State<'a>,
        kind: Kind,
        out: &mut Outflow<'a>,
    ) -> Step<'a> {
        let (array, index) = self.index(state, out)?;
        self.use_content(state, array, Mode::Read);
        let ty = array.ty.element().filter(|it| it.kind() == Some(kind)).unwrap_or(type_of(kind));
        let term = self.content_value(state, array, index, ty)?;
        self.assume(state, self.is_of_type(term, ty));
        let mut value = Value::new(term, ty);
        // The rows of an array of arrays count as part of it.
        if let Some((field, owner)) = array.source().filter(|_| ty.element().is_some()) {
            (value.origin, value.content) = (Origin::ViewOf(field, owner), array.content);
        }
        state.push(value);
        Ok(())
    }

    /// An element, or a size. It is unknown unless this thread has access to the content.
    pub(super) fn content_value(
        &mut self,
        state: &State<'a>,
        container: Value<'a>,
        index: Term<'a>,
        ty: Type<'a>,
    ) -> Step<'a, Term<'a>> {
        let stored = self.heap.read(state.heap, element(container.term, index));
        if self.is_pure && container.content.is_some_and(|it| it.root == container.term) {
            return Ok(stored);
        }
        let unknown = self.free_value("an array or collection that no footprint has", ty)?.term;
        let may = self.heap.may(state.heap, Mode::Read, container.term, Slot::Content);
        let is_owned = self.terms.any(container.content.map(|content| content.when));
        let unknown =
            if container.content.is_some() { self.arbitrary(ty, None).term } else { unknown };
        Ok(is_owned.and(may).choose(stored, unknown))
    }

    /// Whether an array is known to take all that its type allows.
    pub(super) fn has_exact_type(&self, array: Value<'a>) -> bool {
        match array.origin {
            Origin::Field { field, .. } => {
                self.model.exact_arrays.contains(&field) && field.ty() == array.ty
            }
            Origin::Made(descriptor) => descriptor == "[Ljava/lang/Object;",
            _ => false,
        }
    }

    pub(super) fn store_element(
        &mut self,
        state: &mut State<'a>,
        kind: Kind,
        out: &mut Outflow<'a>,
    ) -> Step<'a> {
        self.impure("writes an array")?;
        let value = self.pop(state, kind.slots())?;
        let (array, index) = self.index(state, out)?;
        if kind == Kind::Reference && !self.has_exact_type(array) {
            let is_refused = value.term.is(0).not().and(self.maybe());
            self.throw_if(state, is_refused, Some("ArrayStoreException"), out);
        }
        self.let_escape(state, value)?;
        self.use_content(state, array, Mode::Write);
        let narrow = Integers::of(self.terms, type_of(kind))
            .filter(|_| !matches!(kind, Kind::Int | Kind::Long));
        let stored = narrow.map_or(value.term, |integers| integers.wrap(value.term));
        if let Some(content) = array.content {
            self.heap.store(&mut state.heap, element(array.term, index), content.when, stored);
        }
        Ok(())
    }

    pub(super) fn new_array(
        &mut self,
        state: &mut State<'a>,
        dimensions: u8,
        descriptor: &'a str,
        outflow: &mut Outflow<'a>,
    ) -> Step<'a> {
        self.impure("makes an array")?;
        let array = Value::new(self.heap.new_object(), Type::parse(descriptor).unwrap_or(OBJECT));
        let array = self.new_content(state, Value { origin: Origin::Made(descriptor), ..array });
        for dimension in (0..dimensions).rev() {
            let length = self.pop(state, 1)?.term;
            self.throw_if(
                state,
                length.at_least(0).not(),
                Some("NegativeArraySizeException"),
                outflow,
            );
            if dimension == 0 {
                let actual = self.heap.read(state.heap, Key::Length.of(array.term));
                self.assume(state, actual.equals(length));
            }
        }
        if dimensions > 1 {
            self.scramble(state, array, "an array of arrays");
        }
        state.push(array);
        Ok(())
    }

    /// Gives this thread the content of a new array or collection, which is zeroed or empty.
    pub(super) fn new_content(&mut self, state: &mut State<'a>, object: Value<'a>) -> Value<'a> {
        if self.model.owning.is_empty() && self.model.specs.is_empty() {
            return object;
        }
        state.heap = self.heap.change(state.heap, Change::Allocate(object.term));
        object.owned(self.always())
    }

    /// Forgets what an array or a collection holds.
    pub(super) fn scramble(&mut self, state: &mut State<'a>, value: Value<'a>, cause: &str) {
        if let Some(content) = value.content {
            let doubt =
                format!("the effect of {} on the content is not modelled", simple_name(cause));
            state.heap =
                self.heap.doubtful_change(state.heap, Change::Scramble(content.root), Some(doubt));
        }
    }
}
