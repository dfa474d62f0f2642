//! Reads the records that the ring buffer holds.

use contract_common::{Head, MAX_TEXT_BYTES, MAX_VALUES, Stack, Text, TextSpec, Top};
use contractmon_core::value::Value;
use contractmon_elf::Module;

use crate::plan::Reading;

pub(crate) struct Record<'a> {
    pub(crate) head: &'a Head,
    body: &'a [u8],
}

impl<'a> Record<'a> {
    pub(crate) fn new(bytes: &'a [u8]) -> Option<Self> {
        let (head, body) = bytes.split_at_checked(size_of::<Head>())?;
        Some(Self { head: bytemuck::try_from_bytes(head).ok()?, body })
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
        };
        value.unwrap_or(Value::Unreadable)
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
        let start = MAX_VALUES * size_of::<u64>() + index * size_of::<Text>();
        let text: &Text =
            bytemuck::try_from_bytes(self.body.get(start..start + size_of::<Text>())?).ok()?;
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
    let (module, own) = Module::find(modules, address)?;
    let binary = &modules[module].binary;
    binary.segment_at(own).filter(|segment| !segment.is_writable)?;
    let bytes = binary.read(own, MAX_TEXT_BYTES as u64 + 1);
    let length = length.map_or_else(
        || memchr::memchr(0, &bytes).or(array),
        |length| usize::try_from(length).ok(),
    )?;
    bytes.get(..length).map(<[u8]>::to_vec)
}
