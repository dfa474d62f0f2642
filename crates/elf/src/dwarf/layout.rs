//! Where a field lies in an object, and what type it has.

use contractmon_core::{contract::Leaf, text};

use super::{
    Dwarf, Entry, MAX_SCANNED_BYTES,
    parameters::{is_aggregate, leaf, members, parameters_of},
};

/// Base classes and anonymous members nest this deep at most; a damaged file may hold a cycle.
const MAX_DEPTH: usize = 8;

/// A field of a structure.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    /// In bytes, from the start of the outermost structure.
    pub offset: i32,
    /// `None` unless it is an integer or a pointer.
    pub leaf: Option<Leaf>,
    /// The field holds an address.
    pub is_pointer: bool,
}

fn is_pointer(value_type: &Entry) -> bool {
    matches!(
        value_type.tag(),
        gimli::DW_TAG_pointer_type
            | gimli::DW_TAG_reference_type
            | gimli::DW_TAG_rvalue_reference_type
    )
}

impl Dwarf {
    /// The type that an argument of the function at `address` points to; without `position`, its result.
    pub fn pointee(&self, address: u64, position: Option<usize>) -> Option<Entry<'_>> {
        let function = self.function_at(address).ok()??;
        let declared = function.follow(gimli::DW_AT_abstract_origin).unwrap_or(function);
        let pointer = match position {
            Some(position) => parameters_of(&declared).get(position)?.value_type()?,
            None => declared.value_type()?,
        };
        Some(pointer).filter(is_pointer)?.value_type()
    }

    /// The type of the global variable at `address`.
    pub fn global_type(&self, address: u64) -> Option<Entry<'_>> {
        let is_there = |entry: &Entry| {
            let location = entry.raw.attr_value(gimli::DW_AT_location)?.exprloc_value()?;
            let found = match location.operations(entry.unit.encoding()).next().ok()?? {
                gimli::Operation::Address { address } => address,
                gimli::Operation::AddressIndex { index } => {
                    self.sections.address(&entry.unit, index).ok()?
                }
                _ => return None,
            };
            Some(found == address)
        };
        self.find(&[gimli::DW_TAG_variable], |entry| is_there(entry) == Some(true))?.value_type()
    }

    fn find(&self, tags: &[gimli::DwTag], wanted: impl Fn(&Entry) -> bool) -> Option<Entry<'_>> {
        let mut scanned = 0;
        let within_limit = |header: &&gimli::UnitHeader<_>| {
            scanned += header.length_including_self();
            scanned <= MAX_SCANNED_BYTES
        };
        self.units.iter().take_while(within_limit).find_map(|header| {
            let unit = std::sync::Arc::new(self.sections.unit(header.clone()).ok()?);
            let mut entries = unit.entries();
            while let Some(raw) = entries.next_dfs().ok()? {
                let entry =
                    tags.contains(&raw.tag()).then(|| Entry::new(self, unit.clone(), raw.clone()));
                if let Some(entry) = entry.filter(&wanted) {
                    return Some(entry);
                }
            }
            None
        })
    }
}

impl Entry<'_> {
    /// Follows `path` from this type. The error says what stood in the way.
    pub fn member(&self, path: &[String]) -> Result<Member, String> {
        let (mut current, mut offset) = (self.clone(), 0u64);
        for name in path {
            if is_pointer(&current) {
                return Err(format!("`{name}` lies behind a pointer, outside the object"));
            }
            let fields = fields(&current.defined(), 0, MAX_DEPTH);
            let Some(field) = fields.iter().find(|field| field.name == *name) else {
                let owner =
                    current.text(gimli::DW_AT_name).unwrap_or_else(|| "its type".to_owned());
                let near = text::suggestion(name, fields.iter().map(|field| &field.name));
                let near = near.map_or_else(String::new, |near| format!("; {near}"));
                return Err(format!("{owner} has no field `{name}`{near}"));
            };
            let inner =
                field.offset.ok_or(format!("`{name}` is a bit-field, or in a virtual base"))?;
            (current, offset) = (field.value_type.clone(), offset.saturating_add(inner));
        }
        let is_number =
            matches!(current.tag(), gimli::DW_TAG_base_type | gimli::DW_TAG_enumeration_type);
        let leaf = if is_pointer(&current) { Leaf::POINTER } else { leaf(&current) };
        Ok(Member {
            offset: i32::try_from(offset).map_err(|_| "it lies over 2 GiB into the object")?,
            leaf: Some(leaf).filter(|leaf| {
                (is_number || is_pointer(&current)) && matches!(leaf, Leaf::Int { .. } | Leaf::Bool)
            }),
            is_pointer: is_pointer(&current),
        })
    }

    /// A type that this unit only declares is defined in another.
    fn defined(&self) -> Self {
        let name = self.text(gimli::DW_AT_name);
        let is_definition = |entry: &Entry| {
            !entry.raw.has_attr(gimli::DW_AT_declaration) && entry.text(gimli::DW_AT_name) == name
        };
        let tags = [gimli::DW_TAG_structure_type, gimli::DW_TAG_class_type];
        let found =
            (name.is_some() && !is_definition(self)).then(|| self.dwarf.find(&tags, is_definition));
        found.flatten().unwrap_or_else(|| self.clone())
    }
}

struct Field<'a> {
    name: String,
    /// `None` if it has no fixed byte offset.
    offset: Option<u64>,
    value_type: Entry<'a>,
}

/// A type's own fields come first, since they hide those of its bases.
fn fields<'a>(aggregate: &Entry<'a>, base: u64, depth: usize) -> Vec<Field<'a>> {
    const MAX_FIELDS: usize = 4096;
    let (mut own, mut inherited) = (Vec::new(), Vec::new());
    for (member, value_type) in members(aggregate).take(MAX_FIELDS) {
        let offset = match member.raw.has_attr(gimli::DW_AT_data_member_location) {
            _ if member.raw.has_attr(gimli::DW_AT_bit_size) => None,
            true => member.number(gimli::DW_AT_data_member_location),
            false => Some(0),
        };
        let offset = offset.map(|offset| offset.saturating_add(base));
        match (member.text(gimli::DW_AT_name), offset) {
            (Some(name), _) => own.push(Field { name, offset, value_type }),
            (None, Some(offset)) if depth > 0 && is_aggregate(&value_type) => {
                if !value_type.is(aggregate) && inherited.len() < MAX_FIELDS {
                    inherited.extend(fields(&value_type.defined(), offset, depth - 1));
                }
            }
            (None, _) => {}
        }
    }
    own.append(&mut inherited);
    own
}
