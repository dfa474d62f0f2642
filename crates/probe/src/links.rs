//! Putting probes into a process, and taking them out.
//!
//! A link is a file descriptor, so the kernel removes its probes however the monitor ends.

use std::{
    collections::BTreeMap, ffi::CString, fs::File, io, num::NonZeroU32, os::fd::AsRawFd,
    thread::JoinHandle,
};

use aya::programs::{
    UProbe,
    uprobe::{UProbeAttachPoint, UProbeScope},
};
use rustix::thread::CapabilitySet;

use super::{
    ProbeError, host,
    kernel::{self, Kernel, Program},
    multi,
};

pub(crate) struct Point<'a> {
    /// The very file that the process has mapped, whatever its path now names.
    pub(crate) file: &'a File,
    pub(crate) offset: u64,
    pub(crate) spec_id: u32,
    pub(crate) program: Program,
    pub(crate) on_return: bool,
}

/// Whom probes are for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Scope {
    pub(crate) pid: NonZeroU32,
    /// The kernel ties probes to one thread, and silences them when it ends. This is the main
    /// thread, unless that has ended already.
    pub(crate) anchor: NonZeroU32,
}

pub(crate) struct Link {
    /// For a link that holds one probe.
    pub(crate) spec_id: Option<u32>,
    _handle: Box<dyn Send>,
}

impl Kernel {
    /// Whether probes come off in milliseconds. Only a main thread can anchor a multi link.
    pub(crate) fn is_quick(&self, scope: Scope) -> bool {
        self.multi_programs.is_some() && scope.anchor == scope.pid
    }

    /// Adds to `links` as it goes, so that the caller can remove them after a failure.
    pub(crate) fn attach(
        &mut self,
        points: &[Point],
        scope: Scope,
        links: &mut Vec<Link>,
    ) -> Result<(), ProbeError> {
        let failed = |cause| ProbeError::Process {
            pid: scope.pid.get(),
            action: "place a probe".to_owned(),
            cause,
        };
        let path = |descriptor| format!("/proc/self/fd/{descriptor}");
        if let Some(programs) = self.multi_programs.as_ref().filter(|_| self.is_quick(scope)) {
            let mut groups: BTreeMap<_, Vec<_>> = BTreeMap::new();
            for point in points {
                groups
                    .entry((point.file.as_raw_fd(), point.program, point.on_return))
                    .or_default()
                    .push((point.offset, point.spec_id.into()));
            }
            for ((descriptor, program, on_return), group) in groups {
                let path = CString::new(path(descriptor)).unwrap_or_default();
                let link = multi::link(programs.get(program), &path, &group, on_return, scope.pid)
                    .map_err(failed)?;
                links.push(Link { spec_id: None, _handle: Box::new(link) });
            }
            return Ok(());
        }
        for point in points {
            let program: &mut UProbe =
                kernel::program(&mut self.ebpf, Program::NAMES[point.program as usize])?;
            if program.fd().is_err() {
                program.load().map_err(crate::kernel_error)?;
            }
            let at = UProbeAttachPoint {
                location: point.offset.into(),
                cookie: Some(point.spec_id.into()),
            };
            let link = program.attach(
                at,
                path(point.file.as_raw_fd()),
                UProbeScope::OneProcess(scope.anchor),
            );
            match link.and_then(|link| program.take_link(link)) {
                Ok(link) => {
                    links.push(Link { spec_id: Some(point.spec_id), _handle: Box::new(link) })
                }
                Err(_) if !host::has(CapabilitySet::SYS_ADMIN) => {
                    let why = if scope.anchor == scope.pid {
                        "without multi links (Linux 6.6.35+)"
                    } else {
                        "once the main thread has exited"
                    };
                    return Err(ProbeError::Privileges(format!(
                        "{why}, placing probes needs CAP_SYS_ADMIN"
                    )));
                }
                Err(error) => {
                    return Err(failed(io::Error::other(format!(
                        "{:#}",
                        anyhow::Error::new(error)
                    ))));
                }
            }
        }
        Ok(())
    }
}

/// Closing a link takes its probes out at once, but then waits for the kernel for tens of
/// milliseconds. Threads do the waiting, so that the ring is still drained and no link waits for another.
#[derive(Default)]
pub(crate) struct Closing(Vec<JoinHandle<()>>);

impl Closing {
    /// The kernel closes single probes one at a time, so those go in the order given.
    pub(crate) fn close(&mut self, links: Vec<Link>) {
        let (single, multi): (Vec<_>, Vec<_>) =
            links.into_iter().partition(|link| link.spec_id.is_some());
        for batch in multi
            .into_iter()
            .map(|link| vec![link])
            .chain([single])
            .filter(|batch| !batch.is_empty())
        {
            // If no thread can be had, the closure is dropped, which closes the links here.
            self.0.extend(
                std::thread::Builder::new().stack_size(64 * 1024).spawn(move || drop(batch)),
            );
        }
    }

    pub(crate) fn is_done(&mut self) -> bool {
        self.0.retain(|thread| !thread.is_finished());
        self.0.is_empty()
    }

    pub(crate) fn absorb(&mut self, other: &mut Self) {
        self.is_done();
        self.0.append(&mut other.0);
    }
}

impl Drop for Closing {
    fn drop(&mut self) {
        // Dropping a link cannot panic, so there is no result to look at.
        self.0.drain(..).for_each(|thread| drop(thread.join()));
    }
}
