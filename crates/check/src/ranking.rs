//! Says which findings are probably harmless or false, and so are ranked last.

use contractmon_core::contract::Clause;

use crate::{frames::Frames, report::Caveat, rivals::Clash, sequences::Instance};

/// What speaks against every finding that has this target or spoiler.
pub(crate) fn of_side(frames: &Frames, instance: &Instance) -> Option<Caveat> {
    let is_guessed = instance.events.iter().any(|event| {
        frames.frame(event.point.frame).is_unsure
            || frames.facts.graph.is_unsure(frames.site(event.point), event.callee)
    });
    is_guessed.then_some(Caveat::Unsure)
}

pub(crate) fn of_clash(frames: &Frames, clause: &Clause, clash: &Clash) -> Option<Caveat> {
    let sides = [clash.target, clash.spoiler];
    let [target, spoiler] =
        sides.map(|side| Vec::from_iter(side.events.iter().map(|event| frames.site(event.point))));
    let own = sides.into_iter().filter_map(|side| of_side(frames, side));
    own.chain(frames.facts.graph.program.caveat(clause, &target, &spoiler)).max()
}
