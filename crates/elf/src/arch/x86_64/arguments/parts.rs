//! Places the part of a value that a `fn` line picks: `str + 8`, or a field by name.

use contract_common::MAX_LOADS;
use contractmon_core::contract::{FieldPath, Leaf, Part, Type};

use super::{Obstacle, Placed};
use crate::{
    arguments::{Detail, Extent},
    dwarf::{Content, Entry, FieldError, FieldWay, Word, is_aggregate, passing},
};

/// Where the whole of a value is.
pub(super) enum Whole {
    /// In these words, in the order of its bytes.
    Words(Vec<Word>),
    /// In memory, at the address that this word holds.
    Behind(Word),
    /// In the caller's stack frame, from this word on.
    OnStack(Word),
    /// Nowhere that is certain.
    Lost(Obstacle),
}

impl Whole {
    /// For an argument of so many `bytes` that was found in `words`.
    pub(super) fn of(words: &[Word], bytes: u64, is_by_address: bool, lost: &Obstacle) -> Self {
        match words.first() {
            None => Self::Lost(lost.clone()),
            Some(Word::Constant(_)) => Self::Lost(Obstacle::Specialised),
            Some(&word) if is_by_address => Self::Behind(word),
            Some(&word @ Word::Stack(_)) if bytes > 16 => Self::OnStack(word),
            Some(_) => Self::Words(words.to_vec()),
        }
    }
}

/// Applies a part to a value of a function that has no debug information.
pub(super) fn undescribed(placed: &mut Placed, part: Option<&Part>) {
    match part {
        Some(Part::Field(_)) => {
            let hint = format!("build with -g, or {}", FieldError::BY_OFFSET);
            let error = FieldError::new("the function has no debug information", hint);
            *placed = Placed::unreadable(Obstacle::Field(error));
        }
        Some(&Part::Offset(offset)) => placed.detail.offset = offset,
        None => {}
    }
}

/// Places a field of `holder`, which is a parameter, or the function for its result.
pub(super) fn field(holder: Option<Entry>, path: &FieldPath, whole: Whole) -> Placed {
    let unknown =
        || FieldError::new("the debug information has no such parameter", FieldError::BY_OFFSET);
    let way = holder.as_ref().ok_or_else(unknown).and_then(|holder| holder.way_to(&path.names));
    let way = match way {
        Ok(way) => way,
        Err(error) => return Placed::unreadable(Obstacle::Field(error)),
    };
    // Floats go in registers of their own, so the words are not all of such a structure.
    let is_split = holder
        .and_then(|holder| holder.value_type())
        .is_some_and(|own| is_aggregate(&own) && passing::holds_float(&own));
    let mut placed = match whole {
        Whole::Lost(obstacle) => Placed::unreadable(obstacle),
        Whole::Behind(word) => in_memory(word, &way.offsets, way.content),
        Whole::OnStack(word) => {
            let mut placed = in_memory(word, &way.offsets, way.content);
            placed.detail.is_in_place = true;
            placed
        }
        Whole::Words(words) => in_words(&words, &way)
            .filter(|_| !is_split)
            .unwrap_or_else(|| Placed::unreadable(Obstacle::InRegisters)),
    };
    if placed.value_type.loads.len() > MAX_LOADS {
        let reason = format!(
            "it takes {} reads of memory to reach, and the limit is {MAX_LOADS}",
            placed.value_type.loads.len()
        );
        return Placed::unreadable(Obstacle::Field(FieldError::new(reason, "name a nearer field")));
    }
    placed.detail.field_type = Some(way.type_name);
    placed
}

/// `word` holds an address, and the first of `offsets` is from there.
fn in_memory(word: Word, offsets: &[i32], content: Content) -> Placed {
    let mut loads = offsets.to_vec();
    let (leaf, offset, extent) = match content {
        Content::Word(leaf, extent) => (leaf, 0, extent),
        Content::Array(extent) => (Leaf::CString, loads.pop().unwrap_or(0), extent),
    };
    let detail = Detail { offset, extent, ..Detail::default() };
    Placed { words: Ok(vec![word]), value_type: Type { loads, leaf }, detail }
}

/// A pointer, or a small structure that is passed by value.
fn in_words(words: &[Word], way: &FieldWay) -> Option<Placed> {
    let (&first, behind) = way.offsets.split_first()?;
    let word_at = |offset: i32| words.get(usize::try_from(offset).ok()? / 8).copied();
    let (word, skipped_bytes) = (word_at(first)?, (first % 8) as u8);
    let plain = |words, leaf, extent| Placed {
        words: Ok(words),
        value_type: Type { loads: Vec::new(), leaf },
        detail: Detail { extent, ..Detail::default() },
    };
    match way.content {
        _ if !behind.is_empty() => {
            (skipped_bytes == 0).then(|| in_memory(word, behind, way.content))
        }
        Content::Word(leaf, _) if skipped_bytes + leaf.bytes() > 8 => None,
        Content::Word(leaf, Extent::LengthAt(distance)) => {
            Some(plain(vec![word, word_at(first.checked_add(distance)?)?], leaf, Extent::Whole))
        }
        Content::Word(leaf, _) if skipped_bytes == 0 => {
            Some(plain(vec![word], leaf, Extent::Whole))
        }
        Content::Word(leaf, _) => Some(plain(vec![word], leaf, Extent::After(skipped_bytes))),
        Content::Array(_) => None,
    }
}
