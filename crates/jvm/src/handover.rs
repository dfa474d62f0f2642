//! Gives a JVM the agent, the plan and the ring.
//!
//! They go in a folder in the JVM's `/tmp`, which is made as the JVM's user. The agent reads them and
//! removes it. An agent that `-javaagent` has loaded looks for that folder, and any other JVM is
//! asked to load one, through HotSpot's attach socket.

use std::{
    fs::File,
    io::{self, Read, Write},
    os::{
        fd::{AsRawFd, OwnedFd},
        unix::net::UnixStream,
    },
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use contractmon_core::source::SourceError;
use rustix::{
    fs::{AtFlags, FallocateFlags, MemfdFlags, Mode, OFlags, SealFlags},
    process::{Gid, Uid},
};

use crate::{
    jars::AGENT_JAR,
    plan::Plan,
    process::{Door, Process},
    ring::{Ring, State},
};

/// A JVM that is short of CPU can take long over each step.
const PATIENCE: Duration = Duration::from_secs(40);
const BETWEEN_LOOKS: Duration = Duration::from_millis(5);
/// What the agent says if it may not open the monitor's descriptor.
const RING_IS_CLOSED: &str = "it cannot open the ring";
const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);

/// All that one hand-over needs.
pub(crate) struct Handover {
    pub(crate) process: Arc<Process>,
    pub(crate) plan: Arc<Plan>,
    pub(crate) asm: Vec<PathBuf>,
    pub(crate) ring_bytes: u64,
    /// The JVM has the agent, and waits for this before it runs the program.
    pub(crate) is_awaited: bool,
}

/// The folder. It is removed when this is dropped, if the agent has not done that.
struct Folder<'a> {
    tmp: &'a OwnedFd,
    name: String,
    handle: OwnedFd,
}

impl Handover {
    /// Call it on a thread of its own, which it may give to another user for good.
    pub(crate) fn run(&self) -> Result<Ring, SourceError> {
        let process = &*self.process;
        let door = match self.is_awaited {
            true => Door::Agent,
            false => self.wait_for("its start", || process.door())?,
        };
        let read = |path| std::fs::read(path).map_err(|error| process.failure("read ASM", error));
        let asm: Vec<Vec<u8>> = self.asm.iter().map(read).collect::<Result<_, _>>()?;
        let open = |path| process.open_inside(path, OFlags::PATH | OFlags::DIRECTORY);
        let tmp = open("/tmp").map_err(|error| process.failure("open its /tmp", error))?;
        let shm = open("/dev/shm").ok();
        let sealed = self.sealed_memory();
        self.become_its_user()?;
        if let Some((file, path)) = sealed {
            let folder = self.fill_folder(&tmp, &asm)?;
            match self.start_agent(door, &folder, file, &path) {
                Err(SourceError::Refused { reason, .. }) if reason == RING_IS_CLOSED => {}
                outcome => return outcome,
            }
        }
        let folder = self.fill_folder(&tmp, &asm)?;
        // Memory is better than a disk, where writing the pages back would hold the program up.
        let places = shm.iter().map(|own| (own, "/dev/shm")).chain([(&tmp, "/tmp")]);
        let name = format!("{}.ring", folder.name);
        let mut failure = io::Error::other("there is no place for it");
        for (directory, path) in places {
            let _ = rustix::fs::unlinkat(directory, &name, AtFlags::empty());
            let outcome = self
                .ring_file(directory, &name)
                .map(|file| self.start_agent(door, &folder, file, &format!("{path}/{name}")));
            // With no name left, nobody can cut the file short, which would crash the JVM.
            let _ = rustix::fs::unlinkat(directory, &name, AtFlags::empty());
            match outcome {
                Ok(outcome) => return outcome,
                Err(error) => failure = error,
            }
        }
        Err(process.failure("make the ring in its /dev/shm or /tmp", failure))
    }

    fn wait_for<T>(
        &self,
        what: &str,
        mut look: impl FnMut() -> Result<Option<T>, SourceError>,
    ) -> Result<T, SourceError> {
        let start = Instant::now();
        loop {
            if let Some(found) = look()? {
                return Ok(found);
            }
            if self.process.has_ended() || start.elapsed() > PATIENCE {
                return Err(self
                    .process
                    .refusal(format!("waiting for {what} took over {} s", PATIENCE.as_secs())));
            }
            std::thread::sleep(BETWEEN_LOOKS + start.elapsed() / 20);
        }
    }

