//! Has a JVM load the agent before it runs the program.

use std::{
    fs::{self, DirBuilder, Permissions},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
};

use tempfile::TempDir;

use crate::{jars::AGENT_JAR, process};

/// Whether `program` is the `java` command of a JDK.
pub fn is_launcher(program: &Path) -> bool {
    let program = program.canonicalize().unwrap_or_else(|_| program.to_owned());
    program.ends_with("bin/java")
        && program.metadata().is_ok_and(|own| own.is_file())
        && !is_script(&program)
}

fn is_script(program: &Path) -> bool {
    let mut start = [0; 2];
    fs::File::open(program).and_then(|mut file| io::Read::read_exact(&mut file, &mut start)).is_ok()
        && start == *b"#!"
}

/// Why this `java` would not start with the agent.
pub(crate) fn obstacle(launcher: &Path) -> Option<&'static str> {
    let lib = launcher.canonicalize().ok()?.parent()?.with_file_name("lib");
    match () {
        () if !lib.join("modules").exists() => Some("it is older than Java 11"),
        () if !lib.join("libinstrument.so").exists() => Some("it lacks the module java.instrument"),
        () => None,
    }
}

/// A folder in which each JVM that was started with [`flag`](Self::flag) leaves its id, and waits.
pub(crate) struct Lobby {
    folder: TempDir,
    jar: PathBuf,
}

impl Lobby {
    pub(crate) fn open() -> io::Result<Self> {
        let folder = tempfile::Builder::new().prefix("contractmon-").tempdir_in("/tmp")?;
        // A script may start its JVM as another user.
        fs::set_permissions(&folder, Permissions::from_mode(0o1733))?;
        Ok(Self { folder, jar: lasting_jar()? })
    }

    pub(crate) fn flag(&self) -> String {
        format!("-javaagent:{}={}", self.jar.display(), self.folder.path().display())
    }

    /// Whether the process has the flag, and so comes here of itself.
    pub(crate) fn expects(&self, pid: u32) -> bool {
        process::was_started_with(pid, &self.flag())
    }

    /// The JVMs that are waiting, or that have been served and not yet dismissed.
    pub(crate) fn waiting(&self) -> Vec<u32> {
        let entries = self.folder.path().read_dir().into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
    }

    /// Lets the JVM go on, with or without a plan.
    pub(crate) fn dismiss(&self, pid: u32) {
        let _ = fs::remove_file(self.folder.path().join(pid.to_string()));
    }
}

/// A JVM does not start if its agent's jar is missing, and a script may start one after the monitor
/// has gone. So the jar is never removed, and all runs of one user share it.
fn lasting_jar() -> io::Result<PathBuf> {
    let user = rustix::process::geteuid().as_raw();
    let mut folder = PathBuf::from(format!("/tmp/contractmon-agent-{user}"));
    let _ = DirBuilder::new().mode(0o755).create(&folder);
    let is_ours = |own: fs::Metadata| own.is_dir() && own.uid() == user && own.mode() & 0o022 == 0;
    if !folder.symlink_metadata().is_ok_and(is_ours) {
        folder = tempfile::Builder::new().prefix("contractmon-agent-").tempdir_in("/tmp")?.keep();
    }
    fs::set_permissions(&folder, Permissions::from_mode(0o755))?;
    let jar = folder.join(format!("{:08x}.jar", crc32fast::hash(AGENT_JAR)));
    if !fs::read(&jar).is_ok_and(|bytes| bytes == AGENT_JAR) {
        let mut draft = tempfile::NamedTempFile::new_in(&folder)?;
        draft.write_all(AGENT_JAR)?;
        fs::set_permissions(&draft, Permissions::from_mode(0o644))?;
        draft.persist(&jar)?;
    }
    Ok(jar)
}
