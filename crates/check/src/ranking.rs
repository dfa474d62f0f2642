//! Says which findings are probably harmless or false, and so are ranked last.

use contractmon_core::contract::Clause;

use crate::{frames::Frames, report::Caveat, rivals::Clash, sequences::Instance};

/// What speaks against every finding that has this target or spoiler.
fn of_side(frames: &Frames, instance: &Instance) -> Option<Caveat> {
    let is_guessed = instance.events.iter().any(|&event| frames.is_unsure(event));
    is_guessed.then_some(Caveat::Unsure)
}

/// What speaks against a spoiler, as far as that can be told without a target.
pub(crate) fn of_spoiler(frames: &Frames, clause: &Clause, spoiler: &Instance) -> Option<Caveat> {
    let sites = spoiler.sites(frames);
    of_side(frames, spoiler).or_else(|| frames.facts.graph.program.caveat(clause, &sites, &sites))
}

pub(crate) fn of_clash(frames: &Frames, clause: &Clause, clash: &Clash) -> Option<Caveat> {
    let sides = [clash.target, clash.spoiler];
    let [target, spoiler] = sides.map(|side| side.sites(frames));
    let own = sides.into_iter().filter_map(|side| of_side(frames, side));
    own.chain(frames.facts.graph.program.caveat(clause, &target, &spoiler)).max()
}