    /// Memory whose size nobody can change, and the path to it, if the JVM can have one.
    fn sealed_memory(&self) -> Option<(File, String)> {
        let flags = MemfdFlags::CLOEXEC | MemfdFlags::ALLOW_SEALING;
        let file = File::from(rustix::fs::memfd_create("contractmon", flags).ok()?);
        file.set_len(Ring::file_length(self.ring_bytes)).ok()?;
        rustix::fs::fcntl_add_seals(&file, SealFlags::SHRINK | SealFlags::GROW | SealFlags::SEAL)
            .ok()?;
        let path = format!("/proc/{}/fd/{}", std::process::id(), file.as_raw_fd());
        let (own, its) = (
            rustix::fs::fstat(&file).ok()?,
            rustix::fs::stat(format!("/proc/{}/root{path}", self.process.pid)).ok()?,
        );
        let is_same_user = self.process.status().ok()?.euid == rustix::process::geteuid().as_raw();
        (is_same_user && (own.st_dev, own.st_ino) == (its.st_dev, its.st_ino))
            .then_some((file, path))
    }

    /// Its pages are reserved now, since a write to one that the disk has no room for is a crash.
    fn ring_file(&self, directory: &OwnedFd, name: &str) -> io::Result<File> {
        let file = create(directory, name)?;
        rustix::fs::fallocate(
            &file,
            FallocateFlags::empty(),
            0,
            Ring::file_length(self.ring_bytes),
        )?;
        Ok(file)
    }

    /// The JVM answers only its own user. And what is made as that user can do no harm if the user
    /// has put a link in its place.
    fn become_its_user(&self) -> Result<(), SourceError> {
        let status = self.process.status()?;
        let (user, group) = (Uid::from_raw(status.euid), Gid::from_raw(status.egid));
        if (user, group) == (rustix::process::geteuid(), rustix::process::getegid()) {
            return Ok(());
        }
        // The real and saved ids stay, so that the user cannot send this process signals.
        let (own_user, own_group) = (rustix::process::getuid(), rustix::process::getgid());
        rustix::thread::set_thread_res_gid(own_group, group, own_group)
            .and_then(|()| rustix::thread::set_thread_res_uid(own_user, user, own_user))
            .map_err(|error| self.process.failure("become its user", error))
    }

