//! The monitor's end of the memory that it shares with an agent. `Ring.java` has the layout.
//!
//! The file is read and written, never mapped: the JVM is not trusted, and could cut the file short.

use std::{
    fs::File,
    io,
    os::unix::fs::FileExt,
    sync::{Arc, mpsc},
    thread::JoinHandle,
    time::Duration,
};

use crate::record::Record;

const HEAD: u64 = 0;
const BEAT: u64 = 64;
const REQUEST: u64 = 72;
const LIMIT: u64 = 80;
const TAIL: u64 = 88;
const STATE: u64 = 128;
const LOST_NOTES: u64 = 136;
const DATA: u64 = 4096;
const PLACE: u64 = (1 << 48) - 1;
const WORD: u64 = 8;

/// The agent gives up after a second without one.
const BETWEEN_BEATS: Duration = Duration::from_millis(100);
const GOODBYE: u64 = u64::MAX;
/// The words that are taken at a time. A record has fewer.
const BATCH: u64 = 1 << 16;
/// Notes come in bursts while classes are loaded.
const MIN_BYTES: u64 = 1 << 20;

/// How far the agent has come.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum State {
    Waiting,
    Running,
    /// Every class is as it was.
    Ended,
}

pub(crate) struct Ring {
    file: Arc<File>,
    /// In words, as are all places.
    capacity: u64,
    tail: u64,
    requests: u32,
    bytes: Vec<u8>,
    heart: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
}

impl Ring {
    /// The length of a file for a ring of at least so many bytes.
    pub(crate) fn file_length(bytes: u64) -> u64 {
        DATA + bytes.clamp(MIN_BYTES, 1 << 30).next_power_of_two()
    }

    /// `file` is all zeros, and has `length` bytes. The heart beats on a thread of its own, since the
    /// caller may be busy for seconds.
    pub(crate) fn new(file: File, length: u64) -> io::Result<Self> {
        let file = Arc::new(file);
        let (stop, stopped) = mpsc::channel();
        let shared = file.clone();
        let beat = move || {
            for count in 1_u64.. {
                let is_over =
                    stopped.recv_timeout(BETWEEN_BEATS) != Err(mpsc::RecvTimeoutError::Timeout);
                // If this fails, the agent takes the silence for a goodbye.
                let _ =
                    shared.write_all_at(&if is_over { GOODBYE } else { count }.to_le_bytes(), BEAT);
                if is_over {
                    break;
                }
            }
        };
        let heart = Some((stop, std::thread::Builder::new().name("heartbeat".into()).spawn(beat)?));
        let ring = Self {
            file,
            capacity: (length - DATA) / WORD,
            tail: 0,
            requests: 0,
            bytes: Vec::new(),
            heart,
        };
        ring.grant(u64::MAX)?;
        Ok(ring)
    }

    fn get(&self, word: u64) -> io::Result<u64> {
        let mut bytes = [0; WORD as usize];
        self.file.read_exact_at(&mut bytes, word)?;
        Ok(u64::from_le_bytes(bytes))
    }

    fn set(&self, word: u64, value: u64) -> io::Result<()> {
        self.file.write_all_at(&value.to_le_bytes(), word)
    }

    pub(crate) fn state(&self) -> io::Result<State> {
        Ok(match self.get(STATE)? {
            0 => State::Waiting,
            1 => State::Running,
            _ => State::Ended,
        })
    }

    pub(crate) fn has_lost_notes(&self) -> io::Result<bool> {
        Ok(self.get(LOST_NOTES)? != 0)
    }

    /// Asks for a new window, in which these groups of clauses are recorded.
    pub(crate) fn request(&mut self, groups: u32) -> io::Result<()> {
        self.requests = self.requests.wrapping_add(1);
        self.set(REQUEST, u64::from(self.requests) << 32 | u64::from(groups))
    }

    /// Lets events take up to so many more words. An eighth of the ring is kept for notes.
    pub(crate) fn grant(&self, words: u64) -> io::Result<()> {
        self.set(TAIL, self.tail)?;
        self.set(LIMIT, self.tail + words.min(self.capacity / 8 * 7))
    }

    /// Has the agent undo its work.
    pub(crate) fn say_goodbye(&mut self) {
        if let Some((stop, thread)) = self.heart.take() {
            drop(stop);
            let _ = thread.join();
        }
    }

    /// The pieces of the file that hold so many words from the tail on, with their places in a buffer.
    fn pieces(&self, words: u64) -> [(u64, std::ops::Range<usize>); 2] {
        let start = self.tail % self.capacity;
        let first = (words.min(self.capacity - start) * WORD) as usize;
        [(DATA + start * WORD, 0..first), (DATA, first..(words * WORD) as usize)]
    }

    fn copy(&mut self, words: u64) -> io::Result<()> {
        self.bytes.resize((words * WORD) as usize, 0);
        self.pieces(words)
            .into_iter()
            .try_for_each(|(at, span)| self.file.read_exact_at(&mut self.bytes[span], at))
    }

    /// Hands over some of the records that are complete. Returns whether more may be waiting.
    pub(crate) fn drain(&mut self, mut take: impl FnMut(Record)) -> io::Result<bool> {
        let waiting = (self.get(HEAD)? & PLACE).saturating_sub(self.tail);
        self.copy(waiting.min(BATCH))?;
        let complete: u64 = Record::all(&self.bytes).map(|record| record.words()).sum();
        // A copy is made in no certain order, so a header may be in it without its record.
        self.copy(complete)?;
        Record::all(&self.bytes).for_each(&mut take);
        self.bytes.fill(0);
        self.pieces(complete)
            .into_iter()
            .try_for_each(|(at, span)| self.file.write_all_at(&self.bytes[span], at))?;
        self.tail += complete;
        Ok(complete > 0 && waiting > BATCH)
    }

    /// The most batches that can be waiting.
    pub(crate) fn batches(&self) -> u64 {
        self.capacity / BATCH + 2
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        self.say_goodbye();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::record::Kind;

    #[test]
    fn records_come_whole_and_in_order_across_the_end_and_wait_for_an_unfinished_one() {
        let (file, length) = (tempfile::tempfile().unwrap(), Ring::file_length(0));
        file.set_len(length).unwrap();
        let mut ring = Ring::new(file, length).unwrap();
        ring.tail = ring.capacity - 1;
        let header = Kind::End as u64 | 2 << 8;
        let last = DATA + (ring.capacity - 1) * WORD;
        for (at, word) in
            [(last, header), (DATA, 7), (DATA + 16, 8), (DATA + 24, header), (DATA + 32, 9)]
        {
            ring.set(at, word).unwrap();
        }
        ring.set(HEAD, 5 << 48 | (ring.tail + 6)).unwrap();
        let threads = |ring: &mut Ring| {
            let mut threads = Vec::new();
            ring.drain(|record| threads.push(record.thread)).unwrap();
            threads
        };
        assert_eq!(threads(&mut ring), [7]);
        assert_eq!(ring.get(last).unwrap(), 0);
        ring.set(DATA + 8, header).unwrap();
        assert_eq!(threads(&mut ring), [8, 9]);
    }
}
