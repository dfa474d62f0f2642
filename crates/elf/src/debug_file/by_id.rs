//! Finds a build's symbols from its id alone, whatever the file that holds them is called.

use std::{
    collections::{HashMap, VecDeque},
    fmt,
    path::{Path, PathBuf},
};

use object::{Object, ReadCache};

use super::{SYSTEM_DIRECTORY, debuginfod, open_regular};
use crate::{Binary, elf};

/// A build id in lower-case hexadecimal. It is safe in a path, even if it came from a trace.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct BuildId(String);

impl BuildId {
    /// `None` unless `text` is 2 to 64 bytes in hexadecimal.
    pub fn parse(text: &str) -> Option<Self> {
        let is_sound = (4..=128).contains(&text.len())
            && text.len().is_multiple_of(2)
            && text.bytes().all(|digit| digit.is_ascii_hexdigit());
        is_sound.then(|| Self(text.to_ascii_lowercase()))
    }

    pub(super) fn from_bytes(bytes: &[u8]) -> Option<Self> {
        Self::parse(&bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>())
    }

    /// Its digits.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Where a directory of debug files keeps this build's.
    pub(super) fn path_in(&self, directory: &Path) -> PathBuf {
        directory.join(format!(".build-id/{}/{}.debug", &self.0[..2], &self.0[2..]))
    }

    /// Whether the file at `path` has symbols or debug information, and is of this build.
    pub fn is_described_by(&self, path: &Path) -> bool {
        Contents::of(path).is_some_and(|contents| contents.id == *self)
    }
}

impl fmt::Display for BuildId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0)
    }
}

/// What a file that is not stripped can tell.
struct Contents {
    id: BuildId,
    has_lines: bool,
}

impl Contents {
    fn of(path: &Path) -> Option<Self> {
        let file = open_regular(path).ok()?;
        let cache = ReadCache::new(&file);
        let elf = elf::open(&cache).ok()?;
        let has_lines = elf.section_by_name(".debug_info").is_some();
        let id = BuildId::from_bytes(elf.build_id().ok()??)?;
        (has_lines || elf.symbol_table().is_some()).then_some(Self { id, has_lines })
    }
}

/// The files with symbols in and below `directories`, among the first `limit` entries, nearest
/// first. Of two files of one build, that with source lines wins.
pub(super) fn scan(directories: &[PathBuf], limit: usize) -> HashMap<BuildId, PathBuf> {
    let (mut found, mut left) = (HashMap::new(), limit);
    let mut queue = VecDeque::from(directories.to_vec());
    while let Some(directory) = queue.pop_front() {
        for entry in directory.read_dir().into_iter().flatten().flatten().take(left) {
            left -= 1;
            let path = entry.path();
            // This follows no link to a directory, so it cannot go round in circles.
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                queue.push_back(path);
            } else if let Some(Contents { id, has_lines }) = Contents::of(&path)
                && (has_lines || !found.contains_key(&id))
            {
                found.insert(id, path);
            }
        }
    }
    found
}

/// The symbols that this host has for programs that need not be here themselves.
#[derive(Default)]
pub struct DebugFiles {
    directories: Vec<PathBuf>,
    /// Made when a file is first not found by its path.
    scanned: Option<HashMap<BuildId, PathBuf>>,
}

impl DebugFiles {
    /// Enough for a large build tree, and a bound on the work if the directory is `/`.
    const MAX_SCANNED: usize = 200_000;

    /// It looks in `directories`, then among the system's debug files and in debuginfod's cache.
    pub fn new(directories: &[PathBuf]) -> Self {
        Self { directories: directories.to_vec(), scanned: None }
    }

    /// A build's names and lines, but not its code. `module` is the path that it ran under.
    pub fn open(&mut self, id: &BuildId, module: &str) -> Option<Binary> {
        let open = |path: PathBuf| {
            let file = open_regular(&path).ok().filter(|_| id.is_described_by(&path))?;
            elf::parse_symbols(file, module).ok()
        };
        let scan = || scan(&self.directories, Self::MAX_SCANNED);
        (self.directories.iter().find_map(|directory| open(id.path_in(directory))))
            .or_else(|| open(self.scanned.get_or_insert_with(scan).get(id)?.clone()))
            .or_else(|| open(id.path_in(&Path::new("/").join(SYSTEM_DIRECTORY))))
            .or_else(|| open(debuginfod::cached_path(id)?))
    }
}