    fn fill_folder<'a>(
        &self,
        tmp: &'a OwnedFd,
        asm: &[Vec<u8>],
    ) -> Result<Folder<'a>, SourceError> {
        let name = format!(".contractmon-{}", self.process.own_pid()?);
        let action = format!("write to its /tmp/{name}");
        let fill = || {
            let folder = Folder::make(tmp, name.clone())?;
            folder.write("agent.jar", AGENT_JAR)?;
            for (index, jar) in asm.iter().enumerate() {
                folder.write(&format!("asm-{index}.jar"), jar)?;
            }
            io::Result::Ok(folder)
        };
        fill().map_err(|error| self.process.failure(&action, error))
    }

    fn start_agent(
        &self,
        door: Door,
        folder: &Folder,
        file: File,
        path: &str,
    ) -> Result<Ring, SourceError> {
        let failure = |error| self.process.failure("hand it the plan", error);
        let mut ring = Ring::new(file, Ring::file_length(self.ring_bytes)).map_err(failure)?;
        ring.request(self.plan.all_groups()).map_err(failure)?;
        // An agent that is looking must not find half a plan.
        folder.write("draft", self.plan.text(path).as_bytes()).map_err(failure)?;
        rustix::fs::renameat(&folder.handle, "draft", &folder.handle, "plan")
            .map_err(|error| failure(error.into()))?;
        if door != Door::Agent {
            self.load_agent(door, folder)?;
        }
        self.wait_for("the agent", || match (ring.state().map_err(failure)?, folder.error()) {
            (State::Waiting, Some(error)) => Err(self.process.refusal(error)),
            (State::Waiting, None) if door == Door::Agent => Ok(None),
            (State::Waiting, None) => Err(self.process.refusal(
                "the agent was loaded but could do nothing, as under a security manager or with no /proc",
            )),
            _ => Ok(Some(())),
        })?;
        Ok(ring)
    }

    /// Returns once the agent's entry point has.
    fn load_agent(&self, door: Door, folder: &Folder) -> Result<(), SourceError> {
        let (process, pid) = (&*self.process, self.process.own_pid()?);
        let socket = format!("/proc/self/fd/{}/.java_pid{pid}", folder.tmp.as_raw_fd());
        let mut stream = match UnixStream::connect(&socket) {
            Ok(stream) => stream,
            Err(error) if door == Door::Socket => {
                return Err(process.failure("connect to it", error));
            }
            Err(_) => {
                let trigger = format!(".attach_pid{pid}");
                let _ = rustix::fs::unlinkat(folder.tmp, &trigger, AtFlags::empty());
                create(folder.tmp, &trigger)
                    .map_err(|error| process.failure("write to its /tmp", error))?;
                process.send_quit().map_err(|error| process.failure("signal it", error))?;
                // If it is late, the file stays: without that it would print its threads.
                let stream =
                    self.wait_for("it to listen", || Ok(UnixStream::connect(&socket).ok()))?;
                let _ = rustix::fs::unlinkat(folder.tmp, &trigger, AtFlags::empty());
                stream
            }
        };
        let peer = rustix::net::sockopt::socket_peercred(&stream);
        if !peer.is_ok_and(|peer| peer.pid.as_raw_nonzero().get().cast_unsigned() == process.pid) {
            return Err(process.refusal("another process listens on its attach socket"));
        }
        let mut reply = Vec::new();
        let request = format!("1\0load\0instrument\0false\0/tmp/{}/agent.jar\0", folder.name);
        (stream.set_read_timeout(Some(PATIENCE)))
            .and_then(|()| stream.write_all(request.as_bytes()))
            .and_then(|()| stream.take(4096).read_to_end(&mut reply))
            .map_err(|error| process.failure("ask it to load the agent", error))?;
        // The status is 0 even where loading is forbidden, and only the text says so.
        let reply = String::from_utf8_lossy(&reply);
        match reply.split_whitespace().collect::<Vec<_>>()[..] {
            ["0"] | ["0", "0"] | ["0", "return", "code:", "0"] => Ok(()),
            ref words => Err(process.refusal(format!(
                "it would not load the agent ({}); start it with `contractmon run`, or with \
                 `-javaagent:` and the jar that `contractmon agent` writes",
                words.get(1..).unwrap_or_default().join(" ")
            ))),
        }
    }
}

fn create(directory: &OwnedFd, name: &str) -> io::Result<File> {
    let flags = OFlags::RDWR | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
    Ok(rustix::fs::openat(directory, name, flags, PRIVATE)?.into())
}

impl<'a> Folder<'a> {
    /// One that a monitor left when it was killed is emptied and used again.
    fn make(tmp: &'a OwnedFd, name: String) -> io::Result<Self> {
        match rustix::fs::mkdirat(tmp, &name, Mode::RWXU) {
            Ok(()) | Err(rustix::io::Errno::EXIST) => {}
            Err(error) => return Err(error.into()),
        }
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let handle = rustix::fs::openat(tmp, &name, flags, Mode::empty())?;
        if rustix::fs::fstat(&handle)?.st_uid != rustix::process::geteuid().as_raw() {
            return Err(io::Error::other("it belongs to another user"));
        }
        rustix::fs::flock(&handle, rustix::fs::FlockOperation::NonBlockingLockExclusive)
            .map_err(|_| io::Error::other("another contractmon is attaching"))?;
        let folder = Self { tmp, name, handle };
        folder.empty();
        Ok(folder)
    }

    fn empty(&self) {
        for entry in rustix::fs::Dir::read_from(&self.handle).into_iter().flatten().flatten() {
            let _ = rustix::fs::unlinkat(&self.handle, entry.file_name(), AtFlags::empty());
        }
    }

    fn write(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        create(&self.handle, name)?.write_all(bytes)
    }

    /// Why the agent could not start, once it has said so in full.
    fn error(&self) -> Option<String> {
        let flags = OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::CLOEXEC;
        let file =
            File::from(rustix::fs::openat(&self.handle, "error", flags, Mode::empty()).ok()?);
        Some(io::read_to_string(file.take(4096)).ok()?.strip_suffix('\n')?.to_owned())
    }
}

impl Drop for Folder<'_> {
    fn drop(&mut self) {
        self.empty();
        let _ = rustix::fs::unlinkat(self.tmp, &self.name, AtFlags::REMOVEDIR);
    }
}
