//! The daemon runs on any event source, here one that needs neither eBPF nor privileges.

use std::{io, pin::Pin, process::Command};

use contractmon::{
    probe::signals::Signals,
    service::{config::Config, daemon::Daemon},
    trace::Reader,
};
use contractmon_core::{
    budget::Probing,
    source::{EventSource, Notice, Sink, SourceError, WatchId, WatchSpec, WatchStatus},
};

use crate::support::{Process, Scratch, fixture, http_get, wait_until};

/// Plays one recording as the events of whatever process it is attached to.
struct Playback {
    trace: Vec<u8>,
    last_watch: WatchId,
    pids: Vec<u32>,
}

impl EventSource for Playback {
    fn add_watch(&mut self, _: WatchSpec, _: bool) -> WatchId {
        self.last_watch.advance()
    }

    fn remove_watch(&mut self, _: WatchId, _: &mut dyn Sink) -> Probing {
        Probing::default()
    }

    fn attach(&mut self, watch: WatchId, pid: u32, sink: &mut dyn Sink) -> Result<(), SourceError> {
        self.pids.push(pid);
        let program = "recording".to_owned();
        sink.notice(watch, pid, Notice::Attached { program, probes: 0, predicts: true });
        Reader::default().read(&self.trace[..], &mut |event| sink.event(watch, event)).unwrap();
        Ok(())
    }

    fn launch(&mut self, _: WatchId, _: Command) -> io::Result<u32> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn release(&mut self, pids: &[u32], _: &mut dyn Sink) {
        self.pids.retain(|pid| !pids.contains(pid));
    }

    fn rehearse(&mut self, _: &WatchSpec, _: u32, _: &mut dyn Sink) -> Result<(), SourceError> {
        Ok(())
    }

    fn wait(&self) -> Pin<Box<dyn Future<Output = ()> + '_>> {
        Box::pin(std::future::pending())
    }

    fn step(&mut self, _: &mut dyn Sink) {}

    fn set_paused(&mut self, _: bool, _: &mut dyn Sink) {}

    fn status(&self, _: WatchId) -> WatchStatus {
        WatchStatus { pids: self.pids.clone(), has_work: true, ..WatchStatus::default() }
    }
}

/// What `/api/watches` says once the daemon has played the trace of that name.
fn watches_after(name: &str) -> String {
    let (scratch, selected) = (Scratch::new(), Process::start(&mut Command::new("cat")));
    let contract = fixture(&format!("traces/{name}.contract"));
    let path = scratch.write(
        "daemon.toml",
        format!(
            "listen = '127.0.0.1:0'\n[[watch]]\nname = 'played'\npid = {}\ncontracts = [{contract:?}]\n",
            selected.pid()
        ),
    );
    let trace = std::fs::read(contract.with_extension("jsonl")).unwrap();
    let source = Playback { trace, last_watch: WatchId::default(), pids: Vec::new() };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async {
        let signals = Signals::take(&[]).unwrap().0.listen().unwrap();
        let config = Config::load(&path).unwrap();
        let daemon = Daemon::start_with(path, config, || Ok(Box::new(source))).unwrap();
        let address = daemon.address().unwrap().to_string();
        let asking = tokio::task::spawn_blocking(move || {
            let watches = || http_get(&address, "/api/watches");
            wait_until("the trace is played", || watches().contains(r#""targets":1"#));
            watches()
        });
        tokio::select! {
            outcome = daemon.run(&signals) => panic!("the daemon stopped: {outcome:?}"),
            watches = asking => watches.unwrap(),
        }
    })
}

#[test]
fn the_daemon_serves_verdicts_without_ebpf() {
    for (trace, verdict) in [("interleaved", "violated"), ("locked", "clean")] {
        let watches = watches_after(trace);
        assert!(watches.contains(&format!(r#""verdict":"{verdict}""#)), "{watches}");
    }
}
