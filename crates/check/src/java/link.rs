//! Builds the engine's [`Graph`] from the lifted bodies, now that the flow of objects is known.
//!
//! The graph's functions are the bodies, then the hubs, and then those that `made_up` adds: one for
//! each kind of locking, and one for each method that is called under names which are not its own.
//! `callees` picks each call's functions, `threads` finds where threads start, `phases` when
//! functions run, and `nodes` drops
//! what no longer matters from each function.

mod callees;
mod made_up;
mod nodes;
mod phases;
mod threads;

use contractmon_core::contract::FunctionId;
use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

pub(super) use self::made_up::MadeUp;
use self::made_up::StubKey;
use super::{
    JavaProgram,
    body::{Invocation, Target, merged, returned_by},
    patterns::Ids,
};
use crate::{
    graph::{Call, Function, Graph},
    names::Names,
    progress::Progress,
    role::Role,
    term::{Base, FunctionIndex, Site, Store, Term},
};

/// How many constructors deep the stores of a constructor are restated for its callers.
const MAX_CONSTRUCTORS: usize = 16;

/// What linking finds out, and the graph does not hold.
#[derive(Default)]
pub(super) struct Links<'a> {
    /// The functions that come after the hubs.
    pub(super) made_up: Vec<MadeUp<'a>>,
    /// For a call with several callees, and an object's allocation site: what it runs on that object.
    pub(super) choices: FxHashMap<[Site; 2], FunctionIndex>,
    /// For each name, the calls that may answer to it, but whose receivers' classes are unknown.
    pub(super) untyped: FxHashMap<FunctionId, Vec<Site>>,
    /// For each function, whether it runs only while its receiver is being constructed.
    pub(super) is_constructing: Vec<bool>,
    /// For each function, whether it runs only as the task that its receiver is, or inside that.
    pub(super) is_in_own_task: Vec<bool>,
    /// For each function, whether it is such a one, or has one caller that is.
    pub(super) is_of_one_task: Vec<bool>,
    /// For each function, whether it seems to run only while something is set up or taken down.
    pub(super) is_in_lifecycle: Vec<bool>,
    /// The callees of each call, for the summaries that `infer` asks for.
    pub(super) callees: FxHashMap<Site, SmallVec<[FunctionIndex; 2]>>,
    pub(super) notes: Vec<String>,
}

struct Linker<'p, 'a> {
    program: &'p JavaProgram<'a>,
    graph: Graph<'p>,
    links: Links<'a>,
    /// The names that each function answers to, with its descriptor and whether it has a receiver.
    named: FxHashMap<FunctionIndex, (Ids, &'a str, bool)>,
    stubs: FxHashMap<StubKey<'a>, FunctionIndex>,
    roles: Vec<(Role, FunctionIndex)>,
    /// The functions that any number of threads run.
    pooled: FxHashSet<FunctionIndex>,
    /// So many sites start threads that their order is not worth following.
    pools_all_tasks: bool,
}

pub(super) fn link<'p, 'a>(
    program: &'p JavaProgram<'a>,
    progress: &Progress,
) -> (Graph<'p>, Links<'a>) {
    let JavaProgram { lifted, flow, .. } = program;
    let functions = vec![Function::default(); lifted.bodies.len() + flow.hubs.len()];
    let mut graph = Graph::new(program, functions, Names::new(FxHashMap::default()));
    graph.loads = lifted.loads.clone();
    graph.constants.push(i64::from(i32::MIN)..0);
    let used = lifted.merges.iter().filter(|(value, _)| flow.is_used(**value));
    graph.merges.extend(used.map(|(&value, options)| (value, options.clone())));
    let (links, named, stubs, roles, pooled) = Default::default();
    let pools_all_tasks = flow.tasks.len() > threads::MAX_ORDERED_STARTS;
    let mut linker = Linker { program, graph, links, named, stubs, roles, pooled, pools_all_tasks };

    linker.name_methods();
    let calls: Vec<Vec<_>> = (lifted.bodies.iter().enumerate())
        .map(|(done, body)| {
            progress.step("linking calls", done, lifted.bodies.len());
            body.calls.iter().map(|call| linker.call(call)).collect()
        })
        .collect();
    let is_caught = linker.caught(&calls);
    for (function, calls) in (0..).zip(calls) {
        linker.add_body(function, calls, is_caught[function as usize]);
    }
    linker.add_hubs();
    linker.add_stores();
    linker.find_phases();
    linker.add_entries();
    linker.add_names();
    (linker.graph, linker.links)
}

impl<'a> Linker<'_, 'a> {
    /// `None` if the call does nothing that the engine needs to know.
    fn call(&mut self, call: &Invocation<'a>) -> Option<Call> {
        match call.target {
            Target::Method(callee) | Target::Callback(callee) => self.method_call(call, callee),
            Target::Spawn => self.spawn(call),
            Target::Synchronise(mut role) => {
                let JavaProgram { hierarchy, flow, lifted, .. } = self.program;
                if let Role::Locks { shared, .. } = &mut role {
                    let objects = flow.objects_of(&lifted.loads, call.arguments[1]).iter();
                    let mut classes =
                        objects.map(|&own| hierarchy.class(flow.object(own).class)).peekable();
                    *shared |= classes.peek().is_some()
                        && classes.all(|class| class.name == super::jdk::READ_LOCK);
                }
                Some(self.role_call(role, call.site, &[call.arguments[0]]))
            }
        }
    }

