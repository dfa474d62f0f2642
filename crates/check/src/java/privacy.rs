//! Which calls are on an object that no second thread can get at, where the engine could not tell.

use contractmon_classfile::{Invoke, Op};

use super::{JavaProgram, body::Target, flow::Object, jdk};
use crate::term::{Base, FunctionIndex, Site};

impl JavaProgram<'_> {
    /// Whether the call is on a container that never leaves its thread, or that belongs to an object
    /// which is still being constructed.
    pub(super) fn is_on_private_container(&self, site: Site) -> bool {
        let Self { hierarchy, lifted, flow, .. } = self;
        let Some((function, call)) = self.call_at(site) else { return false };
        let Target::Method(callee) = call.target else { return false };
        let objects = flow.objects_of(&lifted.loads, call.arguments[0]);
        let is_constructing = |function: u32| self.links().is_constructing[function as usize];
        let is_on_own_object = lifted.loads.root(call.arguments[0]) == Base::Parameter(function, 0)
            || matches!(call.arguments[0].base, Base::Made(_));
        let may_be_early = is_constructing(function)
            && is_on_own_object
            && !lifted
                .body(function)
                .calls
                .iter()
                .any(|own| matches!(own.target, Target::Spawn) && own.site < site);
        let is_private = |&id: &u32| {
            let object = flow.object(id);
            let is_made_early = object
                .allocation
                .is_some_and(|own| is_constructing(hierarchy.instruction_at(own.site).0));
            hierarchy.class(object.class).is_container
                && (!flow.is_shared(id) || may_be_early && is_made_early)
        };
        callee.kind != Invoke::Static && !objects.is_empty() && objects.iter().all(is_private)
    }

    /// Whether the call is on an object that a task made for itself, and that only the task's own
    /// thread uses.
    pub(super) fn is_on_field_of_one_task(&self, site: Site) -> bool {
        let links = self.links();
        let is_own = |&function: &FunctionIndex| {
            links.is_in_own_task[function as usize] || links.is_constructing[function as usize]
        };
        self.is_in_task_on_its_own_object(site)
            && self
                .receiver_field(site)
                .is_some_and(|(_, uses)| !uses.leaks && uses.users.iter().all(is_own))
    }

    /// Whether a task makes the call, on an object that its constructor made, and runs in one thread.
    pub(super) fn is_in_task_on_its_own_object(&self, site: Site) -> bool {
        let Self { hierarchy, lifted, flow, .. } = self;
        let Some((function, call)) = self.call_at(site) else { return false };
        let (receiver, task) = (call.arguments[0], Base::Parameter(function, 0));
        let objects = |term| flow.objects_of(&lifted.loads, term).iter().map(|&id| flow.object(id));
        let is_made_by_task = |object: Object| {
            let maker = object.allocation.map(|own| hierarchy.instruction_at(own.site).0);
            maker.is_some_and(|maker| {
                self.links().is_constructing[maker as usize]
                    && hierarchy
                        .is_subtype(hierarchy.method(function).class, hierarchy.method(maker).class)
            })
        };
        self.links().is_in_own_task[function as usize]
            && (function as usize) < hierarchy.methods.len()
            && self.is_on_field_of_this(site)
            && objects(receiver).all(is_made_by_task)
            && objects(task.into()).all(|own| self.runs_once(own))
    }

    /// A thread can be started only once. Any other task has to go straight from its constructor to
    /// the JDK, so that the program has no way to hand it over again.
    fn runs_once(&self, task: Object) -> bool {
        let hierarchy = &self.hierarchy;
        if hierarchy.is_a(task.class, "java.lang.Thread") {
            return true;
        }
        let Some(made) = task.allocation else { return false };
        let (maker, _) = hierarchy.instruction_at(made.site);
        let mut calls = self.lifted.body(maker).calls.iter();
        let Some(constructor) = calls.find(|call| call.arguments[0].base == Base::Made(made.site))
        else {
            return false;
        };
        let code = hierarchy.method(maker).method.code.iter().flat_map(|code| &code.instructions);
        let mut after = code.skip(hierarchy.instruction_at(constructor.site).1 as usize + 1);
        let consumer = after.find(|own| {
            !matches!(own.op, Op::Push(_) | Op::Load(..) | Op::GetStatic(_) | Op::InvokeDynamic(_))
        });
        consumer.is_some_and(|own| {
            matches!(&own.op, Op::Invoke(_, method) if jdk::has_package_of(&method.class)
                && matches!(&*method.name, "<init>" | "execute" | "submit" | "schedule" | "start"))
        })
    }
}
