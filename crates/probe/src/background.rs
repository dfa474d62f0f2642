//! Threads for reading files and planning. That can take seconds, and the ring has to be drained
//! meanwhile.

use std::{
    io,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, Mutex, OnceLock, mpsc},
    thread,
};

use tokio::sync::Notify;

/// Enough that one or two large programs do not hold up the small ones.
const THREADS: usize = 3;

/// Has its result once the work is done. Work that nobody holds any longer is not begun.
pub(crate) type Job<T> = Arc<OnceLock<T>>;

type Work = Box<dyn FnOnce() + Send>;

/// The threads end once every clone of this is gone.
#[derive(Clone)]
pub(crate) struct Background {
    queue: mpsc::Sender<Work>,
    progress: Arc<Notify>,
}

impl Background {
    pub(crate) fn new() -> io::Result<Self> {
        let (queue, waiting) = mpsc::channel::<Work>();
        let waiting = Arc::new(Mutex::new(waiting));
        for _ in 0..THREADS {
            let waiting = waiting.clone();
            let next = move || waiting.lock().ok()?.recv().ok();
            thread::Builder::new().name("reader".to_owned()).spawn(move || {
                for work in std::iter::from_fn(next) {
                    // Otherwise its process would wait for ever, perhaps held by the tracer.
                    if catch_unwind(AssertUnwindSafe(work)).is_err() {
                        std::process::abort();
                    }
                }
            })?;
        }
        Ok(Self { queue, progress: Arc::default() })
    }

    /// When `work` is done, the calling thread is unparked and [`progress`](Self::progress) finishes.
    pub(crate) fn start<T: Send + Sync + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Job<T> {
        let job = Job::default();
        let (wanted, progress, caller) =
            (Arc::downgrade(&job), self.progress.clone(), thread::current());
        let finish = move || {
            if let Some(job) = wanted.upgrade() {
                job.get_or_init(work);
                progress.notify_one();
                caller.unpark();
            }
        };
        // The threads keep the other end for as long as this one exists.
        let _ = self.queue.send(Box::new(finish));
        job
    }

    /// Finishes when some job has been done since it last did.
    pub(crate) async fn progress(&self) {
        self.progress.notified().await;
    }
}

#[test]
fn a_long_job_holds_up_neither_its_caller_nor_another_job() {
    let background = Background::new().expect("threads can be had");
    let (release, released) = mpsc::channel();
    let long = background.start(move || released.recv());
    assert_eq!(*background.start(|| 7).wait(), 7);
    assert!(long.get().is_none());
    release.send(8).expect("the long job is waiting");
    assert_eq!(*long.wait(), Ok(8));
}
