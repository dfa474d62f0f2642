//! Parses each mapped file once, however many processes map it.

use std::{
    collections::HashMap,
    fs::File,
    io,
    os::unix::fs::MetadataExt,
    path::PathBuf,
    sync::{Arc, Weak},
};

use contractmon_elf::{Binary, DebugSearch};

use crate::ProbeError;

/// Parsed files, shared by the processes that map them.
#[derive(Default)]
pub(crate) struct Binaries(HashMap<Key, Weak<Binary>>);

/// One version of a file, and where its debug information was looked for.
#[derive(PartialEq, Eq, Hash)]
struct Key {
    device: u64,
    inode: u64,
    length: u64,
    changed_seconds: i64,
    changed_nanoseconds: i64,
    debug_directories: Vec<PathBuf>,
}

impl Binaries {
    pub(super) fn get(
        &mut self,
        file: File,
        path: &str,
        search: &DebugSearch,
    ) -> Result<Arc<Binary>, ProbeError> {
        let unreadable = |error: io::Error| contractmon_elf::BinaryError {
            path: path.to_owned(),
            reason: error.to_string(),
        };
        let about = file.metadata().map_err(unreadable)?;
        let key = Key {
            device: about.dev(),
            inode: about.ino(),
            length: about.len(),
            changed_seconds: about.mtime(),
            changed_nanoseconds: about.mtime_nsec(),
            debug_directories: search.directories.clone(),
        };
        if let Some(parsed) = self.0.get(&key).and_then(Weak::upgrade) {
            return Ok(parsed);
        }
        let binary = Arc::new(Binary::from_file(file, path, search)?);
        self.0.retain(|_, parsed| parsed.strong_count() > 0);
        self.0.insert(key, Arc::downgrade(&binary));
        Ok(binary)
    }
}
