//! Tells how much of a stretch of time a process was running, which is what earns it credit.
//!
//! Time asleep counts, since probes do not lengthen it. Time spent waiting for a CPU does not: a
//! program that gets a quarter of a core loses four seconds for each that its probes take.

use std::collections::HashMap;

use crate::{process::Process, procfs};

/// Each thread has its own file to read, so the waiting is sampled after this much CPU time, in
/// seconds, or after so much for each thread.
const SAMPLE_AFTER: f64 = 0.02;
const SAMPLE_AFTER_PER_THREAD: f64 = 0.001;

/// Seconds that threads have spent on a CPU, and ready for one.
#[derive(Clone, Copy, Default)]
struct Times {
    on_cpu: f64,
    waiting: f64,
}

pub(super) struct RunningTime {
    cpu_seconds: Option<f64>,
    /// By thread, as of the last sample.
    threads: HashMap<u32, Times>,
    cpu_since_sample: f64,
    /// The seconds of waiting that came with each second of CPU time.
    waiting_per_cpu: f64,
}

impl RunningTime {
    pub(super) fn new(process: &Process) -> Self {
        Self {
            cpu_seconds: process.cpu_seconds(),
            threads: HashMap::new(),
            cpu_since_sample: f64::INFINITY,
            waiting_per_cpu: 0.0,
        }
    }

    /// How many of the `elapsed` seconds since the last call count.
    pub(super) fn advance(&mut self, process: &Process, elapsed: f64) -> f64 {
        let now = process.cpu_seconds();
        let before = std::mem::replace(&mut self.cpu_seconds, now);
        let cpu = now.zip(before).map_or(0.0, |(now, before)| now - before);
        self.cpu_since_sample += cpu;
        let due = SAMPLE_AFTER.max(SAMPLE_AFTER_PER_THREAD * self.threads.len() as f64);
        if self.cpu_since_sample >= due {
            let times = |tid| {
                let stat = procfs::thread_schedstat(tid)?;
                let [on_cpu, waiting] =
                    [stat.sum_exec_runtime, stat.run_delay].map(|time| time as f64 / 1e9);
                Some((tid, Times { on_cpu, waiting }))
            };
            self.sample(process.threads().into_iter().filter_map(times).collect());
        }
        self.counted(elapsed, cpu)
    }

    fn sample(&mut self, threads: HashMap<u32, Times>) {
        let mut added = Times::default();
        for (tid, now) in &threads {
            // An id that shows less than before belongs to a new thread.
            let before = self.threads.get(tid).filter(|before| before.on_cpu <= now.on_cpu);
            let before = before.copied().unwrap_or_default();
            added.on_cpu += now.on_cpu - before.on_cpu;
            added.waiting += (now.waiting - before.waiting).max(0.0);
        }
        if added.on_cpu > 0.0 {
            self.waiting_per_cpu = added.waiting / added.on_cpu;
        }
        (self.threads, self.cpu_since_sample) = (threads, 0.0);
    }

    fn counted(&self, elapsed: f64, cpu: f64) -> f64 {
        cpu.max(elapsed - cpu * self.waiting_per_cpu)
    }
}

#[test]
fn waiting_for_a_cpu_earns_nothing_and_sleeping_does() {
    let mut running = RunningTime {
        cpu_seconds: None,
        threads: HashMap::new(),
        cpu_since_sample: 0.0,
        waiting_per_cpu: 0.0,
    };
    assert_eq!([running.counted(1.0, 0.25), running.counted(1.0, 2.0)], [1.0, 2.0]);

    running.sample([(1, Times { on_cpu: 8.0, waiting: 0.0 })].into());
    // It now shares its core with three others.
    running.sample([(1, Times { on_cpu: 9.0, waiting: 3.0 })].into());
    assert_eq!(running.counted(1.0, 0.25), 0.25);
    assert_eq!(running.counted(1.0, 0.125), 0.625, "it slept for half the time");

    running.sample([(1, Times { on_cpu: 1.0, waiting: 1.0 })].into());
    assert_eq!(running.counted(1.0, 0.5), 0.5, "a new thread has the id");
}
