//! Tells the engine where threads start.

use smallvec::SmallVec;

use super::{Linker, MadeUp};
use crate::{
    graph::{Call, Function, Undecoded},
    java::{
        JavaProgram,
        body::{Invocation, merged},
        jdk,
    },
    report::Scope,
    role::Role,
    term::{Base, FunctionIndex, Store, Term},
};

/// With more sites that start threads than this, every task is taken to run at any time.
pub(super) const MAX_ORDERED_STARTS: usize = 256;
/// Likewise for the tasks of one site.
const MAX_TASKS: usize = 8;

impl<'a> Linker<'_, 'a> {
    pub(super) fn spawn(&mut self, call: &Invocation) -> Option<Call> {
        let JavaProgram { flow, world, .. } = self.program;
        let tasks = flow.tasks.get(&call.site).map_or(&[][..], Vec::as_slice);
        let made = tasks
            .iter()
            .map(|&(_, object)| flow.object(object).allocation.map(|own| Base::Made(own.site)));
        let mut objects: SmallVec<[Term; 2]> =
            made.map(|own| own.unwrap_or_default().into()).collect();
        let mut entries: Vec<_> = tasks.iter().map(|&(function, _)| function).collect();
        objects.sort_unstable();
        objects.dedup();
        entries.sort_unstable();
        entries.dedup();
        if self.pools_all_tasks || world.is_large_and_open() || entries.len() > MAX_TASKS {
            self.pooled.extend(entries);
            // What is stored at an unknown address is shared.
            self.graph
                .stores
                .extend(objects.into_iter().map(|value| Store { address: Term::UNKNOWN, value }));
            return None;
        }
        if let Some(lock) = self.single_thread_of(call.arguments[1]) {
            entries.iter_mut().for_each(|entry| *entry = self.under_lock(*entry, lock, call.site));
        }
        let entries = entries.into_iter().map(|entry| Base::Import(entry).into()).collect();
        let arguments = [(merged::ENTRY, entries), (merged::TASK, objects)].map(
            |(kind, options)| match options[..] {
                [only] => only,
                _ => {
                    self.graph.merges.insert(Base::Merged(call.site, kind), options);
                    Base::Merged(call.site, kind).into()
                }
            },
        );
        Some(self.role_call(Role::Spawns { entry: 0, argument: 1 }, call.site, &arguments))
    }

    /// The tasks of an executor with one thread never overlap, just as if each held one lock.
    fn single_thread_of(&mut self, executor: Term) -> Option<Term> {
        let JavaProgram { hierarchy, lifted, flow, .. } = self.program;
        let &[only] = flow.objects_of(&lifted.loads, executor) else { return None };
        let class = &hierarchy.class(flow.object(only).class).name;
        let made = flow
            .object(only)
            .allocation
            .filter(|_| class == jdk::SINGLE_THREAD || class == "java.util.Timer")?;
        let name =
            format!("the one thread of the executor made at {}", self.program.location(made.site));
        let known = self
            .links
            .made_up
            .iter()
            .position(|own| matches!(own, MadeUp::Other(own) if *own == name));
        let lock = match known {
            Some(position) => (lifted.bodies.len() + flow.hubs.len() + position) as FunctionIndex,
            None => self.add(Function::default(), MadeUp::Other(name)),
        };
        Some(Base::Import(lock).into())
    }

    pub(super) fn add_entries(&mut self) {
        let JavaProgram { hierarchy, lifted, flow, world, options, .. } = self.program;
        self.graph.main = match world.mains[..] {
            [] => None,
            [only] => Some(only),
            _ => Some(self.any_of(&world.mains)),
        };
        for &function in &world.alone {
            self.graph.functions[function as usize].runs_alone = true;
            self.graph.at_start.push(function);
        }
        for &function in &lifted.undecoded {
            let code =
                hierarchy.method(function).method.code.iter().flat_map(|code| &code.instructions);
            let names: Vec<_> = code
                .filter_map(|own| match &own.op {
                    contractmon_classfile::Op::Invoke(_, method) => Some(&*method.name),
                    _ => None,
                })
                .collect();
            let methods =
                (0..).zip(&hierarchy.methods).filter(|(_, own)| names.contains(&&*own.method.name));
            self.graph
                .undecoded
                .push(Undecoded { function, callees: methods.map(|(index, _)| index).collect() });
        }

        // A library has no entries of its own, so by default any thread may be in any of its methods.
        if world.is_library() && options.entries.is_empty() && options.scope != Some(Scope::Program)
        {
            self.pooled
                .iter()
                .for_each(|&task| self.graph.functions[task as usize].is_exported = true);
            return;
        }
        self.pooled.extend(&world.handlers);
        if world.is_library() && options.entries.is_empty() {
            self.pooled.extend(flow.tasks.values().flatten().map(|&(task, _)| task));
        }
        if lifted.reflects && !world.is_library() {
            let is_uncalled = |&function: &FunctionIndex| {
                !flow.is_called[function as usize]
                    && !self.graph.function(function).nodes.is_empty()
                    && !self.graph.function(function).runs_alone
                    && !world.mains.contains(&function)
                    && self.program.is_own_site(self.program.first_site(function))
            };
            let uncalled: Vec<_> =
                (0..lifted.bodies.len() as FunctionIndex).filter(is_uncalled).collect();
            if !uncalled.is_empty() {
                self.links.notes.push(format!(
                    "the program uses reflection, so any thread is taken to run the {} methods that nothing was seen to call",
                    uncalled.len()
                ));
            }
            self.pooled.extend(uncalled);
        }
        self.graph.entries.extend(&self.pooled);
        self.graph.entries.sort_unstable();
        self.pooled
            .iter()
            .for_each(|&entry| self.graph.functions[entry as usize].is_exported = true);
    }
}
