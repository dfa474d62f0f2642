//! Reads the source lines that a report quotes.
//!
//! The paths come from the watched program's debug information or from a trace, and we are often
//! root. So a file is read only if it looks like source and the user could have read it anyway.

use std::{
    cell::RefCell,
    collections::HashMap,
    fs::{self, File, Metadata},
    io::Read,
    os::{fd::AsRawFd, unix::fs::MetadataExt},
    path::Path,
};

use contractmon_core::{report::text::Sources, text::decode};
use rustix::fs::{Mode, OFlags};

/// Enough for an amalgamation such as `sqlite3.c`.
const MAX_FILE_BYTES: u64 = 16 << 20;
const MAX_KEPT_BYTES: usize = 64 << 20;
const SOURCE_EXTENSIONS: &[&str] = &[
    "c", "h", "cc", "cp", "cpp", "cxx", "c++", "cppm", "hh", "hpp", "hxx", "h++", "inc", "inl",
    "ipp", "tcc", "tpp", "cu", "m", "mm", "rs", "zig", "java", "kt", "scala",
];
const OTHERS_READ: u32 = 0o004;
const OTHERS_SEARCH: u32 = 0o001;

/// The source files of this host, each read once.
pub(crate) struct SourceFiles {
    /// Who asked for the report: under sudo, the user who called it.
    user: u32,
    texts: RefCell<HashMap<String, Option<String>>>,
}

impl SourceFiles {
    pub(crate) fn new() -> Self {
        let own = rustix::process::getuid();
        let caller = std::env::var("SUDO_UID").ok().and_then(|uid| uid.parse().ok());
        let user = caller.filter(|_| own.is_root()).unwrap_or(own.as_raw());
        Self { user, texts: RefCell::default() }
    }

    fn read(&self, path: &Path) -> Option<String> {
        // `O_PATH` opens nothing, so a device or a pipe never notices. All that follows is asked
        // of this one descriptor, so the file cannot be swapped in between.
        let handle = rustix::fs::open(path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty()).ok()?;
        let link = format!("/proc/self/fd/{}", handle.as_raw_fd());
        let (real_path, file) = (fs::read_link(&link).ok()?, fs::metadata(&link).ok()?);
        let is_searchable =
            |path: &Path| path.metadata().is_ok_and(|found| self.may(OTHERS_SEARCH, &found));
        let is_fit = file.is_file()
            && file.len() <= MAX_FILE_BYTES
            && is_named_as_source(&real_path)
            && self.may(OTHERS_READ, &file)
            && real_path.ancestors().skip(1).all(is_searchable)
            // A path through `/proc/PID/root` can lead to a file that is elsewhere than it says.
            && real_path.metadata().is_ok_and(|at| (at.dev(), at.ino()) == (file.dev(), file.ino()));
        if !is_fit {
            return None;
        }
        let mut bytes = Vec::new();
        File::open(&link).ok()?.take(file.len()).read_to_end(&mut bytes).ok()?;
        // A comment in an old encoding should not cost the whole file.
        let text = decode(&bytes).unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into_owned());
        (!text.contains('\0')).then_some(text)
    }

    fn may(&self, permission_of_others: u32, file: &Metadata) -> bool {
        file.uid() == self.user || file.mode() & permission_of_others != 0
    }
}

fn is_named_as_source(path: &Path) -> bool {
    let extension = path.extension().unwrap_or_default();
    SOURCE_EXTENSIONS.iter().any(|known| extension.eq_ignore_ascii_case(known))
}

impl Sources for SourceFiles {
    fn line(&self, path: &str, line: u32) -> Option<String> {
        let mut texts = self.texts.borrow_mut();
        if texts.values().flatten().map(String::len).sum::<usize>() > MAX_KEPT_BYTES {
            texts.clear();
        }
        let path_to_read = Some(Path::new(path)).filter(|path| is_named_as_source(path));
        let text = texts.entry(path.to_owned()).or_insert_with(|| self.read(path_to_read?));
        text.as_ref()?.lines().nth(line.checked_sub(1)? as usize).map(str::to_owned)
    }
}
