//! Unoptimised Clang leaves a parameter out of the debug information if it is passed by address
//! and never used. Every later one would then be taken for its neighbour.

use std::cmp::Ordering;

use super::{
    Subject,
    described::contradicts,
    mangled,
    traced::{MICROSOFT_REGISTERS, Traced},
};
use crate::dwarf::{Described, Shape, Word};

/// More than this many is some other fault.
const MAX_OMITTED: usize = 8;

/// Puts back the parameters whose places show as gaps. Returns how many of the first parameters
/// are then sure to be at their right positions, or `None` if all are.
pub(super) fn restore(
    subject: &Subject,
    function: &mut Described,
    traced: &mut Vec<Traced>,
) -> Option<usize> {
    let named = mangled::declaration(subject.symbol).map(|own| own.parameters.len());
    let written =
        |function: &Described| function.parameters.iter().filter(|own| !own.is_artificial).count();
    if !function.may_omit_parameters || named.is_some_and(|named| written(function) >= named) {
        return None;
    }
    if function.has_own_convention {
        return microsoft_gap(function, traced);
    }
    let first_gap = |function: &Described, traced: &[Traced]| {
        function.parameters.iter().zip(traced).position(|(formal, own)| contradicts(formal, own))
    };
    let before = first_gap(function, traced);
    for _ in 0..MAX_OMITTED {
        let Some(gap) = first_gap(function, traced) else { break };
        function.insert_omitted(gap);
        traced.insert(gap, Traced::default());
    }
    match (first_gap(function, traced), named.map(|named| written(function).cmp(&named))) {
        (Some(_), _) | (None, Some(Ordering::Greater)) => before,
        // Padding on the stack, or a class of unknown size, may hide a gap.
        (None, Some(Ordering::Less)) => function.parameters.iter().position(|formal| {
            formal
                .by_convention
                .as_ref()
                .is_none_or(|words| matches!(words[..], [Word::Stack(_), ..]))
        }),
        (None, _) => None,
    }
}

/// Microsoft's convention gives each parameter one place, whatever its type.
fn microsoft_gap(function: &Described, traced: &[Traced]) -> Option<usize> {
    let hidden = usize::from(function.result.as_ref().is_some_and(|own| own.is_large_object));
    let place = |word| match word {
        Word::Register(register) => MICROSOFT_REGISTERS.iter().position(|&own| own == register),
        Word::Stack(offset) => usize::try_from(offset / 8 - 1).ok(),
        Word::Constant(_) => None,
    };
    // Some versions of Clang give a 128-bit float no place, which would hide a gap.
    function.parameters.iter().zip(traced).enumerate().position(|(index, (formal, own))| {
        formal.shape == Shape::Float && formal.bytes > 8
            || own.sources().next().is_some_and(|word| place(word) != Some(index + hidden))
    })
}
