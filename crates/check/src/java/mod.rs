//! The front end for Java class files.
//!
//! 1. `hierarchy` relates the classes, with `jdk` standing in for those of the JDK, and `patterns`
//!    finds the ones that the contracts name.
//! 2. `lift` turns each method into a `body`: its calls, with symbolic values for their arguments.
//! 3. `flow` works out which objects each value may be, and so what each call may run.
//! 4. `link` builds the engine's graph from those, with the entries that `world` lists.
//!
//! `program` answers the engine's questions. For a check, `privacy` says which objects stay in one
//! thread, and `judgement` which findings are unlikely; both draw on `fields`. For `infer`, `effects`
//! says what methods do. `dependence` follows values within one method. `annotations` reads the
//! contracts that classes carry, and `api` is what the crate exports.

mod annotations;
pub(crate) mod api;
mod body;
mod dependence;
mod effects;
mod fields;
mod flow;
mod hierarchy;
mod jdk;
mod judgement;
mod lift;
mod link;
mod patterns;
mod privacy;
mod program;
mod world;

use std::cell::OnceCell;

use contractmon_core::contract::Contracts;

use self::{
    api::Classes,
    body::Lifted,
    fields::FieldUse,
    flow::{Dispatcher, Flow},
    hierarchy::Hierarchy,
    link::Links,
    patterns::Patterns,
    world::World,
};
use crate::{engine::Options, progress::Progress};

/// Some classes, with what the contracts mean in them.
struct JavaProgram<'a> {
    classes: &'a Classes,
    contracts: &'a Contracts,
    options: &'a Options,
    is_inferring: bool,
    hierarchy: Hierarchy<'a>,
    patterns: Patterns<'a>,
    lifted: Lifted<'a>,
    dispatcher: Dispatcher<'a>,
    flow: Flow,
    world: World,
    /// Set when the engine asks for the graph.
    links: OnceCell<Links<'a>>,
    /// For each field, by its offset. Set when it is first wanted.
    field_uses: OnceCell<Vec<FieldUse>>,
}

impl<'a> JavaProgram<'a> {
    fn read(
        classes: &'a Classes,
        contracts: &'a Contracts,
        options: &'a Options,
        progress: &Progress,
    ) -> Self {
        let hierarchy = Hierarchy::new(&classes.own, &classes.libraries);
        let patterns = Patterns::new(&hierarchy, contracts);
        let lifted = lift::program(&hierarchy, &patterns, progress);
        let dispatcher = Dispatcher::new(&hierarchy, &lifted);
        let flow = Flow::of(&hierarchy, &lifted, &dispatcher, progress);
        let world = World::of(&hierarchy, &lifted);
        let (is_inferring, links) = (false, OnceCell::new());
        Self {
            classes,
            contracts,
            options,
            is_inferring,
            hierarchy,
            patterns,
            lifted,
            dispatcher,
            flow,
            world,
            links,
            field_uses: OnceCell::new(),
        }
    }
}
