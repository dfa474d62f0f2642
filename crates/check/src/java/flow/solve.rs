//! Spreads objects from place to place until nothing changes.
//!
//! A place holds at most [`MAX_OBJECTS`], and then one unknown object of its declared type stands for
//! all the rest. So each edge carries a bounded number of objects, and the work is linear.

mod calls;

use std::collections::VecDeque;

use contractmon_classfile::Invoke;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

use super::{Dispatcher, Flow, NO_IDENTITY, Object, ObjectId, Place, PlaceId, place_of};
use crate::{
    java::{
        body::{Callee, ELEMENT, Invocation, Lifted, Target, merged},
        hierarchy::{ClassId, Hierarchy, OBJECT},
        jdk,
    },
    progress::Progress,
    term::{Base, FunctionIndex, Site, Store, Term},
};

const MAX_OBJECTS: usize = 12;
/// A program of at most this many functions can afford that many more.
const SMALL_PROGRAM: usize = 4000;
const MAX_OBJECTS_IF_SMALL: usize = 96;

/// What happens to each object that reaches a place.
#[derive(Clone, Copy)]
enum Use<'s, 'a> {
    FlowsTo(PlaceId),
    /// Its elements flow to this place.
    GivesElements(PlaceId),
    /// What this place holds becomes its elements.
    TakesElements(PlaceId),
    /// It is the receiver of this call.
    Receives(&'s Invocation<'a>),
    /// It is a task that this site has another thread run.
    Runs(Site),
}

struct Node<'s, 'a> {
    /// The declared type.
    bound: ClassId,
    uses: SmallVec<[Use<'s, 'a>; 1]>,
    /// How many of its objects the uses have seen.
    done: u8,
}

struct Solver<'s, 'a> {
    hierarchy: &'s Hierarchy<'a>,
    lifted: &'s Lifted<'a>,
    dispatcher: &'s Dispatcher<'a>,
    flow: Flow,
    nodes: Vec<Node<'s, 'a>>,
    /// The places that have objects which their uses have not seen.
    work: VecDeque<PlaceId>,
    /// The merged values whose options have yet to be tied to them.
    unwired: Vec<(PlaceId, Base)>,
    unknown: FxHashMap<(ClassId, u32), ObjectId>,
    made: FxHashMap<Site, ObjectId>,
    /// Each call, by its address, and a callee that its arguments already flow to.
    linked: FxHashSet<(*const Invocation<'a>, FunctionIndex)>,
    /// Each site that starts a thread, and an object that it was given.
    started: FxHashSet<(Site, ObjectId)>,
}

pub(super) fn solve<'a>(
    hierarchy: &Hierarchy<'a>,
    lifted: &Lifted<'a>,
    dispatcher: &Dispatcher<'a>,
    progress: &Progress,
) -> Flow {
    let (objects, places, held, is_shared, tasks, hubs) = Default::default();
    let flow = Flow {
        objects,
        places,
        held,
        is_shared,
        is_called: vec![false; lifted.bodies.len()],
        tasks,
        hubs,
    };
    let (nodes, work, unwired, unknown, made, linked, started) = Default::default();
    let mut solver = Solver {
        hierarchy,
        lifted,
        dispatcher,
        flow,
        nodes,
        work,
        unwired,
        unknown,
        made,
        linked,
        started,
    };
    for function in 0..lifted.bodies.len() {
        progress.step("following objects", function, lifted.bodies.len());
        solver.add_body(function as FunctionIndex);
    }
    // Unknown objects blur what is known, so they come in only where nothing else has arrived.
    let selectors = solver.selectors_called();
    solver.open_uncalled(|method| !selectors.contains(&method));
    solver.fill_empty_receivers();
    solver.open_uncalled(|_| true);
    solver.fill_empty_receivers();
    solver.flow.hubs = dispatcher.hubs.borrow().clone();
    solver.flow
}

impl<'s, 'a> Solver<'s, 'a> {
    fn add_body(&mut self, function: FunctionIndex) {
        let body = self.lifted.body(function);
        for &Store { address, value } in &body.stores {
            if self.lifted.field(address.offset).is_none_or(|field| field.ty.is_none()) {
                continue;
            }
            let holder = self.value(address.base.into());
            let Some(from) = self.value(value) else { continue };
            if address.offset != ELEMENT {
                let field = self.place(Place::Field(address.offset));
                self.add_use(from, Use::FlowsTo(field));
            } else if let Some(holder) = holder {
                self.add_use(holder, Use::TakesElements(from));
            }
        }
        for address in body.reads.iter().filter(|address| address.base != Base::Global) {
            self.value(address.base.into());
        }
        for &(element, container) in &body.elements {
            if let Some((to, from)) = self.value(element.into()).zip(self.value(container)) {
                self.add_use(from, Use::GivesElements(to));
            }
        }
        for call in &body.calls {
            let places: SmallVec<[_; 6]> =
                call.arguments.iter().map(|term| self.value(term)).collect();
            let receiver = if places.is_empty() { self.value(Term::UNKNOWN) } else { places[0] };
            match (call.target, receiver) {
                (Target::Method(callee) | Target::Callback(callee), _) => {
                    if let Some(bound) = callee.bound_target(self.hierarchy) {
                        self.link_bound(call, bound);
                    } else if let Some(receiver) = receiver {
                        self.add_use(receiver, Use::Receives(call));
                    }
                }
                (Target::Spawn, Some(task)) => self.add_use(task, Use::Runs(call.site)),
                _ => {}
            }
        }
    }

