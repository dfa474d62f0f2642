//! What calls do: those of loaded methods, and those that [`jdk`] has a model of.

use contractmon_classfile::{Invoke, Member, Signature, Type};
use smallvec::SmallVec;

use super::{Unreadable, walk::Walker};
use crate::{
    graph::Step,
    java::{
        body::{Callee, Target, merged},
        hierarchy::OBJECT,
        jdk::{self, Model},
    },
    role::Role,
    term::{Base, Term},
};

pub(super) type Values = SmallVec<[Term; 6]>;

/// A call that is being lifted.
struct Pending<'c, 'a> {
    callee: Callee<'a>,
    signature: &'c Signature<'a>,
    /// The receiver first, if there is one.
    arguments: &'c [Term],
}

impl<'a> Pending<'_, 'a> {
    fn first(&self) -> Term {
        self.arguments.first().copied().unwrap_or_default()
    }

    /// The arguments that are objects, without the receiver, each with its type.
    fn objects(&self) -> impl Iterator<Item = (Type<'a>, Term)> {
        let declared = self.arguments.iter().skip(usize::from(self.callee.kind != Invoke::Static));
        let all = self.signature.parameters.iter().copied().zip(declared.copied());
        all.filter(|(ty, _)| matches!(ty, Type::Object(_) | Type::Array(_)))
    }

    /// The arguments that the JDK can call, each with its type and the method that is called.
    fn callbacks(&self) -> impl Iterator<Item = (Type<'a>, Term, (&'a str, &'a str))> {
        self.objects().filter_map(|(ty, value)| match ty {
            Type::Object(path) => Some((ty, value, jdk::callback_of(path)?)),
            _ => None,
        })
    }
}

impl<'a> Walker<'_, '_, 'a> {
    pub(super) fn pop_arguments(
        &mut self,
        signature: &Signature,
        has_receiver: bool,
    ) -> Result<Values, Unreadable> {
        let widths =
            signature.parameters.iter().rev().map(|ty| ty.slots()).chain(has_receiver.then_some(1));
        let mut arguments: Values =
            widths.map(|width| self.pop(width)).collect::<Result<_, _>>()?;
        arguments.reverse();
        Ok(arguments)
    }

    pub(super) fn invoke(&mut self, kind: Invoke, method: &'a Member) -> Result<(), Unreadable> {
        let signature = method.signature();
        let arguments = self.pop_arguments(&signature, kind != Invoke::Static)?;
        let result = self.call(kind, method, &signature, &arguments);
        self.push(result, signature.result.slots());
        Ok(())
    }

    /// Adds the nodes of one call, and gives its result.
    pub(super) fn call(
        &mut self,
        kind: Invoke,
        method: &'a Member,
        signature: &Signature<'a>,
        arguments: &[Term],
    ) -> Term {
        let hierarchy = self.lifter.hierarchy;
        let callee = Callee {
            kind,
            class: hierarchy.id(&method.class),
            selector: (&method.name, &method.descriptor),
        };
        let call = &Pending { callee, signature, arguments };
        let is_loaded = hierarchy.resolve(callee.class, callee.selector).is_some();
        let is_named = self.lifter.patterns.may_name(hierarchy, callee.class, &method.name);
        let model =
            if is_loaded { None } else { jdk::model(hierarchy, callee.class, callee.selector) };
        self.may_throw.push(self.tail);
        if is_named {
            self.lifter.lifted.watched.insert(self.site);
        }

        let result = match model.and_then(|model| self.modelled(model, call)) {
            // A view may be of one of the program's own collections, whose method then runs.
            Some(result) if !is_named && model != Some(Model::View) => return result,
            Some(result) => result,
            None if is_loaded => self.result_of_loaded(call, is_named),
            None => self.foreign(call, is_named),
        };
        self.emit_call(Target::Method(callee), arguments, result);
        // A loaded method may throw after it has made calls of its own. A named call that throws does not count.
        self.may_throw.extend((is_loaded && !is_named).then_some(self.tail));
        result
    }

    fn typed_result(&mut self, call: &Pending, is_named: bool) -> Term {
        let Some(class) = self.lifter.hierarchy.of_type(call.signature.result) else {
            return if is_named { Base::Result(self.site) } else { Base::Computed(self.site) }
                .into();
        };
        let result = if is_named {
            Base::Result(self.site)
        } else {
            Base::Merged(self.site, merged::CALLED)
        };
        self.lifter.lifted.types.insert(result, class);
        result.into()
    }

    fn result_of_loaded(&mut self, call: &Pending<'_, 'a>, is_named: bool) -> Term {
        if !is_named
            && call.signature.result != Type::Void
            && let Some(target) = self.lifter.only_target(call.callee)
            && let Some(summary) = self.lifter.summary(target)
        {
            let arguments = call.arguments.iter().copied().collect();
            return self.lifter.lifted.loads.substitute(summary, target, &arguments, &|_| None);
        }
        self.typed_result(call, is_named)
    }

