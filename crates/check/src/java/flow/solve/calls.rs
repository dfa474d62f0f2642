//! Has objects flow through calls, and into the threads that run them as tasks.

use super::{Solver, Use};
use crate::{
    java::{
        body::{Invocation, Target, merged, returned_by},
        flow::{ObjectId, Place, PlaceId, Reach},
        hierarchy::OBJECT,
        jdk,
    },
    term::{Base, FunctionIndex, Site, Term},
};

impl<'s, 'a> Solver<'s, 'a> {
    pub(super) fn link_bound(&mut self, call: &'s Invocation<'a>, target: Option<FunctionIndex>) {
        match target {
            Some(target) => self.link(call, target, 0),
            None => self.return_unknown(call),
        }
    }

    pub(super) fn receive(&mut self, call: &'s Invocation<'a>, object: ObjectId) {
        let (Target::Method(callee) | Target::Callback(callee)) = call.target else { return };
        let Some(dispatch) =
            self.dispatcher.dispatch(self.hierarchy, self.lifted, callee, self.flow.object(object))
        else {
            return;
        };
        if dispatch.is_foreign {
            self.return_unknown(call);
        }
        let Some(reach) = dispatch.reach else { return };
        if let Reach::Hub(hub, methods) = &reach {
            self.add_hub(*hub, methods);
        }
        for &target in reach.callees() {
            self.link(call, target, 1);
            let receiver = self.place(Place::Value(Base::Parameter(target, 0)));
            self.add(receiver, object);
        }
    }

    fn add_hub(&mut self, hub: FunctionIndex, methods: &[FunctionIndex]) {
        if self.flow.places.contains_key(&Place::Value(returned_by(hub))) {
            return;
        }
        let result = self.place(Place::Value(returned_by(hub)));
        for &method in methods {
            self.pass(method, 0, |position| Base::Parameter(hub, position).into());
            let returned = self.place(Place::Value(returned_by(method)));
            self.add_use(returned, Use::FlowsTo(result));
        }
    }

    /// Has the arguments flow to the parameters of `target`, from position `first` on.
    fn pass(&mut self, target: FunctionIndex, first: usize, argument: impl Fn(u8) -> Term) {
        let body = self.lifted.bodies.get(target as usize).unwrap_or_else(|| {
            let like = self.dispatcher.hubs.borrow()[target as usize - self.lifted.bodies.len()][0];
            self.lifted.body(like)
        });
        if let Some(is_called) = self.flow.is_called.get_mut(target as usize) {
            *is_called = true;
        }
        for (position, _) in
            (0..=u8::MAX).zip(&body.parameters).skip(first).filter(|(_, ty)| ty.is_some())
        {
            if let Some(from) = self.value(argument(position)) {
                let parameter = self.place(Place::Value(Base::Parameter(target, position)));
                self.add_use(from, Use::FlowsTo(parameter));
            }
        }
    }

    fn link(&mut self, call: &'s Invocation<'a>, target: FunctionIndex, first: usize) {
        if self.linked.insert((call, target)) {
            self.pass(target, first, |position| call.arguments[position.into()]);
            if let Some(result) = self.own_result(call) {
                let returned = self.place(Place::Value(returned_by(target)));
                self.add_use(returned, Use::FlowsTo(result));
            }
        }
    }

    /// The place of a call's result, unless that is no object or is known in another way.
    fn own_result(&mut self, call: &Invocation) -> Option<PlaceId> {
        let is_own = matches!(call.result.base, Base::Result(site) | Base::Merged(site, merged::CALLED | merged::CALLED_BACK) if site == call.site);
        is_own.then(|| self.place(Place::Value(call.result.base)))
    }

    fn return_unknown(&mut self, call: &Invocation) {
        let is_explained = self.lifted.allocations.contains_key(&call.result.base)
            || self.lifted.taken_out.contains(&call.result.base);
        if let Some(result) = self.own_result(call).filter(|_| !is_explained) {
            self.add_unknown(result);
        }
    }

    pub(super) fn run_task(&mut self, site: Site, id: ObjectId) {
        let (hierarchy, object) = (self.hierarchy, self.flow.object(id));
        if !self.started.insert((site, id)) {
            return;
        }
        let mut found = Vec::from_iter(object.allocation.and_then(|own| own.lambda));
        for (interface, selector) in
            jdk::TASK_METHODS.map(|(interface, method)| (hierarchy.id(interface), method))
        {
            let class = if object.class == OBJECT && selector.0 != "get" {
                interface
            } else {
                object.class
            };
            if !found.is_empty() && object.class != OBJECT
                || interface == OBJECT
                || !hierarchy.is_subtype(class, interface)
            {
                continue;
            }
            match object.allocation {
                Some(_) => found.extend(hierarchy.body_of(class, selector)),
                None => found.extend(self.dispatcher.candidates(
                    hierarchy,
                    self.lifted,
                    class,
                    selector,
                )),
            }
        }
        let holds_task = match object.allocation {
            Some(_) => found.is_empty(),
            None => {
                hierarchy.class(object.class).is_container
                    || hierarchy.class(object.class).name == "java.lang.Thread"
            }
        };
        if holds_task {
            let elements = self.place(Place::Elements(id));
            self.add_use(elements, Use::Runs(site));
        }
        self.flow.is_shared[id as usize] = true;
        for function in found {
            self.flow.tasks.entry(site).or_default().push((function, id));
            self.pass(function, 1, |_| Term::UNKNOWN);
            let receiver = self.place(Place::Value(Base::Parameter(function, 0)));
            self.add(receiver, id);
        }
    }
}
