//! Reads the agent's records. `Record.java` has the layout. Any bytes are accepted.

/// What a record says. The numbers are those of `Record.java`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Enter = 1,
    Exit,
    Throw,
    Acquire,
    Release,
    WaitBegin,
    WaitEnd,
    Write,
    Read,
    Fork,
    Join,
    Initialising,
    Initialised,
    End,
    Name,
    Stack,
    Enclosed,
    Guard,
    Snapshot,
    Site,
    Callee,
    Misses,
    Cost,
    Opened,
    Closed,
    Rewritten,
    Unwatched,
    Stale,
    Fresh,
    Loaded,
}

impl Kind {
    const ALL: [Self; 30] = [
        Self::Enter,
        Self::Exit,
        Self::Throw,
        Self::Acquire,
        Self::Release,
        Self::WaitBegin,
        Self::WaitEnd,
        Self::Write,
        Self::Read,
        Self::Fork,
        Self::Join,
        Self::Initialising,
        Self::Initialised,
        Self::End,
        Self::Name,
        Self::Stack,
        Self::Enclosed,
        Self::Guard,
        Self::Snapshot,
        Self::Site,
        Self::Callee,
        Self::Misses,
        Self::Cost,
        Self::Opened,
        Self::Closed,
        Self::Rewritten,
        Self::Unwatched,
        Self::Stale,
        Self::Fresh,
        Self::Loaded,
    ];
}

/// One record. What its two numbers mean depends on its kind.
#[derive(Clone, Copy)]
pub(crate) struct Record<'a> {
    /// `None` if the memory has been written over.
    pub(crate) kind: Option<Kind>,
    pub(crate) first: u16,
    pub(crate) second: u32,
    pub(crate) thread: u64,
    values: &'a [[u8; 8]],
}

/// A value as the agent saw it.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Raw {
    Unreadable,
    Null,
    Number(u64),
    Boxed(u64),
    Text(String),
    /// An id of 0 says only that it is not null.
    Object {
        id: u64,
        has_own_equals: bool,
        is_mutable: bool,
    },
}

impl<'a> Record<'a> {
    /// The records that `bytes` start with, up to the first that is not complete.
    pub(crate) fn all(bytes: &'a [u8]) -> impl Iterator<Item = Self> {
        let mut rest = bytes.as_chunks::<8>().0;
        std::iter::from_fn(move || {
            let header = u64::from_le_bytes(*rest.first()?);
            let (own, after) = rest.split_at_checked(usize::from((header >> 8) as u16))?;
            let [_, thread, values @ ..] = own else { return None };
            rest = after;
            Some(Self {
                kind: Kind::ALL.get(usize::from(header as u8).wrapping_sub(1)).copied(),
                first: (header >> 24) as u16,
                second: (header >> 40) as u32,
                thread: u64::from_le_bytes(*thread),
                values,
            })
        })
    }

    pub(crate) fn words(&self) -> u64 {
        2 + self.values.len() as u64
    }

    /// Each with its position among a call's arguments.
    pub(crate) fn values(&self) -> impl Iterator<Item = (usize, Raw)> + use<'a> {
        let mut rest = self.values;
        std::iter::from_fn(move || {
            let word = u64::from_le_bytes(*rest.split_off_first()?);
            let payload = word >> 8;
            let raw = match word & 0xf {
                1 => Raw::Null,
                2 => Raw::Number(u64::from_le_bytes(*rest.split_off_first()?)),
                3 => Raw::Boxed(u64::from_le_bytes(*rest.split_off_first()?)),
                4 => {
                    let bytes = rest.split_off(..(payload as usize).div_ceil(4))?.as_flattened();
                    Raw::Text(decode(&bytes.as_chunks().0[..payload as usize]))
                }
                5 => Raw::Object {
                    id: payload >> 2,
                    has_own_equals: payload & 1 != 0,
                    is_mutable: payload & 2 != 0,
                },
                _ => Raw::Unreadable,
            };
            Some(((word >> 4 & 0xf) as usize, raw))
        })
    }

    /// Its first number, or 0.
    pub(crate) fn number(&self) -> u64 {
        self.numbers().next().unwrap_or(0)
    }

    pub(crate) fn numbers(&self) -> impl Iterator<Item = u64> + use<'a> {
        self.values()
            .filter_map(|(_, raw)| if let Raw::Number(own) = raw { Some(own) } else { None })
    }

    /// Its text with this index among its texts, or nothing.
    pub(crate) fn text(&self, index: usize) -> String {
        let mut texts = self
            .values()
            .filter_map(|(_, raw)| if let Raw::Text(own) = raw { Some(own) } else { None });
        texts.nth(index).unwrap_or_default()
    }
}

/// Half a surrogate pair is spelt out, so that two strings that differ in one stay different.
fn decode(units: &[[u8; 2]]) -> String {
    let mut text = String::with_capacity(units.len());
    for character in char::decode_utf16(units.iter().map(|&unit| u16::from_le_bytes(unit))) {
        match character {
            Ok(character) => text.push(character),
            Err(half) => text += &format!("\u{fffd}{:x}", half.unpaired_surrogate()),
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kinds_have_the_numbers_that_the_agent_gives_them() {
        let source = include_str!("../agent/contractmon/runtime/Record.java").replace('_', "");
        for kind in Kind::ALL {
            let line = format!("int {} = {};", format!("{kind:?}").to_uppercase(), kind as u8);
            assert!(source.contains(&line), "{line}");
        }
    }

    #[test]
    fn a_value_that_is_cut_short_ends_the_record() {
        let text = 4 | 3 << 4 | 2 << 8;
        let words: [u64; 5] = [1 | 5 << 8, 9, text, 0xd800_0041, 4 | 1 << 50];
        let bytes = words.map(u64::to_le_bytes).concat();
        let values: Vec<_> = Record::all(&bytes).flat_map(|record| record.values()).collect();
        assert_eq!(values, [(3, Raw::Text("A\u{fffd}d800".into()))]);
    }
}