    /// A method that is not loaded runs its callbacks. A container's also keeps and gives elements.
    fn foreign(&mut self, call: &Pending<'_, 'a>, is_named: bool) -> Term {
        let (hierarchy, (name, _)) = (self.lifter.hierarchy, call.callee.selector);
        let holds_elements = call.callee.kind != Invoke::Static
            && (hierarchy.class(call.callee.class).is_container
                || matches!(name, "next" | "nextElement" | "forEach"));
        let container = if holds_elements { call.first() } else { Term::UNKNOWN };
        for (ty, callback, selector) in call.callbacks() {
            if self.memory.is_parallel
                && hierarchy.class(call.callee.class).name.starts_with("java.util.stream.")
            {
                self.run_in_threads(callback);
                continue;
            }
            let class = hierarchy.of_type(ty).unwrap_or(OBJECT);
            let made = self.call_back(
                Callee { kind: Invoke::Interface, class, selector },
                callback,
                container,
            );
            if holds_elements && jdk::changes_container(name) {
                self.store_element(container, made);
            }
        }
        if holds_elements
            && (name == "<init>" || jdk::stores_element(name))
            && let Some((ty, value)) = call.objects().last()
        {
            let is_copied =
                hierarchy.of_type(ty).is_some_and(|ty| hierarchy.class(ty).is_container);
            let value = if is_copied {
                self.element_of(value, Base::Merged(self.site, merged::HELD), OBJECT)
            } else {
                value
            };
            self.store_element(container, value);
        }
        let result = self.typed_result(call, is_named);
        if holds_elements
            && call.signature.result == Type::Object("java/lang/Object")
            && name != "clone"
        {
            self.element_of(container, result.base, OBJECT);
        }
        result
    }

    /// A callback runs any number of times. Its last argument may be an element of `container`.
    fn call_back(&mut self, callee: Callee<'a>, callback: Term, container: Term) -> Term {
        let mut arguments = vec![callback];
        arguments.resize(
            1 + Signature::parse(callee.selector.1).map_or(0, |own| own.parameters.len()),
            Term::UNKNOWN,
        );
        if let [_, .., last] = &mut arguments[..]
            && callee.selector.0 == "accept"
        {
            *last = self.element_of(container, Base::Merged(self.site, merged::HELD), OBJECT);
        }
        let (before, result) = (self.tail, Base::Merged(self.site, merged::CALLED_BACK).into());
        self.emit_call(Target::Callback(callee), &arguments, result);
        // What takes no argument, such as a privileged action, runs once.
        if arguments.len() > 1 {
            self.link(self.tail, self.tail);
        }
        self.emit(Step::Pass);
        self.link(before, self.tail);
        result
    }

    /// Gives the result, or `None` if the call is to be treated as any other as well.
    fn modelled(&mut self, model: Model, call: &Pending<'_, 'a>) -> Option<Term> {
        let (hierarchy, site, first) = (self.lifter.hierarchy, self.site, call.first());
        let task = call.objects().next().map_or(Term::UNKNOWN, |(_, task)| task);
        match model {
            Model::Synchronises(role) => {
                self.synchronise(role, first);
                if let Role::Locks { .. } = role {
                    self.memory.lock = Some(first);
                    self.lifter.lifted.watched.insert(site);
                    return Some(Base::Result(site).into());
                }
            }
            Model::AwaitsCondition => self.synchronise(Role::Waits { lock: 0 }, self.memory.lock?),
            Model::LockHalf(class) => {
                let half = Base::Merged(site, merged::ALIAS);
                self.lifter.lifted.merges.insert(half, SmallVec::from_slice(&[first]));
                return Some(self.allocate(half, hierarchy.id(class)));
            }
            Model::Identity => return Some(first),
            Model::Makes(class) => {
                let made = self.allocate(Base::Made(site), hierarchy.id(class));
                call.objects().for_each(|(ty, value)| self.copy_into(made, ty, value));
                return Some(made);
            }
            Model::View => {
                let view =
                    self.allocate(Base::Result(site), hierarchy.of_type(call.signature.result)?);
                self.copy_into(view, Type::Array(""), first);
                self.body.operands.push((view.base, first));
                return Some(view);
            }
            Model::ThreadLocal => {
                let loads = &self.lifter.lifted.loads;
                let Base::Load(variable) = first.base else { return None };
                let offset = !loads.address(variable).offset;
                return Some(loads.load(Term { base: Base::ThreadLocal, offset }));
            }
            Model::WrapsTask => {
                let is_constructor = call.callee.selector.0 == "<init>";
                let holder = if is_constructor {
                    first
                } else {
                    self.allocate(Base::Made(site), hierarchy.id("java.lang.Thread"))
                };
                call.callbacks().for_each(|(_, task, _)| self.store_element(holder, task));
                return Some(holder);
            }
            Model::StartsReceiver => self.spawn(first, Term::UNKNOWN),
            Model::StartsArgument => {
                self.spawn(
                    task,
                    if call.callee.kind == Invoke::Static { Term::UNKNOWN } else { first },
                );
                return Some(self.typed_result(call, true));
            }
            Model::RunsAll => self.run_in_threads(task),
            Model::AwaitsAll => self.join_all(),
            Model::Parallel => self.memory.is_parallel = true,
            Model::Reflects => {
                self.lifter.lifted.reflects |=
                    hierarchy.class(hierarchy.method(self.method).class).is_own;
            }
        }
        None
    }

    /// Puts a value in a new container, or the value's elements if it is a container or array itself.
    fn copy_into(&mut self, container: Term, ty: Type, mut value: Term) {
        let hierarchy = self.lifter.hierarchy;
        if matches!(ty, Type::Array(_))
            || hierarchy.of_type(ty).is_some_and(|ty| hierarchy.class(ty).is_container)
        {
            value = self.element_of(value, Base::Merged(self.site, merged::HELD), OBJECT);
        }
        self.store_element(container, value);
    }

    fn spawn(&mut self, task: Term, executor: Term) {
        self.emit_call(Target::Spawn, &[task, executor], Term::UNKNOWN);
    }

    /// Starts any number of threads, and waits for them all.
    fn run_in_threads(&mut self, task: Term) {
        self.spawn(task, Term::UNKNOWN);
        self.link(self.tail, self.tail);
        self.join_all();
    }

    /// The engine takes a loop of joins to wait for every thread.
    fn join_all(&mut self) {
        self.synchronise(Role::Joins, Term::UNKNOWN);
        self.link(self.tail, self.tail);
    }
}