    fn selectors_called(&self) -> FxHashSet<&'a str> {
        let calls = self.lifted.bodies.iter().flat_map(|body| &body.calls);
        let named = calls.filter_map(|call| match call.target {
            Target::Method(callee) | Target::Callback(callee) => Some(callee.selector.0),
            _ => None,
        });
        named.chain(jdk::TASK_METHODS.map(|(_, (name, _))| name)).collect()
    }

    /// Gives unknown arguments to the functions that nothing calls, and whose names are `wanted`.
    fn open_uncalled(&mut self, wanted: impl Fn(&str) -> bool) {
        for (function, body) in (0..).zip(&self.lifted.bodies) {
            let name = self
                .lifted
                .lambda(function)
                .map_or_else(|| &*self.hierarchy.method(function).method.name, |own| own.name);
            if !body.nodes.is_empty() && !self.flow.is_called[function as usize] && wanted(name) {
                for (position, _) in
                    (0..=u8::MAX).zip(&body.parameters).filter(|(_, ty)| ty.is_some())
                {
                    let parameter = self.place(Place::Value(Base::Parameter(function, position)));
                    self.add_unknown(parameter);
                }
            }
        }
        self.run();
    }

    /// A receiver that nothing reaches is set in a way that cannot be seen, such as by reflection.
    fn fill_empty_receivers(&mut self) {
        let calls = || self.lifted.bodies.iter().flat_map(|body| &body.calls);
        let receivers = calls().filter(|call| {
            !matches!(call.target, Target::Method(Callee { kind: Invoke::Static, .. }))
        });
        let mut receivers: Vec<Term> = receivers.map(|call| call.arguments[0]).collect();
        // A parameter is empty for want of a caller, or of a value in one.
        receivers.retain(|term| !matches!(term.base, Base::Parameter(..)));
        for receiver in receivers {
            if let Some(place) =
                self.value(receiver).filter(|&place| self.flow.held[place as usize].is_empty())
            {
                self.add_unknown(place);
            }
        }
        self.run();
    }

    fn run(&mut self) {
        loop {
            while let Some((place, value)) = self.unwired.pop() {
                self.wire(place, value);
            }
            let Some(place) = self.work.pop_front() else { return };
            let index = place as usize;
            while let Some(&object) = self.flow.held[index].get(usize::from(self.nodes[index].done))
            {
                self.nodes[index].done += 1;
                // A use that is added meanwhile sees this object as it is added.
                for position in 0..self.nodes[index].uses.len() {
                    self.apply(self.nodes[index].uses[position], object);
                }
            }
        }
    }

    fn wire(&mut self, place: PlaceId, value: Base) {
        let options = match value {
            Base::Merged(Site(function), merged::RETURNED) => {
                self.lifted.bodies.get(function as usize).map(|body| &body.returns[..])
            }
            _ => self.lifted.merges.get(&value).map(|options| &options[..]),
        };
        for &option in options.unwrap_or_default() {
            if let Some(from) = self.value(option) {
                self.add_use(from, Use::FlowsTo(place));
            }
        }
    }

    fn value(&mut self, term: Term) -> Option<PlaceId> {
        Some(self.place(place_of(&self.lifted.loads, term)?))
    }

    fn place(&mut self, place: Place) -> PlaceId {
        if let Some(&id) = self.flow.places.get(&place) {
            return id;
        }
        let (id, lifted) = (self.nodes.len() as PlaceId, self.lifted);
        let (bound, is_unknown) = match place {
            Place::Field(offset) => {
                lifted.field(offset).map_or((None, true), |field| (field.ty, field.is_foreign))
            }
            Place::Elements(object) => {
                (Some(OBJECT), self.flow.object(object).allocation.is_none())
            }
            Place::Value(Base::Parameter(function, position)) => {
                match lifted.bodies.get(function as usize) {
                    Some(body) => {
                        (body.parameters.get(usize::from(position)).copied().flatten(), false)
                    }
                    None => (Some(OBJECT), false),
                }
            }
            Place::Value(value @ (Base::Made(_) | Base::Merged(..) | Base::Result(_))) => {
                (Some(lifted.types.get(&value).copied().unwrap_or(OBJECT)), false)
            }
            // A string or a class, as a literal.
            Place::Value(Base::Global) => {
                (self.hierarchy.find("java.lang.constant.Constable"), true)
            }
            Place::Value(_) => (None, true),
        };
        self.flow.places.insert(place, id);
        self.flow.held.push(SmallVec::new());
        self.nodes.push(Node { bound: bound.unwrap_or(OBJECT), uses: SmallVec::new(), done: 0 });
        match place {
            Place::Elements(_) if is_unknown => {
                let element = self.unknown(OBJECT, id + 1);
                self.add(id, element);
            }
            // A primitive may be boxed, which is not followed.
            _ if is_unknown || bound.is_none() => self.add_unknown(id),
            Place::Value(value) => self.start_value(id, value),
            _ => {}
        }
        id
    }

    fn start_value(&mut self, place: PlaceId, value: Base) {
        if let Some(&allocation) = self.lifted.allocations.get(&value) {
            let Flow { objects, is_shared, .. } = &mut self.flow;
            let object = *self.made.entry(allocation.site).or_insert_with(|| {
                objects.push(Object {
                    class: allocation.class,
                    allocation: Some(allocation),
                    identity: place + 1,
                });
                is_shared.push(false);
                objects.len() as ObjectId - 1
            });
            self.add(place, object);
        } else if let Base::Merged(..) = value {
            self.unwired.push((place, value));
        }
    }

    fn unknown(&mut self, class: ClassId, identity: u32) -> ObjectId {
        let Flow { objects, is_shared, .. } = &mut self.flow;
        *self.unknown.entry((class, identity)).or_insert_with(|| {
            objects.push(Object { class, allocation: None, identity });
            is_shared.push(true);
            objects.len() as ObjectId - 1
        })
    }

    /// An unknown object that keeps `identity` if it is a container.
    fn unknown_as(&mut self, class: ClassId, identity: u32) -> ObjectId {
        self.unknown(
            class,
            if self.hierarchy.class(class).is_container { identity } else { NO_IDENTITY },
        )
    }

    fn add_unknown(&mut self, place: PlaceId) {
        let object = self.unknown_as(self.nodes[place as usize].bound, place + 1);
        self.add(place, object);
    }

    fn add(&mut self, place: PlaceId, mut id: ObjectId) {
        let (hierarchy, bound, object) =
            (self.hierarchy, self.nodes[place as usize].bound, self.flow.object(id));
        if bound != OBJECT && !hierarchy.is_subtype(object.class, bound) {
            match object.allocation {
                Some(_) if hierarchy.may_fit(object.class, bound) => {}
                None if hierarchy.may_overlap(object.class, bound) => {
                    id = self.unknown_as(
                        bound,
                        if object.identity == NO_IDENTITY { place + 1 } else { object.identity },
                    );
                }
                _ => return,
            }
        }
        let held = &self.flow.held[place as usize];
        if held.contains(&id) {
            return;
        }
        let is_small = self.lifted.bodies.len() <= SMALL_PROGRAM;
        let limit = if is_small { MAX_OBJECTS_IF_SMALL } else { MAX_OBJECTS };
        if held.len() >= limit {
            // Where the object goes from here is not followed, so another thread may get it.
            self.flow.is_shared[id as usize] = true;
            if held.len() > limit {
                return;
            }
            id = self.unknown(bound, NO_IDENTITY);
        }
        let held = &mut self.flow.held[place as usize];
        if held.len() == usize::from(self.nodes[place as usize].done) {
            self.work.push_back(place);
        }
        held.push(id);
    }

    fn add_use(&mut self, place: PlaceId, usage: Use<'s, 'a>) {
        let node = &mut self.nodes[place as usize];
        node.uses.push(usage);
        for position in 0..usize::from(node.done) {
            self.apply(usage, self.flow.held[place as usize][position]);
        }
    }

    fn apply(&mut self, usage: Use<'s, 'a>, object: ObjectId) {
        match usage {
            Use::FlowsTo(to) => self.add(to, object),
            Use::GivesElements(to) => {
                let elements = self.place(Place::Elements(object));
                self.add_use(elements, Use::FlowsTo(to));
            }
            Use::TakesElements(from) if self.flow.object(object).identity != NO_IDENTITY => {
                let elements = self.place(Place::Elements(object));
                self.add_use(from, Use::FlowsTo(elements));
            }
            // What goes into a container that could be any comes out again as an unknown object.
            Use::TakesElements(_) => {}
            Use::Receives(call) => self.receive(call, object),
            Use::Runs(site) => self.run_task(site, object),
        }
    }
}
