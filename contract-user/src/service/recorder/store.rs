//! The directory of traces: private, within its quota, and never showing half a file.

use std::{
    fs::{self, DirBuilder, OpenOptions},
    io::{self, Write},
    os::unix::fs::{DirBuilderExt, OpenOptionsExt},
    path::PathBuf,
    time::SystemTime,
};

use bytesize::ByteSize;

use crate::service::config::RecorderConfig;

/// Files with other names are not ours to count or delete.
const ENDING: &str = ".trace.jsonl";
const PARTIAL_ENDING: &str = ".trace.partial";

pub(super) fn save(config: &RecorderConfig, stem: &str, trace: &[u8]) -> io::Result<PathBuf> {
    let room = config.quota.as_u64().checked_sub(trace.len() as u64).ok_or_else(|| {
        let size = ByteSize::b(trace.len() as u64);
        io::Error::other(format!("its {size} are over the whole quota of {}", config.quota))
    })?;
    DirBuilder::new().recursive(true).mode(0o700).create(&config.directory)?;
    delete_oldest(config, room)?;
    let partial = config.directory.join(format!(".{stem}{PARTIAL_ENDING}"));
    let path = config.directory.join(format!("{stem}{ENDING}"));
    let mut file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(&partial)?;
    file.write_all(trace)
        .and_then(|()| file.sync_all())
        .and_then(|()| fs::rename(&partial, &path))
        .inspect_err(|_| drop(fs::remove_file(&partial)))?;
    Ok(path)
}

/// Sorts oldest first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Saved {
    modified: SystemTime,
    path: PathBuf,
    bytes: u64,
}

/// Leaves at most `room` bytes of traces, and nothing that a killed daemon left half-written.
fn delete_oldest(config: &RecorderConfig, room: u64) -> io::Result<()> {
    let mut traces = Vec::new();
    for entry in fs::read_dir(&config.directory)?.flatten() {
        let name = entry.file_name().to_string_lossy().into_owned();
        let Some(about) = entry.metadata().ok().filter(fs::Metadata::is_file) else { continue };
        if name.ends_with(PARTIAL_ENDING) {
            fs::remove_file(entry.path())?;
        } else if name.ends_with(ENDING) {
            traces.push(Saved {
                modified: about.modified()?,
                path: entry.path(),
                bytes: about.len(),
            });
        }
    }
    traces.sort();
    let mut used: u64 = traces.iter().map(|trace| trace.bytes).sum();
    for Saved { path, bytes, .. } in traces {
        if used > room {
            fs::remove_file(path)?;
            used -= bytes;
        }
    }
    Ok(())
}
