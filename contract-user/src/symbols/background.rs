//! Fetches symbols for the daemon on a thread of its own, so that no server can hold up its events.

use std::{
    io,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
        mpsc,
    },
    thread::JoinHandle,
};

use contractmon_core::{contract::Contracts, source::WatchId, trace::Frame};
use contractmon_elf::debug_file::debuginfod;
use contractmon_probe::modules_of;

use super::{Client, Names, Wanted};

/// Beyond this many, a request is refused, and is made again with the watch's next round.
const MAX_WAITING: usize = 64;

/// What a watch needs symbols for.
pub(crate) enum Request {
    /// A process lacks some of the contracts' functions.
    Functions { pid: u32, program: PathBuf, contracts: Arc<Contracts>, directories: Vec<PathBuf> },
    /// Findings have these frames without a line.
    Frames(Vec<Frame>),
}

/// What came of a [`Request`]. One that brought nothing has no answer.
pub(crate) enum Answer {
    /// The processes that run this program have every function now.
    Functions(PathBuf),
    Frames(Names),
}

/// A request or an answer, and whose it is.
pub(crate) struct Addressed<T> {
    pub(crate) watch: WatchId,
    pub(crate) content: T,
}

/// The thread. Dropping it ends any fetch that is under way.
pub(crate) struct Fetcher {
    requests: Option<mpsc::SyncSender<Addressed<Request>>>,
    answers: mpsc::Receiver<Addressed<Answer>>,
    is_cancelled: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Fetcher {
    /// `None` unless debuginfod is enabled.
    pub(crate) fn start() -> io::Result<Option<Self>> {
        if !debuginfod::is_enabled() {
            return Ok(None);
        }
        let (requests, inbox) = mpsc::sync_channel::<Addressed<Request>>(MAX_WAITING);
        let (outbox, answers) = mpsc::channel();
        let is_cancelled = Arc::new(AtomicBool::new(false));
        let flag = is_cancelled.clone();
        let thread = std::thread::Builder::new().name("symbols".into()).spawn(move || {
            // The tool talks to the network, and needs none of the capabilities that the unit grants.
            let _ = rustix::thread::clear_ambient_capability_set();
            let wanted = inbox.iter().take_while(|_| !flag.load(Ordering::Relaxed));
            for Addressed { watch, content } in wanted {
                if let Some(content) = answer(content, &Client::cancelled_by(flag.clone())) {
                    // It fails only once the daemon is stopping.
                    let _ = outbox.send(Addressed { watch, content });
                }
            }
        })?;
        Ok(Some(Self { requests: Some(requests), answers, is_cancelled, thread: Some(thread) }))
    }

    /// Never blocks.
    pub(crate) fn ask(&self, watch: WatchId, content: Request) {
        if let Some(requests) = &self.requests {
            let _ = requests.try_send(Addressed { watch, content });
        }
    }

    /// Those that have come since the last call.
    pub(crate) fn answers(&self) -> Vec<Addressed<Answer>> {
        self.answers.try_iter().collect()
    }
}

impl Drop for Fetcher {
    fn drop(&mut self) {
        self.is_cancelled.store(true, Ordering::Relaxed);
        self.requests = None;
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn answer(request: Request, client: &Client) -> Option<Answer> {
    match request {
        Request::Functions { pid, program, contracts, directories } => {
            let wanted = Wanted { contracts: &contracts, directories: &directories };
            let has_all = wanted.fetch(client, || modules_of(pid, &directories).ok());
            has_all.then_some(Answer::Functions(program))
        }
        Request::Frames(gaps) => {
            let names = Names::look_up(gaps.into_iter(), client);
            (!names.is_empty()).then_some(Answer::Frames(names))
        }
    }
}
