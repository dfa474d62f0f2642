//! Follows a path of fields from an argument or result to a value that can be compared.

use contractmon_core::contract::Leaf;

use super::{
    Entry,
    layout::{self, Field, is_pointer},
    library_types::{
        Counted, counted_string, has_variants, held, is_standard, optional_pointer, wrapped,
    },
    parameters::{is_aggregate, leaf},
    passing::{bytes_of, is_one_integer},
};
use crate::arguments::Extent;

/// Wrappers and references nest this deep at most; a damaged file may hold a cycle.
const MAX_WRAPPERS: usize = 16;

/// The way to a field.
#[derive(Debug)]
pub(crate) struct FieldWay {
    /// The first is into the argument's own bytes. What lies at each but the last is a pointer, and
    /// the next is into what that points to.
    pub(crate) offsets: Vec<i32>,
    /// What lies at the last.
    pub(crate) content: Content,
    /// The field's type, as the source spells it.
    pub(crate) type_name: String,
}

/// What a field holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Content {
    /// A number, or the address of a string.
    Word(Leaf, Extent),
    /// The bytes of a string.
    Array(Extent),
}

/// Why a path leads to no value.
#[derive(Clone, Debug, PartialEq)]
pub struct FieldError {
    /// What stood in the way.
    pub reason: String,
    /// What to write instead.
    pub hint: String,
}

impl FieldError {
    /// The remedy wherever the debug information does not serve.
    pub(crate) const BY_OFFSET: &str = "give the type and offset instead: `*(i32 + 8)` for a \
        number, `*(str + 8)` for a `char *`, `str + 8` for an array, or `std::string + 8`";

    pub(crate) fn new(reason: impl Into<String>, hint: impl Into<String>) -> Self {
        Self { reason: reason.into(), hint: hint.into() }
    }
}

/// A place on the way.
struct Cursor<'a> {
    value_type: Entry<'a>,
    /// The entry that has that type, through which its typedef's name is found.
    holder: Entry<'a>,
    offsets: Vec<u64>,
}

impl<'a> Entry<'a> {
    /// Follows `path` from this parameter, or from this function's result.
    pub(crate) fn way_to(&self, path: &[String]) -> Result<FieldWay, FieldError> {
        let value_type = self.value_type().ok_or_else(|| {
            FieldError::new("the debug information gives it no type", FieldError::BY_OFFSET)
        })?;
        let mut cursor = Cursor { value_type, holder: self.clone(), offsets: vec![0] };
        for name in path {
            cursor.enter(name)?;
        }
        let type_name = layout::type_name(&cursor.holder);
        let content = cursor.content().ok_or_else(|| cursor.refusal(path, &type_name))?;
        let offsets = cursor.offsets.iter().map(|&offset| {
            i32::try_from(offset).ok().filter(|&offset| offset < 1 << 30).ok_or_else(|| {
                FieldError::new("it lies over 1 GiB into the object", "name another field")
            })
        });
        Ok(FieldWay { offsets: offsets.collect::<Result<_, _>>()?, content, type_name })
    }
}

impl<'a> Cursor<'a> {
    /// Moves to a field, through any pointers that stand before it, smart or not.
    fn enter(&mut self, name: &str) -> Result<(), FieldError> {
        // A smart pointer keeps its address under several layers, whose fields are not the user's.
        let mut is_in_holder = false;
        for _ in 0..MAX_WRAPPERS {
            let owner = layout::type_name(&self.holder);
            if is_pointer(&self.value_type) && self.follow_pointer() {
                is_in_holder = false;
                continue;
            }
            if !is_aggregate(&self.value_type) {
                let reason = format!("{owner} is not a structure, so it has no field `{name}`");
                return Err(FieldError::new(reason, FieldError::BY_OFFSET));
            }
            let definitions = self.value_type.definitions();
            let Some(own) = definitions.first() else {
                let reason = format!("the debug information declares {owner}, but not its fields");
                let hint = format!(
                    "with Clang, build with -fstandalone-debug; or {}",
                    FieldError::BY_OFFSET
                );
                return Err(FieldError::new(reason, hint));
            };
            let layer = || wrapped(own).filter(|_| is_in_holder && is_standard(own));
            if let Some(inner) = held(own).or_else(|| optional_pointer(own)).or_else(layer) {
                self.move_to(&inner);
                is_in_holder = true;
                continue;
            }
            let found: Vec<_> =
                definitions.iter().flat_map(|own| layout::lookup(own, name)).collect();
            let Some(first) = found.first() else {
                let reason = format!("{owner} has no field `{name}`");
                return Err(FieldError::new(reason, layout::nearest(own, name)));
            };
            return self.step(first, &found, &owner);
        }
        Err(FieldError::new("its type is a cycle", FieldError::BY_OFFSET))
    }

