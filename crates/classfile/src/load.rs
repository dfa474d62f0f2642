//! Finds the classes in files, folders and archives.

use std::fs::{self, File};
use std::io::{self, BufReader, Cursor, Read, Seek};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustc_hash::FxHashSet;
use zip::ZipArchive;

use crate::parse::{self, MAGIC, Names};
use crate::{Class, Damage, NEWEST_JAVA};

const ARCHIVE_ENDINGS: [&str; 3] = [".jar", ".war", ".ear"];
const MIB: u64 = 1 << 20;

/// How much a [`Loader`] unpacks before it gives up. They keep a zip bomb from filling memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Limits {
    /// The bytes of all classes and nested archives together. Other entries are never unpacked.
    pub unpacked: u64,
    /// The bytes of one class file.
    pub class: u64,
    /// How many archives may lie one inside another.
    pub depth: usize,
}

impl Default for Limits {
    /// 1 GiB in all, 16 MiB for a class, and archives four deep.
    fn default() -> Self {
        Self { unpacked: 1024 * MIB, class: 16 * MIB, depth: 4 }
    }
}

/// Why classes could not be loaded. `place` is a path, with `!/` before each entry of an archive.
#[derive(Debug, thiserror::Error)]
#[error("cannot read {place}: {cause}")]
pub struct LoadError {
    /// The file or entry.
    pub place: String,
    cause: Cause,
}

#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Class(#[from] Damage),
    #[error("the archive is damaged: {0}")]
    Archive(#[from] zip::result::ZipError),
    #[error("it is not a class file, a jar, a war or a folder")]
    NotJava,
    #[error("the input unpacks past the limit of {} MiB", .0.div_ceil(MIB))]
    TooMuch(u64),
    #[error("it unpacks past the limit of {} MiB for one class", .0.div_ceil(MIB))]
    ClassTooLarge(u64),
    #[error("archives are nested past the limit of {0}")]
    TooDeep(usize),
}

/// Makes an error at `place` of whatever went wrong there.
fn at<E: Into<Cause>>(place: &str) -> impl Fn(E) -> LoadError + '_ {
    move |cause| LoadError { place: place.to_owned(), cause: cause.into() }
}

/// A class, and where it was found.
#[derive(Debug, Clone)]
pub struct Loaded {
    /// The class.
    pub class: Class,
    /// The archive, folder or single file that holds it, such as `app.war!/WEB-INF/lib/util.jar`.
    pub container: Arc<str>,
}

/// Whether a path is for a [`Loader`]: a folder, a class file or a zip archive, or a file named as one.
/// A path that cannot be read is not.
pub fn is_java(path: &Path) -> bool {
    if !path.is_file() {
        return path.is_dir();
    }
    match first_bytes(path) {
        Ok(start) if start == MAGIC || start.starts_with(b"PK") => true,
        Ok(start) => start != b"\x7fELF" && has_java_ending(&path.to_string_lossy()),
        Err(_) => false,
    }
}

fn first_bytes(path: &Path) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    File::open(path)?.take(4).read_to_end(&mut start)?;
    Ok(start)
}

fn is_archive_name(name: &str) -> bool {
    ARCHIVE_ENDINGS.iter().any(|ending| name.ends_with(ending))
}

fn has_java_ending(name: &str) -> bool {
    is_archive_name(name) || name.ends_with(".class")
}

/// Loads classes. One loader counts all that it reads against one set of [`Limits`], and reads a
/// file once, however many links or paths lead to it.
#[derive(Debug, Default)]
pub struct Loader {
    limits: Limits,
    unpacked: u64,
    names: Names,
    visited: FxHashSet<PathBuf>,
}

impl Loader {
    /// A loader with other limits than the default ones.
    pub fn with_limits(limits: Limits) -> Self {
        Self { limits, ..Self::default() }
    }

    /// Loads a class file, an archive with the archives in it, or a folder with all of those below it.
    ///
    /// Classes come in the order in which a JVM would prefer them: an archive's own before those of
    /// nested ones, and in a multi-release jar the newest version first. So of several classes with
    /// one name, take the first. Module descriptors are left out.
    pub fn load(&mut self, path: &Path) -> Result<Vec<Loaded>, LoadError> {
        let mut found = Vec::new();
        self.path(path, &path.display().to_string().into(), &mut found)?;
        Ok(found)
    }

