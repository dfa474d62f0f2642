//! What calls do: those of loaded methods, those that [`jdk`] has a model of, and lambda expressions.

use contractmon_classfile::{
    CallSite, Constant, Handle, HandleKind, Invoke, Member, Signature, Type,
};
use smallvec::SmallVec;

use super::{Unreadable, walk::Walker};
use crate::{
    graph::Step,
    java::{
        body::{Allocation, Body, Callee, FieldInfo, Lambda, Target, merged},
        hierarchy::{ClassId, OBJECT},
        jdk::{self, Model},
    },
    role::Role,
    term::{Base, FunctionIndex, Site, Store, Term},
};

type Values = SmallVec<[Term; 6]>;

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
    fn pop_arguments(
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
    fn call(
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

    pub(super) fn invoke_dynamic(&mut self, call_site: &'a CallSite) -> Result<(), Unreadable> {
        let hierarchy = self.lifter.hierarchy;
        let signature = Signature::parse(&call_site.descriptor).ok_or(Unreadable)?;
        let operands = self.pop_arguments(&signature, false)?;
        let file = hierarchy.file(hierarchy.method(self.method).class).ok_or(Unreadable)?;
        let bootstrap = &file.bootstraps[call_site.bootstrap];
        let result = match &bootstrap.arguments[..] {
            [Constant::MethodType(descriptor), Constant::Handle(handle), ..]
                if &*bootstrap.method.member.class == "java.lang.invoke.LambdaMetafactory" =>
            {
                let interface = hierarchy.of_type(signature.result).unwrap_or(OBJECT);
                let parameters = Signature::parse(descriptor).ok_or(Unreadable)?.parameters;
                self.lambda(interface, &call_site.name, &parameters, handle, &operands)
            }
            // Joined strings, a switch on types, and the methods of records.
            _ => self.computed(&operands),
        };
        self.push(result, signature.result.slots());
        Ok(())
    }

    /// A lambda is an object with a field for each captured value, and one function. That reads the
    /// fields, and passes them and its own arguments to `handle`.
    fn lambda(
        &mut self,
        interface: ClassId,
        name: &'a str,
        parameters: &[Type],
        handle: &'a Handle,
        captured: &[Term],
    ) -> Term {
        let (hierarchy, site, object) =
            (self.lifter.hierarchy, self.site, Term::from(Base::Made(self.site)));
        let function = self.lifter.lifted.lambda_at.get(&site).copied().unwrap_or_else(|| {
            let member = &handle.member;
            let implementation =
                hierarchy.body_of(hierarchy.id(&member.class), (&member.name, &member.descriptor));
            let lifted = &mut self.lifter.lifted;
            let function = lifted.bodies.len() as FunctionIndex;
            lifted.bodies.push(Body::default());
            lifted.lambdas.push(Lambda { site, interface, name, implementation });
            lifted.lambda_at.insert(site, function);
            let body = self.lambda_body(function, parameters.len(), handle, captured.len());
            let types = [Some(interface)]
                .into_iter()
                .chain(parameters.iter().map(|&ty| hierarchy.of_type(ty)));
            self.lifter.lifted.bodies[function as usize] =
                Body { parameters: types.collect(), ..body };
            function
        });
        let lifted = &mut self.lifter.lifted;
        let fields = lifted.body(function).reads.iter().zip(captured);
        self.body.stores.extend(
            fields.map(|(field, &value)| Store { address: object.plus(field.offset), value }),
        );
        lifted
            .allocations
            .insert(object.base, Allocation { site, class: interface, lambda: Some(function) });
        object
    }

    fn lambda_body(
        &mut self,
        function: FunctionIndex,
        parameters: usize,
        handle: &'a Handle,
        captured: usize,
    ) -> Body<'a> {
        let class = self.lifter.hierarchy.method(self.method).class;
        let mut walker = Walker::new(self.lifter, self.method, Site(self.site.0 + 1));
        let mut arguments = Values::new();
        let member = &*handle.member;
        if handle.kind == HandleKind::New {
            arguments.push(walker.new_object(walker.lifter.hierarchy.id(&member.class)));
        }
        for _ in 0..captured {
            let offset = walker.lifter.new_field(FieldInfo {
                class,
                name: "",
                ty: Some(OBJECT),
                is_foreign: false,
            });
            let address = Term { base: Base::Parameter(function, 0), offset };
            walker.body.reads.push(address);
            arguments.push(walker.lifter.lifted.loads.load(address));
        }
        arguments.extend(
            (1..=u8::MAX)
                .take(parameters)
                .map(|position| Base::Parameter(function, position).into()),
        );
        let result = match handle.kind {
            HandleKind::Invoke(kind) => walker.call(kind, member, &member.signature(), &arguments),
            HandleKind::New => {
                walker.call(Invoke::Special, member, &member.signature(), &arguments);
                arguments[0]
            }
            HandleKind::Field => Term::UNKNOWN,
        };
        walker.body.returns.push(result);
        walker.finish()
    }
}
