//! Places the values of a function that has debug information.
//!
//! A place that was traced through the prologue comes first. The System V rules fill in the rest,
//! but only in C and C++, and only if nothing that was traced contradicts them.

use contract_common::arch::register;
use contractmon_core::contract::{Leaf, Part, Type};

use super::{
    Obstacle, Placed, Placement, Request, Subject, omitted,
    parts::{self, Whole},
    traced::{self, Traced},
    usage::{self, Returns},
};
use crate::dwarf::{Described, Detached, Dialect, Formal, Route, Shape, Spot, Word};

/// Where one parameter is.
struct Located {
    words: Vec<Word>,
    is_by_address: bool,
}

pub(super) fn place(subject: &Subject, mut function: Described, request: &Request) -> Placement {
    let mut traced = match &subject.body {
        Some(body) => traced::trace(subject.binary, subject.address, body, &function),
        None => vec![Traced::default(); function.parameters.len()],
    };
    let sure = omitted::restore(subject, &mut function, &mut traced);
    let function = &function;
    let follows_convention = function.dialect != Dialect::Rust
        && !function.parameters.iter().zip(&traced).any(|(formal, own)| contradicts(formal, own));
    // LLVM rewrites a function that no other file can call, and older versions do not say so.
    let may_be_rewritten = subject.is_clone
        || function.has_own_convention
        || function.dialect != Dialect::Gcc && !subject.is_global;

    let mut trusts_convention = follows_convention;
    let mut located = Vec::new();
    for (formal, traced) in function.parameters.iter().zip(&traced) {
        let constant = constant(formal).filter(|_| may_be_rewritten);
        let takes_room = formal.by_convention.as_ref().is_none_or(|words| !words.is_empty());
        if may_be_rewritten && takes_room && (formal.stretches.is_empty() || constant.is_some()) {
            trusts_convention = false;
        }
        let usual = formal.by_convention.clone().filter(|words| {
            trusts_convention && is_really_passed(subject, function, formal, traced, words)
        });
        let words = traced.words();
        located.push(match (constant, usual) {
            (Some(constant), _) => {
                Located { words: vec![Word::Constant(constant)], is_by_address: false }
            }
            (None, Some(usual)) if usual.len() > words.len() => {
                Located { words: usual, is_by_address: formal.is_by_address }
            }
            (None, _) => Located { words, is_by_address: traced.is_by_address },
        });
    }

    located.iter_mut().skip(sure.unwrap_or(usize::MAX)).for_each(|own| own.words.clear());

    let mut rest = function.rest.clone();
    if !trusts_convention || sure.is_some() {
        rest.lose();
    }
    let lost = if subject.is_clone { Obstacle::Specialised } else { Obstacle::Unrecorded };
    let mut remaining = function.parameters.iter().zip(&located);
    let dwarf = subject.binary.dwarf().ok().flatten();
    let entry = |own: Option<&Detached>| Some(own?.within(dwarf?));
    let arguments = (0..request.count()).map(|position| {
        let (declared, part) = (request.declared(position), request.part(Some(position)));
        let Some((formal, located)) = remaining.next() else {
            let placed = Placed::next(&mut rest, declared, &lost);
            return match part {
                Some(Part::Field(path)) => parts::field(None, path, Whole::Lost(lost.clone())),
                _ => with_offset(placed, part),
            };
        };
        let whole = Whole::of(&located.words, formal.bytes, located.is_by_address, &lost);
        if let Some(Part::Field(path)) = part {
            return parts::field(entry(formal.entry.as_ref()), path, whole);
        }
        let mut words = located.words.clone();
        // In C, a slice is two parameters.
        if super::is_pair(&declared) && formal.bytes <= 8 && !located.is_by_address {
            let length = remaining.next().map(|(_, length)| &length.words[..]).unwrap_or_default();
            words.extend(length.iter().filter(|_| !located.words.is_empty()));
        }
        let shape = if located.is_by_address { Shape::Compound } else { formal.shape };
        let is_inside = part.is_some() && declared.loads.is_empty();
        let mut placed = typed(words, shape, declared, request.compares(position), &lost);
        // `str + 8` lies in the structure itself, whose first word is then no address.
        match whole {
            Whole::OnStack(_) if is_inside => placed.detail.is_in_place = true,
            Whole::Words(_) if is_inside && shape == Shape::Compound => {
                return Placed::unreadable(Obstacle::InRegisters);
            }
            _ => {}
        }
        with_offset(placed, part)
    });
    let arguments = arguments.collect();
    let takes_first_register =
        traced.iter().flat_map(Traced::sources).any(|word| word == Word::Register(register::RDI));
    let result = |declared| {
        result(subject, function, request, declared, follows_convention, takes_first_register)
    };
    let result = match request.part(None) {
        Some(Part::Field(path)) => {
            let whole =
                whole_result(function, result(Type { loads: vec![0], leaf: Leaf::POINTER }));
            parts::field(entry(Some(&function.entry)), path, whole)
        }
        part => with_offset(result(request.declared_result()), part),
    };
    Placement { arguments, result, caveat: None }
}

