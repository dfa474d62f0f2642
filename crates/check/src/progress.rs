//! Says how far a long run has come.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

const INTERVAL: Duration = Duration::from_secs(2);

/// Silent for the first interval, so that short runs print nothing.
pub(crate) struct Progress {
    last: Cell<Instant>,
}

impl Progress {
    pub(crate) fn start() -> Self {
        Self { last: Cell::new(Instant::now()) }
    }

    pub(crate) fn step(&self, phase: &str, done: usize, total: usize) {
        if let Some(line) = self.line_at(Instant::now(), phase, done, total) {
            log::info!("{line}");
        }
    }

    fn line_at(&self, now: Instant, phase: &str, done: usize, total: usize) -> Option<String> {
        (now - self.last.get() >= INTERVAL).then(|| {
            self.last.set(now);
            format!("{phase}: {done} of {total}")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn speaks_once_an_interval() {
        let progress = Progress::start();
        let start = progress.last.get();
        let at = |halves| progress.line_at(start + INTERVAL / 2 * halves, "reading", 3, 9);
        assert_eq!([at(1), at(2), at(3)], [None, Some("reading: 3 of 9".to_owned()), None]);
        assert!(at(4).is_some());
    }
}
