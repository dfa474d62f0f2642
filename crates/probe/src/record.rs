//! Reads the records that the ring buffer holds.

use contract_common::{Head, MAX_TEXT_BYTES, MAX_VALUES, Stack, Text, TextSpec, Top};
use contractmon_core::{
    contract::sql::{self, Extent},
    value::Value,
};
use contractmon_elf::Module;

use crate::plan::Reading;

pub(crate) struct Record<'a> {
    pub(crate) head: &'a Head,
    body: &'a [u8],
    /// Both together.
    pub(crate) bytes: &'a [u8],
}

impl<'a> Record<'a> {
    pub(crate) fn new(bytes: &'a [u8]) -> Option<Self> {
        let (head, body) = bytes.split_at_checked(size_of::<Head>())?;
        Some(Self { head: bytemuck::try_from_bytes(head).ok()?, body, bytes })
    }

    pub(crate) fn word(&self, index: usize) -> u64 {
        self.body.as_chunks().0.get(index).copied().map_or(0, u64::from_le_bytes)
    }

    pub(crate) fn stack(&self) -> Option<&'a Stack> {
        bytemuck::try_from_bytes(self.body).ok()
    }

    /// The top of the stack, if it came with a probe's record.
    pub(crate) fn top(&self) -> Option<&'a Top> {
        Top::of(self.body)
    }

    pub(crate) fn value(&self, index: usize) -> Option<u64> {
        (self.head.unreadable >> index & 1 == 0).then(|| self.word(index))
    }

    pub(crate) fn read(&self, reading: Reading, modules: &[Module]) -> Value {
        let value = match reading {
            Reading::Unreadable => None,
            Reading::Constant(constant) => Some(Value::Int(constant)),
            Reading::Int { value, leaf } => {
                self.value(value).map(|raw| Value::Int(leaf.narrow(raw)))
            }
            Reading::Text { text, spec } => self.text(text, spec, None, modules),
            Reading::Shifted { value, skipped_bytes, leaf } => {
                self.value(value).map(|raw| Value::Int(leaf.narrow(raw >> (8 * skipped_bytes))))
            }
            Reading::Array { text, spec, bytes } => {
                self.text(text, spec, Some(bytes as usize), modules)
            }
            Reading::Sql { text, address, is_script } => {
                self.sql(text, address, is_script, modules)
            }
        };
        value.unwrap_or(Value::Unreadable)
    }

    fn copied(&self, index: usize) -> Option<&Text> {
        let start = MAX_VALUES * size_of::<u64>() + index * size_of::<Text>();
        bytemuck::try_from_bytes(self.body.get(start..start + size_of::<Text>())?).ok()
    }

    /// Of a long text, the probe has the start. A constant one is all in the file.
    fn sql(
        &self,
        index: usize,
        address: usize,
        is_script: bool,
        modules: &[Module],
    ) -> Option<Value> {
        const MAX_CONSTANT_BYTES: u64 = 64 * 1024;
        let (address, text) = (self.value(address)?, self.copied(index)?);
        if text.length <= MAX_TEXT_BYTES as u64 {
            return Some(sql::verbs(&text.bytes[..text.length as usize], Extent::Whole));
        }
        let extent = if is_script { Extent::StartOfScript } else { Extent::StartOfStatement };
        match constant_bytes(modules, address, MAX_CONSTANT_BYTES) {
            Some(bytes) => Some(match memchr::memchr(0, &bytes) {
                Some(end) => sql::verbs(&bytes[..end], Extent::Whole),
                None => sql::verbs(&bytes, extent),
            }),
            None => (text.length == Text::TOO_LONG)
                .then(|| sql::verbs(&text.bytes[..MAX_TEXT_BYTES], extent)),
        }
    }

    /// `array` is the size of the array that the string lies in.
    fn text(
        &self,
        index: usize,
        spec: TextSpec,
        array: Option<usize>,
        modules: &[Module],
    ) -> Option<Value> {
        let address = self.value(spec.address.into())?;
        let length = if spec.length == TextSpec::UNTIL_NUL {
            None
        } else {
            Some(self.value(spec.length.into())?)
        };
        if address == 0 && length.is_none() {
            return Some(Value::Int(0));
        }
        let text = self.copied(index)?;
        let from_file;
        let bytes = match text.length {
            Text::NOT_RESIDENT => {
                from_file = literal(modules, address, length, array)?;
                &from_file
            }
            // A full array has no NUL, so the copy ran on into whatever follows it.
            Text::TOO_LONG => text.bytes[..MAX_TEXT_BYTES].get(..array?)?,
            length => text.bytes.get(..usize::try_from(length).ok()?)?,
        };
        let Some(array) = array else { return Some(Value::from_bytes(bytes)) };
        let bytes = &bytes[..bytes.len().min(array)];
        Some(Value::from_bytes(
            &bytes[..bytes.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)],
        ))
    }
}

/// A probe cannot wait for a page, but a read-only string is the same in the file.
fn literal(
    modules: &[Module],
    address: u64,
    length: Option<u64>,
    array: Option<usize>,
) -> Option<Vec<u8>> {
    let bytes = constant_bytes(modules, address, MAX_TEXT_BYTES as u64 + 1)?;
    let length = length.map_or_else(
        || memchr::memchr(0, &bytes).or(array),
        |length| usize::try_from(length).ok(),
    )?;
    bytes.get(..length).map(<[u8]>::to_vec)
}

/// Up to `count` bytes of read-only memory, from its file.
fn constant_bytes(modules: &[Module], address: u64, count: u64) -> Option<Vec<u8>> {
    let (module, own) = Module::find(modules, address)?;
    let binary = &modules[module].binary;
    binary.segment_at(own).filter(|segment| !segment.is_writable)?;
    Some(binary.read(own, count).to_vec())
}
