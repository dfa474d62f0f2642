//! Tells a signal that was sent to the monitor alone from one that was sent to its whole process
//! group, which the program has had already. Nothing in the signal says which it was.
//!
//! So an idle process waits in the group, with the same signals blocked, and shows them as pending.
//! It is `cat`, so that whoever signals contractmon by name does not reach it too.

use std::{
    process::{Child, Command, Stdio},
    time::Duration,
};

use contractmon_probe::pending_signals;

/// A sender may go through the group one process at a time, as systemd does.
const SENDING_TIME: Duration = Duration::from_millis(20);

pub(super) struct Witness {
    /// It ends with its input, however the monitor ends. Without it, every signal is passed on.
    process: Option<Child>,
    /// One bit for each signal that it has had, and that has not been asked about.
    seen: u64,
}

fn idle_process() -> Option<Child> {
    let mut cat = Command::new("/bin/cat");
    cat.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().ok()
}

impl Witness {
    /// The signals must be blocked already.
    pub(super) fn start() -> Self {
        Self { process: idle_process(), seen: 0 }
    }

    /// Ask once for each signal that the monitor takes.
    pub(super) fn has_also_had(&mut self, signal: i32) -> bool {
        let bit = 1 << (signal - 1);
        self.collect();
        if self.seen & bit == 0 {
            std::thread::sleep(SENDING_TIME);
            self.collect();
        }
        let has_had = self.seen & bit != 0;
        self.seen &= !bit;
        has_had
    }

    fn collect(&mut self) {
        if let Some(pending @ 1..) = self.process.as_ref().map(Child::id).and_then(pending_signals)
        {
            self.seen |= pending;
            self.process = idle_process();
        }
    }
}
