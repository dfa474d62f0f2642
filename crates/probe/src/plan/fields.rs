//! What the fields that `fn` lines name turned out to be in the program.

use contractmon_core::contract::ValueKinds;
use contractmon_elf::arguments::{Placement, Request};

use super::Definition;

/// The fields by name of all the watched functions.
#[derive(Clone, Debug, Default)]
pub struct Fields {
    pub(super) kinds: ValueKinds,
    /// Each with the module and address of its function.
    descriptions: Vec<((usize, u64), String)>,
}

impl Fields {
    pub(super) fn note(
        &mut self,
        definition: &Definition,
        request: &Request,
        placement: &Placement,
    ) {
        for (position, placed) in placement.values() {
            if placed.words.is_ok() {
                self.kinds.note(&definition.functions, position, placed.value_type.leaf.is_text());
            }
            if let Some(path) = request.parts.and_then(|parts| parts.field_at(position)) {
                let value =
                    position.map_or("result".to_owned(), |own| format!("argument {}", own + 1));
                let description = format!("{value}: {}", placed.describe(path));
                self.descriptions.push(((definition.module, definition.address), description));
            }
        }
    }

    /// For each field of one function, its type and offset in words.
    pub fn of(&self, definition: &Definition) -> Vec<String> {
        let own = self
            .descriptions
            .iter()
            .filter(|(at, _)| *at == (definition.module, definition.address));
        own.map(|(_, description)| description.clone()).collect()
    }
}
