//! Parses each mapped file once, however many processes map it.

use std::{
    collections::HashMap,
    fs::File,
    io,
    os::unix::fs::MetadataExt,
    path::PathBuf,
    sync::{Arc, OnceLock, Weak},
};

use contractmon_elf::{Binary, BinaryError, DebugSearch};

use crate::{
    ProbeError,
    background::{Background, Job},
};

pub(super) type Parsed = Result<Arc<Binary>, BinaryError>;

/// Parsed files, shared by the processes that map them. The default parses on the calling thread.
#[derive(Default)]
pub(crate) struct Binaries {
    files: HashMap<Key, Entry>,
    background: Option<Background>,
}

/// A file is parsed again once nobody holds either its job or the result.
struct Entry {
    job: Weak<OnceLock<Parsed>>,
    binary: Weak<Binary>,
}

impl Entry {
    fn job(&mut self) -> Option<Job<Parsed>> {
        let finished = || Some(Arc::new(Ok(self.binary.upgrade()?).into()));
        let job = self.job.upgrade().or_else(finished)?;
        if let Some(Ok(binary)) = job.get() {
            self.binary = Arc::downgrade(binary);
        }
        Some(job)
    }
}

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
    pub(crate) fn parsed_in(background: Background) -> Self {
        Self { files: HashMap::new(), background: Some(background) }
    }

    pub(super) fn get(
        &mut self,
        file: File,
        path: &str,
        search: &DebugSearch,
    ) -> Result<Job<Parsed>, ProbeError> {
        let unreadable =
            |error: io::Error| BinaryError { path: path.to_owned(), reason: error.to_string() };
        let about = file.metadata().map_err(unreadable)?;
        let key = Key {
            device: about.dev(),
            inode: about.ino(),
            length: about.len(),
            changed_seconds: about.mtime(),
            changed_nanoseconds: about.mtime_nsec(),
            debug_directories: search.directories.clone(),
        };
        if let Some(job) = self.files.get_mut(&key).and_then(Entry::job) {
            return Ok(job);
        }
        let (path, search) = (path.to_owned(), search.clone());
        let parse = move || Binary::from_file(file, &path, &search).map(Arc::new);
        let job = match &self.background {
            Some(background) => background.start(parse),
            None => Arc::new(parse().into()),
        };
        self.files.retain(|_, own| own.job.strong_count() + own.binary.strong_count() > 0);
        self.files.insert(key, Entry { job: Arc::downgrade(&job), binary: Weak::new() });
        Ok(job)
    }
}
