//! Picks the functions that each call runs, and the contracts' names that it answers to.
//!
//! A name covers a call by the class of its receiver. That can be narrower than the class which
//! declares the method, so a call may answer to names that its method does not. It then goes through
//! a stub that has those names.

use contractmon_classfile::{Invoke, Signature, Type};
use contractmon_core::{
    contract::{self, Leaf},
    value::Value,
};
use rustc_hash::FxHashMap;
use smallvec::SmallVec;

use super::{Linker, made_up::StubKey};
use crate::{
    graph::Call,
    java::{
        JavaProgram,
        body::{Callee, Invocation, Target},
        flow::{NO_IDENTITY, Object},
        hierarchy::{ClassId, OBJECT},
        jdk,
        patterns::Ids,
    },
    names::{Named, Names, Parameter, Passed},
    role::Role,
    term::{Base, FunctionIndex, Term},
};

type Callees = SmallVec<[FunctionIndex; 2]>;

impl<'a> Linker<'_, 'a> {
    /// Gives each loaded method the names that cover every call of it.
    pub(super) fn name_methods(&mut self) {
        let JavaProgram { hierarchy, patterns, .. } = self.program;
        for (index, info) in (0..).zip(&hierarchy.methods) {
            let selector = (&*info.method.name, &*info.method.descriptor);
            let ids = patterns.ids(hierarchy, info.class, selector, &|_| false);
            if !ids.is_empty() {
                self.named.insert(index, (ids, selector.1, !info.method.flags.is_static()));
            }
        }
    }

    pub(super) fn method_call(
        &mut self,
        call: &Invocation<'a>,
        callee: Callee<'a>,
    ) -> Option<Call> {
        let JavaProgram { hierarchy, lifted, flow, dispatcher, .. } = self.program;
        let may_be_named =
            matches!(call.target, Target::Method(_)) && lifted.watched.contains(&call.site);
        let bound = callee.bound_target(hierarchy);
        let seen = match bound {
            Some(_) if callee.kind == Invoke::Static || !may_be_named => &[],
            _ => flow.objects_of(&lifted.loads, call.arguments[0]),
        };
        let mut receivers: SmallVec<[Object; 4]> = seen.iter().map(|&id| flow.object(id)).collect();
        if receivers.is_empty() {
            receivers.push(Object { class: callee.class, allocation: None, identity: NO_IDENTITY });
        }

        let (mut callees, mut returning, mut choices) =
            (Callees::new(), Callees::new(), Vec::new());
        let (mut is_foreign, mut may_do_nothing) = (false, false);
        let mut is_unfollowed =
            jdk::calls_by_name(&hierarchy.class(callee.class).name, callee.selector.0);
        for receiver in receivers {
            let Some(dispatch) = dispatcher.dispatch(hierarchy, lifted, callee, receiver) else {
                continue;
            };
            let mut own = Callees::new();
            is_unfollowed |= dispatch.is_unfollowed;
            if let Some(reach) = &dispatch.reach {
                // A hub that the flow of objects never needed has no function.
                let has_hub = reach
                    .callees()
                    .iter()
                    .all(|&hub| (hub as usize) < lifted.bodies.len() + flow.hubs.len());
                let direct =
                    if may_be_named || !has_hub { reach.methods() } else { reach.callees() };
                returning.extend_from_slice(direct);
                for &method in direct {
                    own.push(if may_be_named {
                        self.under_names(call, callee, dispatch.class, method)
                    } else {
                        method
                    });
                }
            }
            if dispatch.is_foreign {
                let stub = may_be_named
                    .then(|| self.foreign(call, callee, dispatch.class, receiver))
                    .flatten();
                (is_foreign, may_do_nothing) = (true, may_do_nothing || stub.is_none());
                own.extend(stub);
            }
            if let (Some(allocation), &[only]) = (receiver.allocation, &own[..]) {
                choices.push(([call.site, allocation.site], only));
            }
            callees.append(&mut own);
        }
        for list in [&mut callees, &mut returning] {
            list.sort_unstable();
            list.dedup();
        }
        if self.program.is_inferring {
            self.links.callees.entry(call.site).or_default().extend_from_slice(&returning);
            callees = self.as_declared(call, callee, callees);
        } else if may_do_nothing && !callees.is_empty() {
            callees.push(self.role_function(Role::Opaque));
        }
        // A call with no callees is what the summary counts as not followed.
        if callees.is_empty() && !is_unfollowed {
            return None;
        }
        self.merge_results(call, &returning, is_foreign);
        if callees.len() > 1 {
            self.links.choices.extend(choices);
        }
        let destination = match callees[..] {
            [only] if bound.is_some() => Base::Import(only).into(),
            _ => Term::UNKNOWN,
        };
        Some(Call {
            site: call.site,
            destination,
            callees,
            arguments: call.arguments.clone(),
            result: call.result,
            memory: Box::default(),
        })
    }

    fn ids_of(&self, call: &Invocation, callee: Callee<'a>, class: ClassId) -> Ids {
        let JavaProgram { hierarchy, patterns, lifted, flow, .. } = self.program;
        let is_mutable = |position: usize| {
            let argument = call.arguments[position + usize::from(callee.kind != Invoke::Static)];
            let mut objects =
                flow.objects_of(&lifted.loads, argument).iter().map(|&id| flow.object(id));
            objects.any(|own| {
                own.class == OBJECT && own.allocation.is_some()
                    || jdk::is_mutable(hierarchy, own.class)
            })
        };
        patterns.ids(hierarchy, class, callee.selector, &is_mutable)
    }

    /// The method itself, or else a stub for it that has the names which this call answers to.
    fn under_names(
        &mut self,
        call: &Invocation,
        callee: Callee<'a>,
        mut class: ClassId,
        method: FunctionIndex,
    ) -> FunctionIndex {
        let hierarchy = &self.program.hierarchy;
        if let Some(info) = hierarchy
            .methods
            .get(method as usize)
            .filter(|own| hierarchy.is_subtype(own.class, class))
        {
            class = info.class;
        }
        let ids = self.ids_of(call, callee, class);
        if ids.is_empty() || self.named.get(&method).is_some_and(|(own, ..)| *own == ids) {
            return method;
        }
        self.stub(StubKey::new(callee, class, ids, SmallVec::from_slice(&[method])), call.site)
    }

    /// A stub for a method that is not loaded, if the call answers to any name.
    fn foreign(
        &mut self,
        call: &Invocation,
        callee: Callee<'a>,
        class: ClassId,
        receiver: Object,
    ) -> Option<FunctionIndex> {
        let JavaProgram { hierarchy, patterns, .. } = self.program;
        let ids = self.ids_of(call, callee, class);
        if receiver.allocation.is_none()
            && callee.kind != Invoke::Static
            && self.program.is_own_site(call.site)
        {
            for id in patterns.narrower(hierarchy, class, callee.selector.0) {
                let sites = self.links.untyped.entry(id).or_default();
                sites.extend((sites.last() != Some(&call.site)).then_some(call.site));
            }
        }
        (!ids.is_empty())
            .then(|| self.stub(StubKey::new(callee, class, ids, Callees::new()), call.site))
    }

    /// `infer` proposes a call under the name that the source gave it, so it wants just one callee.
    fn as_declared(&mut self, call: &Invocation, callee: Callee<'a>, callees: Callees) -> Callees {
        let (hierarchy, bodies) = (&self.program.hierarchy, self.program.lifted.bodies.len());
        let is_of_container =
            hierarchy.class(callee.class).is_container && callee.kind != Invoke::Static;
        match callees[..] {
            _ if !matches!(call.target, Target::Method(_)) => callees,
            [] if !is_of_container => callees,
            [only]
                if (only as usize) < bodies && hierarchy.file(callee.class).is_some()
                    || self.named.contains_key(&only) =>
            {
                callees
            }
            _ => SmallVec::from_slice(&[
                self.stub(StubKey::new(callee, callee.class, Ids::new(), callees), call.site)
            ]),
        }
    }

    pub(super) fn add_names(&mut self) {
        // Where some pattern has a string, a constant in that place is compared by its text.
        let mut texts = Vec::new();
        for pattern in self.program.contracts.calls() {
            let is_text = |term: &contract::Term| match term {
                contract::Term::Literal(value) => !matches!(value, Value::Int(_)),
                _ => false,
            };
            texts.extend(
                pattern
                    .arguments
                    .iter()
                    .enumerate()
                    .filter(|(_, term)| is_text(term))
                    .map(|(at, _)| (pattern.function, at)),
            );
        }
        let mut all = FxHashMap::default();
        for (&function, (ids, descriptor, has_receiver)) in &self.named {
            let signature = Signature::parse(descriptor).unwrap_or_default();
            let types = has_receiver.then_some(Type::Void).into_iter().chain(signature.parameters);
            let mut parameters: Vec<_> = (types.enumerate())
                .map(|(position, ty)| {
                    let mut parameter = Parameter::plain(Passed::Argument(position));
                    if ty == Type::Object("java/lang/String")
                        || ids.iter().any(|&id| texts.contains(&(id, position)))
                    {
                        parameter.value_type.leaf = Leaf::CString;
                    } else if matches!(ty, Type::Int | Type::Long | Type::Short | Type::Byte) {
                        parameter.value_type.leaf = Leaf::Int { bytes: 4, signed: true };
                    }
                    parameter
                })
                .collect();
            // One name covers overloads of any length.
            parameters.resize(
                parameters.len().max(contract::MAX_ARGUMENTS),
                Parameter::plain(Passed::Unknown),
            );
            all.insert(
                function,
                Named { ids: ids.to_vec(), parameters, result: Parameter::plain(Passed::Result) },
            );
            self.graph.functions[function as usize].is_named = true;
        }
        self.graph.names = Names::new(all);
    }
}