    /// For each body, whether a `catch` covers a call of it, or of one of its callers.
    fn caught(&self, calls: &[Vec<Option<Call>>]) -> Vec<bool> {
        let bodies = &self.program.lifted.bodies;
        let mut is_caught = vec![false; self.graph.functions.len()];
        for _ in 0..2 {
            let before = is_caught.clone();
            for (function, (body, calls)) in bodies.iter().zip(calls).enumerate() {
                let covered = body
                    .calls
                    .iter()
                    .zip(calls)
                    .filter(|(own, _)| own.is_caught || before[function]);
                let callees = covered.flat_map(|(_, call)| call).flat_map(|call| &call.callees);
                callees.for_each(|&callee| is_caught[callee as usize] = true);
            }
        }
        is_caught
    }

    fn add_body(&mut self, index: FunctionIndex, calls: Vec<Option<Call>>, is_caught: bool) {
        let JavaProgram { hierarchy, lifted, flow, world, .. } = self.program;
        let body = lifted.body(index);
        let function = &mut self.graph.functions[index as usize];
        (function.nodes, function.calls) = nodes::kept(body, calls, is_caught);
        function.parameters = body.parameters.len() as u8;
        function.start = Some(self.program.first_site(index));
        if lifted.lambda(index).is_none() {
            let info = hierarchy.method(index);
            let is_visible = info.method.flags.is_public() || info.method.flags.is_protected();
            function.is_exported =
                world.is_library() && is_visible && hierarchy.class(info.class).is_own;
        }
        if flow.is_used(returned_by(index)) {
            self.graph.merges.insert(returned_by(index), body.returns.iter().copied().collect());
        }
    }

    fn add_hubs(&mut self) {
        let JavaProgram { lifted, flow, .. } = self.program;
        for (hub, methods) in (lifted.bodies.len() as FunctionIndex..).zip(&flow.hubs) {
            let (site, parameters) =
                (self.program.first_site(methods[0]), self.graph.function(methods[0]).parameters);
            self.graph.functions[hub as usize] =
                Function::forwarding(hub, site, parameters, methods[..].into());
            self.graph.merges.insert(
                returned_by(hub),
                methods.iter().map(|&own| returned_by(own).into()).collect(),
            );
        }
    }

    /// What a constructor stores in its own object is restated at each `new`, so that two objects of
    /// one class can hold different things.
    fn add_stores(&mut self) {
        let lifted = &self.program.lifted;
        let mut stores = Vec::new();
        for (function, body) in (0..).zip(&lifted.bodies) {
            let own = body.stores.iter().filter(|store| !self.is_passed_through(function, store));
            stores.extend(own.filter(|store| self.is_of_an_object(store)));
            for call in
                body.calls.iter().filter(|call| !self.is_own_object(function, call.arguments[0]))
            {
                stores.extend(self.initialised_by(call, 0));
            }
        }
        self.graph.stores.extend(stores);
    }

    fn is_of_an_object(&self, store: &Store) -> bool {
        let field = self.program.lifted.field(store.address.offset);
        store.value.base != Base::Number && field.is_some_and(|field| field.ty.is_some())
    }

    fn is_own_object(&self, function: FunctionIndex, object: Term) -> bool {
        object.base == Base::Parameter(function, 0) && self.program.is_constructor(function)
    }

    fn is_passed_through(&self, function: FunctionIndex, store: &Store) -> bool {
        self.is_own_object(function, store.address)
            && matches!(store.value.base, Base::Parameter(..))
    }

    /// The arguments that a call of a constructor leaves in the object's fields, in the caller's terms.
    fn initialised_by(&self, call: &Invocation, depth: usize) -> Vec<Store> {
        let JavaProgram { hierarchy, lifted, .. } = self.program;
        let Target::Method(callee) = call.target else { return Vec::new() };
        let constructor =
            Some(callee).filter(|callee| callee.selector.0 == "<init>" && depth < MAX_CONSTRUCTORS);
        let Some(target) =
            constructor.and_then(|callee| hierarchy.body_of(callee.class, callee.selector))
        else {
            return Vec::new();
        };
        let body = lifted.body(target);
        let own = body
            .stores
            .iter()
            .filter(|store| self.is_passed_through(target, store) && self.is_of_an_object(store));
        let is_chained = |inner: &&Invocation| {
            self.is_own_object(target, inner.arguments[0])
                && matches!(inner.target, Target::Method(own) if own.selector.0 == "<init>")
        };
        let inherited =
            body.calls.iter().find(is_chained).map(|inner| self.initialised_by(inner, depth + 1));
        let restate = |term| self.graph.given(term, target, &call.arguments);
        let all = own.copied().chain(inherited.into_iter().flatten());
        all.map(|store| Store { address: restate(store.address), value: restate(store.value) })
            .collect()
    }

    /// Says that a call's result is whatever its callees return.
    fn merge_results(&mut self, call: &Invocation, callees: &[FunctionIndex], is_foreign: bool) {
        if let Base::Merged(site, merged::CALLED | merged::CALLED_BACK) = call.result.base
            && site == call.site
        {
            let returned = callees.iter().map(|&callee| returned_by(callee).into());
            self.graph.merges.insert(
                call.result.base,
                returned.chain(is_foreign.then_some(Term::UNKNOWN)).collect(),
            );
        }
    }
}
