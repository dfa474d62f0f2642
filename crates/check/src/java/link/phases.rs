//! Finds the functions that run only at certain times: in a constructor, in their object's own
//! thread, or while something is set up or taken down.

use rustc_hash::FxHashSet;
use smallvec::SmallVec;

use super::Linker;
use crate::{
    graph::Function,
    java::{JavaProgram, jdk},
    term::{Base, FunctionIndex},
};

/// How the words start that name a method which sets an object up or takes it down.
const LIFECYCLE: [&str; 15] = [
    "init",
    "start",
    "stop",
    "boot",
    "shutdown",
    "destroy",
    "dispose",
    "configure",
    "deserialize",
    "readExternal",
    "readObject",
    "recover",
    "reset",
    "load",
    "listener",
];

/// Whether a method's name says that. One that nothing calls may also be there for configuration.
fn is_of_lifecycle(name: &str, is_called: bool) -> bool {
    let name = name.trim_start_matches("lambda$");
    let mut starts = name.char_indices().filter(|&(at, own)| at == 0 || own.is_uppercase());
    let has_verb = |rest: &str| {
        LIFECYCLE
            .iter()
            .any(|verb| rest.get(..verb.len()).is_some_and(|own| own.eq_ignore_ascii_case(verb)))
    };
    name == "<clinit>"
        || starts.any(|(at, _)| has_verb(&name[at..]))
        || !is_called
            && ["<init>", "main", "add", "set", "remove"].iter().any(|verb| name.starts_with(verb))
}

impl Linker<'_, '_> {
    pub(super) fn find_phases(&mut self) {
        let JavaProgram { hierarchy, flow, world, .. } = self.program;
        let method = |function: FunctionIndex| hierarchy.methods.get(function as usize);
        let is_task = |function: FunctionIndex| {
            method(function).is_some_and(|own| {
                let selector = (&*own.method.name, &*own.method.descriptor);
                let mut tasks = jdk::TASK_METHODS[..2].iter();
                tasks.any(|(interface, method)| {
                    *method == selector && hierarchy.is_a(own.class, interface)
                })
            })
        };
        let started: FxHashSet<_> = flow.tasks.values().flatten().map(|&(task, _)| task).collect();
        let called: FxHashSet<_> =
            self.graph.functions.iter().flat_map(Function::callees).collect();
        let is_large = world.is_large_and_open();
        self.links.is_constructing = self.only_under(|own| self.program.is_constructor(own), true);
        self.links.is_in_own_task = self.only_under(
            |own| is_task(own) && (is_large || started.contains(&own) && !called.contains(&own)),
            true,
        );
        self.links.is_of_one_task = self.with_sole_callees(&self.links.is_in_own_task);
        let is_named_so = |own| {
            method(own)
                .is_some_and(|info| is_of_lifecycle(&info.method.name, called.contains(&own)))
        };
        self.links.is_in_lifecycle = self.only_under(is_named_so, false);
    }

    /// The marked functions, and those that one marked function calls and no other does.
    fn with_sole_callees(&self, marked: &[bool]) -> Vec<bool> {
        let mut callers = vec![SmallVec::<[FunctionIndex; 2]>::new(); marked.len()];
        for caller in self.graph.indices() {
            for callee in self.graph.function(caller).callees() {
                let known = &mut callers[callee as usize];
                known.extend((known.len() < 2 && !known.contains(&caller)).then_some(caller));
            }
        }
        let has_marked_caller =
            |callers: &[FunctionIndex]| matches!(*callers, [only] if marked[only as usize]);
        marked
            .iter()
            .zip(&callers)
            .map(|(&own, callers)| own || has_marked_caller(callers))
            .collect()
    }

    /// For each function, whether it is a seed, or only such functions call it. With `on_own_receiver`,
    /// they must call it on their own receiver.
    fn only_under(
        &self,
        is_seed: impl Fn(FunctionIndex) -> bool,
        on_own_receiver: bool,
    ) -> Vec<bool> {
        let graph = &self.graph;
        let seeds: Vec<_> = graph.indices().map(is_seed).collect();
        let mut found = seeds.clone();
        graph
            .functions
            .iter()
            .flat_map(Function::callees)
            .for_each(|callee| found[callee as usize] = true);
        let tasks = self.program.flow.tasks.values().flatten().map(|&(task, _)| task);
        let on_others = graph.indices().filter(|_| on_own_receiver).flat_map(|function| {
            let calls = graph.function(function).calls.iter();
            let others =
                calls.filter(move |call| call.arguments[0] != Base::Parameter(function, 0).into());
            others.flat_map(|call| call.callees.iter().copied())
        });
        tasks
            .chain(on_others)
            .for_each(|function| found[function as usize] = seeds[function as usize]);
        let mut work: Vec<_> = graph.indices().filter(|&own| !found[own as usize]).collect();
        while let Some(function) = work.pop() {
            let callees =
                graph.function(function).callees().filter(|&callee| !seeds[callee as usize]);
            work.extend(callees.filter(|&callee| std::mem::take(&mut found[callee as usize])));
        }
        found
    }
}
