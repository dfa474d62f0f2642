//! Keeps a process's records back while a new plan is made for it.
//!
//! They may come from code that the old plan knows nothing of, and so cannot be judged yet. If the
//! new plan keeps the probes they count as if they had never waited, and otherwise there is a gap.

use super::{Output, Translator};
use crate::record::Record;

/// About a second of a busy process.
const MAX_WORDS: usize = (64 << 20) / size_of::<u64>();

/// Each record is its length in bytes and then its words, which keeps it aligned.
#[derive(Default)]
pub(super) struct Held {
    words: Vec<u64>,
    records: u64,
}

impl Translator {
    pub(crate) fn is_holding(&self) -> bool {
        self.held.is_some()
    }

    pub(crate) fn hold_records(&mut self) {
        self.held.get_or_insert_default();
    }

    /// Translates the records that were held, and lets later ones through.
    pub(crate) fn release_records(&mut self, output: &mut Output) {
        let Some(held) = self.held.take() else { return };
        let mut words = &held.words[..];
        while let Some((&length, rest)) = words.split_first() {
            let (own, rest) = rest.split_at((length as usize).div_ceil(size_of::<u64>()));
            if let Some(record) = Record::new(&bytemuck::cast_slice(own)[..length as usize])
                && self.is_in_order(record.head, output)
            {
                self.translate_in_order(&record, output);
            }
            words = rest;
        }
    }

    pub(super) fn hold(&mut self, record: &Record) {
        let is_suspended = self.is_suspended();
        let Some(held) = self.held.as_mut().filter(|_| !is_suspended) else { return };
        let (bytes, start) = (record.bytes, held.words.len() + 1);
        held.records += 1;
        held.words.push(bytes.len() as u64);
        held.words.resize(start + bytes.len().div_ceil(size_of::<u64>()), 0);
        bytemuck::cast_slice_mut(&mut held.words[start..])[..bytes.len()].copy_from_slice(bytes);
        if held.words.len() > MAX_WORDS {
            let dropped = std::mem::take(held).records;
            self.progress.count_as_lost(dropped);
            self.suspend();
        }
    }
}