    fn path(
        &mut self,
        path: &Path,
        root: &Arc<str>,
        found: &mut Vec<Loaded>,
    ) -> Result<(), LoadError> {
        let place = path.display().to_string();
        let metadata = fs::metadata(path).map_err(at(&place))?;
        if !self.visited.insert(fs::canonicalize(path).unwrap_or_else(|_| path.to_owned())) {
            return Ok(());
        }
        if metadata.is_dir() {
            let entries = fs::read_dir(path)
                .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
            let mut entries: Vec<PathBuf> = entries.map_err(at(&place))?;
            entries.retain(|entry| {
                entry.is_dir() || entry.is_file() && has_java_ending(&entry.to_string_lossy())
            });
            entries.sort_by_cached_key(|entry| {
                (is_archive_name(&entry.to_string_lossy()), entry.clone())
            });
            return entries.iter().try_for_each(|entry| self.path(entry, root, found));
        }
        if !metadata.is_file() {
            return Err(at(&place)(Cause::NotJava));
        }
        let start = first_bytes(path).map_err(at(&place))?;
        let file = File::open(path).map_err(at(&place))?;
        if start == MAGIC || place.ends_with(".class") {
            self.class(file, metadata.len(), root, found).map_err(at(&place))
        } else if start.starts_with(b"PK") || is_archive_name(&place) {
            self.archive(&mut BufReader::new(file), &place, 1, found)
        } else {
            Err(at(&place)(Cause::NotJava))
        }
    }

    fn archive(
        &mut self,
        file: &mut dyn Seekable,
        place: &str,
        depth: usize,
        found: &mut Vec<Loaded>,
    ) -> Result<(), LoadError> {
        if depth > self.limits.depth {
            return Err(at(place)(Cause::TooDeep(self.limits.depth)));
        }
        let mut archive = ZipArchive::new(file).map_err(at(place))?;
        let mut wanted = Vec::new();
        for index in 0..archive.len() {
            let name =
                archive.name_for_index(index).transpose().map_err(at(place))?.unwrap_or_default();
            let release = release_of_entry(&name);
            if has_java_ending(&name) && release <= NEWEST_JAVA && !name.starts_with("__MACOSX/") {
                wanted.push((
                    is_archive_name(&name),
                    NEWEST_JAVA - release,
                    name.into_owned(),
                    index,
                ));
            }
        }
        wanted.sort();

        let container = place.into();
        for (is_archive, _, name, index) in wanted {
            let place = format!("{place}!/{}", name.escape_debug());
            let entry = archive.by_index(index).map_err(at(&place))?;
            let size = entry.size();
            if is_archive {
                let bytes = self.unpack(entry, size).map_err(at(&place))?;
                self.archive(&mut Cursor::new(bytes), &place, depth + 1, found)?;
            } else {
                self.class(entry, size, &container, found).map_err(at(&place))?;
            }
        }
        Ok(())
    }

    fn class(
        &mut self,
        from: impl Read,
        size: u64,
        container: &Arc<str>,
        found: &mut Vec<Loaded>,
    ) -> Result<(), Cause> {
        if size > self.limits.class {
            return Err(Cause::ClassTooLarge(self.limits.class));
        }
        let class = parse::class(&self.unpack(from, size)?, &mut self.names)?;
        if &*class.name != "module-info" {
            found.push(Loaded { class, container: container.clone() });
        }
        Ok(())
    }

    /// Reads what is said to be `size` bytes long. The limit is applied to that claim before anything
    /// is inflated, and an entry that then proves longer is damaged.
    fn unpack(&mut self, from: impl Read, size: u64) -> Result<Vec<u8>, Cause> {
        self.unpacked = self.unpacked.saturating_add(size);
        if self.unpacked > self.limits.unpacked {
            return Err(Cause::TooMuch(self.limits.unpacked));
        }
        let mut bytes = Vec::with_capacity(size.min(MIB) as usize + 1);
        from.take(size + 1).read_to_end(&mut bytes)?;
        if bytes.len() as u64 > size {
            return Err(io::Error::other(format!(
                "it unpacks past its stated size of {size} bytes"
            ))
            .into());
        }
        Ok(bytes)
    }
}

/// A file, or an archive that was unpacked from another.
trait Seekable: Read + Seek {}

impl<T: Read + Seek> Seekable for T {}

/// The release that an entry of a multi-release jar is for, or 0 for an entry that is for all.
fn release_of_entry(name: &str) -> u16 {
    let versioned = name.strip_prefix("META-INF/versions/").and_then(|rest| rest.split_once('/'));
    versioned.and_then(|(release, _)| release.parse().ok()).unwrap_or(0)
}
