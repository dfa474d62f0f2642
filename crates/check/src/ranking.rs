//! Says which findings are probably harmless or false, and so are ranked last.

use std::cell::OnceCell;

use contractmon_core::contract::Clause;
use rustc_hash::FxHashMap;

use crate::{
    Scope,
    behaviour::{Behaviour, Dependence},
    frames::{FrameIndex, Frames},
    graph::Call,
    report::Caveat,
    rivals::Clash,
    sequences::Instance,
    term::FunctionIndex,
};

/// Ranks the findings of one clause.
pub(crate) struct Ranking<'a> {
    frames: &'a Frames<'a>,
    clause: &'a Clause,
    behaviour: OnceCell<Option<Box<dyn Behaviour + 'a>>>,
    dependences: FxHashMap<FunctionIndex, Vec<Dependence>>,
}

impl<'a> Ranking<'a> {
    pub(crate) fn new(frames: &'a Frames<'a>, clause: &'a Clause) -> Self {
        Self { frames, clause, behaviour: OnceCell::new(), dependences: FxHashMap::default() }
    }

    /// What speaks against a spoiler, as far as that can be told without a target.
    pub(crate) fn of_spoiler(&self, spoiler: &Instance) -> Option<Caveat> {
        let (program, sites) = (self.frames.facts.graph.program, spoiler.sites(self.frames));
        self.of_side(spoiler).or_else(|| program.caveat(self.clause, &sites, &sites))
    }

    pub(crate) fn of_clash(&mut self, clash: &Clash) -> Option<Caveat> {
        let sides = [clash.target, clash.spoiler];
        let [target, spoiler] = sides.map(|side| side.sites(self.frames));
        let given = self.frames.facts.graph.program.caveat(self.clause, &target, &spoiler);
        let own = sides.into_iter().filter_map(|side| self.of_side(side));
        let worst = own.chain(clash.caveat).chain(given).max();
        worst.or_else(|| self.answers_another_call(clash.target).then_some(Caveat::Unrelated))
    }

    fn of_side(&self, instance: &Instance) -> Option<Caveat> {
        let is_guessed = instance.events.iter().any(|&event| self.frames.is_unsure(event));
        let frames = self.frames;
        // Calls that may be on any values say little if they are far apart too.
        let is_loose = frames.is_wary
            && frames.facts.scope == Scope::Program
            && !instance.is_certain
            && !instance
                .events
                .iter()
                .all(|own| self.is_close(own.point.frame, instance.span[0].frame));
        is_guessed.then_some(Caveat::Unsure).or(is_loose.then_some(Caveat::Untraced))
    }

    /// Whether `inner` is `outer`, or is called by it.
    fn is_close(&self, inner: FrameIndex, outer: FrameIndex) -> bool {
        inner == outer || self.frames.frame(inner).callers.iter().any(|call| call.frame == outer)
    }

    /// Whether the target's last call is made because of what another call of its library returned,
    /// in a function that has no part in the first. It then asks about that one, as with an error code.
    fn answers_another_call(&mut self, target: &Instance) -> bool {
        let (frames, graph) = (self.frames, self.frames.facts.graph);
        let Some(last) = target.events.last().filter(|_| frames.is_wary) else { return false };
        let library_of = |callee: FunctionIndex| {
            graph.function(callee).library.filter(|own| own.timing.is_some()).map(|own| own.library)
        };
        if last.point == target.span[1] || library_of(last.callee).is_none() {
            return false;
        }
        let Some(behaviour) = self.behaviour.get_or_init(|| graph.program.behaviour()) else {
            return false;
        };
        let function = frames.frame(last.point.frame).function;
        let dependences =
            self.dependences.entry(function).or_insert_with(|| behaviour.dependences(function));
        let decides = |call: &&Call| {
            let pair = (call.site, frames.site(last.point));
            dependences.iter().any(|own| own.is_decided && (own.earlier, own.later) == pair)
        };
        let deciding = graph.function(function).calls.iter().filter(decides);
        deciding
            .filter_map(Call::only_callee)
            .any(|callee| !frames.is_named(callee) && library_of(callee) == library_of(last.callee))
    }
}

/// Whether nothing shows that the values which a target and a spoiler must agree on are the same.
/// The objects of a library come from its callers, so nothing could show it there. Those callers can
/// keep single calls apart themselves, but cannot lock between the calls of a sequence.
pub(crate) fn is_untraced(frames: &Frames, target: &Instance, spoiler: &Instance) -> bool {
    let mut both = target.bindings.iter().zip(&spoiler.bindings);
    frames.is_wary
        && (frames.facts.scope == Scope::Program || target.events.len() == 1)
        && both.any(|(ours, theirs)| {
            ours.zip(*theirs).is_some_and(|(ours, theirs)| {
                // What two calls return is up to the library, and may well be its one buffer.
                let is_exempt = ours.is_result && theirs.is_result || ours.leaf.is_text();
                !is_exempt && !frames.facts.points_to.have_one_origin(ours.value, theirs.value)
            })
        })
}