fn with_offset(mut placed: Placed, part: Option<&Part>) -> Placed {
    if let Some(&Part::Offset(offset)) = part {
        placed.detail.offset = offset;
    }
    placed
}

/// `placed` is the result, for a type that reads behind it. It has one word if it is in memory.
fn whole_result(function: &Described, placed: Placed) -> Whole {
    let is_promised = function.result.as_ref().is_some_and(|own| own.route == Route::Registers);
    match placed.words {
        Err(obstacle) => Whole::Lost(obstacle),
        Ok(words) if words.len() == 1 => Whole::Behind(words[0]),
        Ok(words) if is_promised => Whole::Words(words),
        Ok(_) => Whole::Lost(Obstacle::InRegisters),
    }
}

pub(super) fn contradicts(formal: &Formal, traced: &Traced) -> bool {
    let Some(usual) = &formal.by_convention else { return false };
    // The rules list only integer words, but floats may be on the stack too.
    let has_unlisted =
        !formal.is_by_address && (usual.len() as u64) < formal.bytes.div_ceil(8).min(2);
    !traced
        .sources()
        .all(|word| usual.contains(&word) || has_unlisted && matches!(word, Word::Stack(_)))
}

/// The value that the function was specialised for.
fn constant(formal: &Formal) -> Option<u64> {
    let [stretch] = &formal.stretches[..] else { return None };
    match stretch.pieces[..] {
        [piece] if piece.bytes.is_none() && formal.bytes <= 8 => match piece.spot {
            Spot::Constant(constant) => Some(constant),
            _ => None,
        },
        _ => None,
    }
}

/// LLVM's callers leave out an argument that the function never looks at, and its register then
/// holds leftovers.
fn is_really_passed(
    subject: &Subject,
    function: &Described,
    formal: &Formal,
    traced: &Traced,
    words: &[Word],
) -> bool {
    function.dialect == Dialect::Gcc
        || !formal.stretches.is_empty() && !traced.is_discredited && constant(formal).is_none()
        || words.iter().all(|&word| subject.usage().reads(word))
}

/// Reads `words` as the `fn` line says, or else as their type allows.
fn typed(
    words: Vec<Word>,
    shape: Shape,
    declared: Type,
    is_compared: bool,
    lost: &Obstacle,
) -> Placed {
    let leaf = match shape {
        _ if declared != Type::default() => declared.leaf,
        Shape::Number(leaf) => leaf,
        Shape::Float => Leaf::Float,
        // Copying a string is not free, so it is not done just for the report.
        Shape::Text if is_compared => Leaf::Slice,
        Shape::Text | Shape::WidePointer => Leaf::POINTER,
        Shape::Compound => return Placed::unreadable(Obstacle::Compound),
    };
    if shape == Shape::Float {
        return Placed::unreadable(Obstacle::NotAnInteger);
    }
    Placed::new(words, Type { leaf, ..declared }, lost)
}

fn result(
    subject: &Subject,
    function: &Described,
    request: &Request,
    declared: Type,
    follows_convention: bool,
    takes_first_register: bool,
) -> Placed {
    let Some(result) = &function.result else { return Placed::unreadable(Obstacle::NoResult) };
    let is_rust = function.dialect == Dialect::Rust;
    // Since version 15, LLVM marks the functions that it rewrote.
    let may_be_dropped = subject.is_clone
        || function.has_own_convention
        || function.dialect == Dialect::Other && !subject.is_global;
    let is_number = matches!(result.shape, Shape::Number(_));
    let returns_pointer = || subject.usage().returns == Returns::FirstRegister;
    // Microsoft's convention, which is not always marked, passes a pointer in `rcx` for two words.
    let may_be_microsoft =
        || !takes_first_register && subject.usage().reads(Word::Register(register::RCX));
    let is_in_registers = match result.route {
        _ if !is_number && may_be_microsoft() => false,
        Route::Registers => {
            is_number || is_rust || follows_convention && !function.has_own_convention
        }
        Route::Either => takes_first_register || !subject.usage().may_use(0),
        Route::HiddenPointer | Route::Elsewhere => false,
    };
    if is_in_registers {
        let is_kept =
            || request.compares_result && usage::is_result_taken(subject.binary, subject.address);
        if may_be_dropped && !is_kept() {
            return Placed::unreadable(Obstacle::ResultDropped);
        }
        let words = vec![Word::Register(register::RAX), Word::Register(register::RDX)];
        return typed(
            words,
            result.shape,
            declared,
            request.compares_result,
            &Obstacle::Unrecorded,
        );
    }
    match result.route {
        Route::HiddenPointer if !is_rust && !may_be_dropped && !takes_first_register => {
            Placed::behind_result(declared)
        }
        // `u64` is the same type as `ptr`, and in Rust it may well be meant for a `Result`'s content.
        Route::HiddenPointer | Route::Either if is_rust && declared.loads.is_empty() => {
            Placed::unreadable(Obstacle::ResultInMemory)
        }
        Route::HiddenPointer | Route::Either if !takes_first_register && returns_pointer() => {
            Placed::behind_result(declared)
        }
        _ if result.shape == Shape::Float => Placed::unreadable(Obstacle::NotAnInteger),
        _ => Placed::unreadable(Obstacle::Unrecorded),
    }
}
