//! Keeps a noisy watch from flooding the log.

use std::{
    fmt,
    time::{Duration, Instant},
};

const BURST: u32 = 10;
const REFILL: Duration = Duration::from_secs(1);

/// Allows ten lines at once, and then one a second.
pub(super) struct RateLimit {
    /// When every line so far will have been paid for.
    settled: Instant,
    dropped: u64,
}

impl Default for RateLimit {
    fn default() -> Self {
        Self { settled: Instant::now(), dropped: 0 }
    }
}

impl RateLimit {
    pub(super) fn allows(&mut self) -> bool {
        let now = Instant::now();
        let settled = self.settled.max(now) + REFILL;
        let is_allowed = settled <= now + BURST * REFILL;
        if is_allowed {
            self.settled = settled;
        }
        is_allowed
    }

    /// Drops the line if it is over the limit; the next one says so.
    pub(super) fn log(&mut self, level: log::Level, line: fmt::Arguments) {
        match (self.allows(), self.dropped) {
            (false, _) => self.dropped += 1,
            (true, 0) => log::log!(level, "{line}"),
            (true, dropped) => {
                log::log!(level, "{line} ({dropped} earlier lines were left out)");
                self.dropped = 0;
            }
        }
    }
}