    /// `found` are all the fields that the name could mean.
    fn step(&mut self, field: &Field<'a>, found: &[Field], owner: &str) -> Result<(), FieldError> {
        let name = &field.name;
        if field.is_bit_field {
            let reason = format!("`{name}` of {owner} is a bit-field, which cannot be read");
            return Err(FieldError::new(reason, "name a field that has whole bytes"));
        }
        if field.offset.is_none() {
            let reason = format!("`{name}` is in a virtual base of {owner}, so its offset varies");
            return Err(FieldError::new(reason, "name a function that takes the base itself"));
        }
        let differs = |other: &&Field| {
            other.offset != field.offset
                || bytes_of(&other.value_type) != bytes_of(&field.value_type)
        };
        match found.iter().find(differs) {
            Some(other) if other.owner != field.owner => Err(FieldError::new(
                format!("{owner} has a `{name}` in both {} and {}", field.owner, other.owner),
                format!("say which, as in `{}::{name}`", field.owner),
            )),
            Some(_) => Err(FieldError::new(
                format!(
                    "the program has several layouts of {owner}, with `{name}` in different places"
                ),
                FieldError::BY_OFFSET,
            )),
            None => {
                self.move_to(field);
                Ok(())
            }
        }
    }

    fn move_to(&mut self, field: &Field<'a>) {
        self.advance(field.offset.unwrap_or(0));
        (self.value_type, self.holder) = (field.value_type.clone(), field.entry.clone());
    }

    fn advance(&mut self, bytes: u64) {
        if let Some(last) = self.offsets.last_mut() {
            *last = last.saturating_add(bytes);
        }
    }

    /// Returns false for `void *`.
    fn follow_pointer(&mut self) -> bool {
        let Some(pointee) = self.value_type.value_type() else { return false };
        self.holder = std::mem::replace(&mut self.value_type, pointee);
        self.offsets.push(0);
        true
    }

    /// Moves on to the number or string that stands for the field, if there is one.
    fn content(&mut self) -> Option<Content> {
        let number = |leaf| Some(Content::Word(leaf, Extent::Whole));
        for _ in 0..MAX_WRAPPERS {
            let own = self.value_type.clone();
            if is_pointer(&own) {
                // A reference stands for what it refers to, if that is a value and not an object.
                if is_reference(&own) && own.value_type().is_some_and(|to| is_value(&to)) {
                    self.follow_pointer();
                    continue;
                }
                let is_text = own.value_type().is_some_and(|to| is_character(&to));
                return number(if is_text { Leaf::CString } else { Leaf::POINTER });
            }
            if own.tag() == gimli::DW_TAG_array_type {
                return array(&own).map(Content::Array);
            }
            if !is_aggregate(&own) {
                return number(
                    Some(leaf(&own))
                        .filter(|leaf| matches!(leaf, Leaf::Int { .. } | Leaf::Bool))?,
                );
            }
            if let Some(Counted { address, length }) = counted_string(&own) {
                self.advance(address.try_into().ok()?);
                let distance = length - address;
                return Some(Content::Word(Leaf::Slice, Extent::LengthAt(distance)));
            }
            let own = own.definitions().into_iter().next()?;
            match held(&own).or_else(|| wrapped(&own)) {
                Some(inner) => self.move_to(&inner),
                // Such as Rust's `Option<&T>`. A union's bytes may be left over from another member.
                None if has_variants(&own) && is_one_integer(&own) => return number(leaf(&own)),
                None => return None,
            }
        }
        None
    }

    fn refusal(&self, path: &[String], type_name: &str) -> FieldError {
        let path = path.join(".");
        let reason =
            format!("`{path}` is {type_name}, which is not an integer, a pointer or a string");
        let definition = self.value_type.definitions().into_iter().next();
        let inner = definition.and_then(|own| layout::fields(&own).into_iter().next());
        let hint = match (inner, &self.offsets[..]) {
            (Some(inner), [0, offset]) => format!(
                "name one of its fields, as in `_.{path}.{}`; its address is `ptr + {offset}`",
                inner.name
            ),
            (Some(inner), _) => format!("name one of its fields, as in `_.{path}.{}`", inner.name),
            (None, _) => "name another field".to_owned(),
        };
        FieldError::new(reason, hint)
    }
}

fn name_of(entry: &Entry) -> String {
    entry.text(gimli::DW_AT_name).unwrap_or_default()
}

/// Rust describes its references as pointers, with their spelling as a name.
fn is_reference(pointer: &Entry) -> bool {
    pointer.tag() != gimli::DW_TAG_pointer_type || name_of(pointer).starts_with('&')
}

fn is_value(value_type: &Entry) -> bool {
    !is_aggregate(value_type) && value_type.tag() != gimli::DW_TAG_subroutine_type
        || counted_string(value_type).is_some()
}

/// C's plain `char`. Rust's `c_char` is `i8`, and its own `char` has four bytes.
fn is_character(value_type: &Entry) -> bool {
    value_type.tag() == gimli::DW_TAG_base_type
        && bytes_of(value_type) == 1
        && matches!(&*name_of(value_type), "char" | "i8")
}

/// Other bytes than `char` may be a key with zeros in it, so all of them count.
fn array(array: &Entry) -> Option<Extent> {
    let element = array.value_type().filter(|_| array.children().len() <= 1)?;
    let bytes = u32::try_from(bytes_of(array)).ok()?;
    let is_byte = element.tag() == gimli::DW_TAG_base_type && bytes_of(&element) == 1;
    match bytes {
        // `char name[]`, and `[0]` and `[1]` before it, go on past the end of the structure.
        0 | 1 if is_character(&element) => Some(Extent::Whole),
        _ if is_character(&element) => Some(Extent::Characters(bytes)),
        1.. if is_byte && bytes as usize <= contract_common::MAX_TEXT_BYTES => {
            Some(Extent::Bytes(bytes))
        }
        _ => None,
    }
}
