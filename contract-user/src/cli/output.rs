//! Files that commands write. None may be one of the command's inputs, and each keeps its old
//! contents until there is something new to put in it.

use std::{
    fs::File,
    io::{self, Write},
    os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt, fchown},
    path::{Path, PathBuf},
};

use anyhow::{Context, bail};
use contractmon_core::trace::{Event, Writer};

/// A file that is opened before the work starts, so that a bad path is reported at once. It is
/// emptied only by the first write, so that a run that fails to start leaves the last one's results.
pub(super) struct OutputFile {
    file: File,
    has_old_contents: bool,
}

impl OutputFile {
    /// Opens or creates `path`. Fails if it is the same file as one in `in_use`, by whatever name.
    pub(super) fn open(path: &Path, in_use: &[&Path]) -> anyhow::Result<Self> {
        Self::open_with_mode(path, in_use, 0o666)
    }

    /// `mode` is for a new file, before the umask.
    fn open_with_mode(path: &Path, in_use: &[&Path], mode: u32) -> anyhow::Result<Self> {
        let identity = |path: &Path| {
            let file = path.metadata().ok().filter(std::fs::Metadata::is_file)?;
            Some((file.dev(), file.ino()))
        };
        if identity(path).is_some_and(|own| in_use.iter().any(|other| identity(other) == Some(own)))
        {
            let path = path.display();
            bail!("will not overwrite {path}: this command also uses it for something else");
        }
        let mut options = File::options();
        options.write(true).mode(mode);
        // Only a file that is made here changes hands. `create_new` follows no link, so it cannot
        // be led to someone else's file.
        let file = match options.clone().create_new(true).open(path) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
                options.create(true).truncate(false).open(path)
            }
            created => created.inspect(|file| give_to_sudo_user(file, path)),
        };
        let file = file.with_context(|| format!("cannot create {}", path.display()))?;
        Ok(Self { has_old_contents: file.metadata()?.is_file(), file })
    }
}

/// Under sudo, a new file goes to the user who called it, who could otherwise not read or remove it.
fn give_to_sudo_user(file: &File, path: &Path) {
    let id = |name| std::env::var(name).ok()?.parse::<u32>().ok();
    if let Some(user) = id("SUDO_UID").filter(|_| rustix::process::geteuid().is_root())
        && let Err(error) = fchown(file, Some(user), id("SUDO_GID"))
    {
        log::warn!("cannot give {} to user {user}: {error}", path.display());
    }
}

impl Write for OutputFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.flush()?;
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        if std::mem::take(&mut self.has_old_contents) { self.file.set_len(0) } else { Ok(()) }
    }
}

/// The file of `--record`.
pub(super) struct Recording {
    pub(super) path: PathBuf,
    file: OutputFile,
    unsaved: Writer<Vec<u8>>,
    /// Until something has been watched, the file is left as it was.
    has_begun: bool,
}

impl Recording {
    const BATCH_BYTES: usize = 1 << 16;

    /// Opens the file as [`OutputFile::open`] does, for its owner only.
    pub(super) fn open(path: &Path, in_use: &[&Path]) -> anyhow::Result<Self> {
        // It will hold values from the watched program's memory.
        let file = OutputFile::open_with_mode(path, in_use, 0o600)?;
        if file.has_old_contents {
            file.file.set_permissions(std::fs::Permissions::from_mode(0o600))?;
        }
        Ok(Self {
            path: path.to_owned(),
            file,
            unsaved: Writer::new(Vec::new())?,
            has_begun: false,
        })
    }

    /// Adds an event. Events are written in batches.
    pub(super) fn add(&mut self, event: &Event) -> io::Result<()> {
        self.has_begun |= matches!(event, Event::Thread(..));
        self.unsaved.write(event)?;
        if self.unsaved.output().len() < Self::BATCH_BYTES { Ok(()) } else { self.begin() }
    }

    /// Gives up the file's old contents, and writes what has been added.
    pub(super) fn begin(&mut self) -> io::Result<()> {
        self.has_begun = true;
        self.save()
    }

    /// Writes what has been added, if the recording has begun.
    pub(super) fn save(&mut self) -> io::Result<()> {
        if self.has_begun {
            self.file.write_all(self.unsaved.output())?;
            self.unsaved.output().clear();
        }
        Ok(())
    }
}
