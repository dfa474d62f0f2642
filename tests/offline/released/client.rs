//! What programs do with the library. Literals and `match` arms are complete on purpose, so that a
//! new field or variant fails here as it would for them.

use std::{collections::BTreeMap, sync::Arc};

use contractmon::{
    analysis::Analysis,
    binary::{Binary, DebugSearch},
    check::{self, Scope},
    contract::Contracts,
    detect::{Evidence, Options},
    lint, load,
    probe::{Budget, Monitor, Notice, ProbeError, Settings, Sink, WatchId, WatchSpec},
    report::{self, Probing, static_analysis},
    trace::{Event, Gap, Guard, Location, Op, Reader, Snapshot, Writer},
    value::Value,
};

use crate::support::{Program, fixture};

fn stored_contracts(name: &str) -> Arc<Contracts> {
    Arc::new(load::contracts(&[name.to_owned()], &fixture("stored")).unwrap())
}

/// Each kind of event. They break the clauses `lookup`, `peek` and `bounds`.
pub(crate) fn every_event() -> Vec<Event> {
    let [map, cache, lock] = [4096, 8192, 8208].map(Value::Int);
    let key = Value::text("pears");
    let enter = |callee, arguments: &[&Value]| Op::Enter {
        callee,
        arguments: arguments.iter().copied().cloned().collect(),
        site: Some(0),
    };
    let exit = |callee, result| Op::Exit { callee, result: Value::Int(result) };
    let callee = |id, name: &str| Event::Callee(id, name.to_owned());
    let location = Location {
        file: Some("src/shop.c".to_owned()),
        line: Some(12),
        function: Some("sell".to_owned()),
        address: Some("shop+0x11a9".to_owned()),
    };
    let guard = Guard { clause: "peek".to_owned(), lock: lock.clone() };
    let snapshot = Snapshot {
        clause: "bounds".to_owned(),
        object: cache.clone(),
        lock: lock.clone(),
        fields: BTreeMap::from([("count".to_owned(), 9), ("capacity".to_owned(), 8)]),
        site: Some(0),
    };
    vec![
        Event::Process(4242),
        Event::Site(0, Box::new(location)),
        Event::Thread(1, Op::Name("seller".to_owned())),
        Event::Thread(1, Op::Fork { child: 2 }),
        callee(0, "map_has"),
        Event::Thread(1, enter(0, &[&map, &key])),
        Event::Thread(1, exit(0, 1)),
        callee(1, "cursor_erase"),
        Event::Thread(2, enter(1, &[&map, &Value::Unreadable])),
        Event::Thread(2, exit(1, u64::MAX)),
        callee(2, "map_get"),
        Event::Thread(1, enter(2, &[&map, &key])),
        Event::Thread(1, exit(2, 7)),
        Event::Thread(1, Op::Guard(Box::new(guard))),
        callee(3, "cache_peek"),
        Event::Thread(1, enter(3, &[&cache])),
        Event::Thread(1, exit(3, 0)),
        callee(4, "cache_put"),
        Event::Thread(2, enter(4, &[&cache])),
        Event::Thread(2, Op::Acquire { lock: lock.clone(), shared: false, site: Some(0) }),
        Event::Thread(2, Op::Snapshot(Box::new(snapshot))),
        Event::Thread(2, Op::Release { lock: lock.clone(), shared: false }),
        Event::Thread(2, exit(4, 0)),
        Event::Thread(2, Op::Signal { key: map.clone() }),
        Event::Thread(1, Op::Wait { key: map.clone() }),
        Event::Thread(1, Op::Acquire { lock: lock.clone(), shared: true, site: None }),
        Event::Thread(1, Op::Release { lock, shared: true }),
        callee(5, "task"),
        Event::Thread(2, enter(5, &[&map])),
        Event::Thread(2, Op::Unwind { callee: 5 }),
        Event::Thread(2, Op::End),
        Event::Thread(1, Op::Join { child: 2 }),
        Event::Gap(Gap { lost: 3, locks: false, stacks: true }),
        Event::Thread(1, Op::CatchUp { locks: true }),
        Event::ProcessEnd,
    ]
}

fn written(write: impl FnOnce(&mut Vec<u8>) -> std::io::Result<()>) -> String {
    let mut bytes = Vec::new();
    write(&mut bytes).unwrap();
    String::from_utf8(bytes).unwrap()
}

#[test]
fn it_writes_a_trace_and_reads_it_back() {
    let mut writer = Writer::new(Vec::new()).unwrap();
    every_event().iter().for_each(|event| writer.write(event).unwrap());

    let (mut reader, mut events) = (Reader::default(), Vec::new());
    reader.read(&writer.output()[..], &mut |event| events.push(event)).unwrap();
    assert_eq!((events, reader.warnings), (every_event(), Vec::new()));

    let error = Reader::default().read(&b"no trace\n"[..], &mut drop).unwrap_err();
    assert_eq!(error.line, 1, "{}", error.reason);
}

#[test]
fn it_analyses_events_and_writes_the_report() {
    let options = Options { predict: true, state_bytes: 1 << 20, max_threads: 16 };
    let mut analysis = Analysis::new(stored_contracts("every-clause"), options);
    every_event().into_iter().for_each(|event| analysis.apply(event));
    analysis.finish();

    let (findings, summary) = (analysis.findings.all(), analysis.summary());
    let names: Vec<&str> = findings.iter().map(|finding| finding.contract.as_str()).collect();
    assert_eq!(names, ["lookup", "peek", "bounds"]);
    assert_eq!((findings[0].evidence, findings[0].pid), (Evidence::Observed, 4242));
    assert_eq!(findings[0].target.calls[0].spelled(), "map_has(4096, \"pears\") = 1");
    assert_eq!((summary.findings, summary.gaps, summary.lost), (3, 1, 3));

    let text = written(|output| report::text::write(output, findings, &summary));
    assert!(text.contains("violation of lookup (observed, once)"), "{text}");
    let json = written(|output| report::json::write(output, findings, &summary));
    let type_of = |line| serde_json::from_str::<serde_json::Value>(line).unwrap()["type"].clone();
    let types: Vec<_> = json.lines().map(type_of).collect();
    assert_eq!(types, ["violation", "violation", "violation", "summary"]);
}

#[test]
fn it_compiles_and_lints_contracts() {
    let contracts = Contracts::from_text("contract c: f(X, Typo) g(X) <- h(X);").unwrap();
    let lints: Vec<_> = lint::Report::of(&contracts).warnings.iter().map(|it| it.lint).collect();
    assert_eq!(lints, ["used-once"]);
    assert!(Contracts::from_text("contract c: f(;").is_err());
    assert!(Contracts::from_text(load::pack("sqlite3").unwrap()).is_ok());
}

#[test]
fn it_checks_a_binary() {
    let contracts = stored_contracts("shop");
    let check = |program: Program| {
        let search = DebugSearch { directories: Vec::new(), root: None };
        let binary = Binary::open(&program.build(), &search).unwrap();
        let options = check::Options { scope: Some(Scope::Program), entries: Vec::new() };
        check::check(&binary, &contracts, &options).unwrap()
    };
    let shop = Program::new("stored/shop.c");
    let (findings, summary) = check(shop.clone());
    let names: Vec<&str> = findings.iter().map(|finding| finding.contract.as_str()).collect();
    assert_eq!(names, ["sale", "audit"]);
    for write in
        [static_analysis::text::write, static_analysis::write_json, static_analysis::sarif::write]
    {
        assert!(written(|output| write(output, &findings, &summary)).contains("stock_set"));
    }

    let (findings, summary) = check(shop.flags("-DFIXED"));
    assert_eq!((findings.len(), summary.contracts[0].targets), (0, 1));
}

struct Watcher {
    analysis: Analysis,
    log: Vec<String>,
}

impl Sink for Watcher {
    fn event(&mut self, _watch: WatchId, event: Event) {
        self.analysis.apply(event);
    }

    fn notice(&mut self, _watch: WatchId, pid: u32, notice: Notice) {
        self.log.push(format!("{pid}: {}", describe(notice)));
    }
}

fn describe(notice: Notice) -> String {
    match notice {
        Notice::Attached { program, probes, predicts } => format!("{program} {probes} {predicts}"),
        Notice::Waiting(unresolved) => unresolved.to_string(),
        Notice::Resolved => "resolved".to_owned(),
        Notice::Note(note) => format!("{note:?}"),
        Notice::Regime(regime) => regime.to_owned(),
        Notice::Failed(ProbeError::Refused { pid: _, reason }) => reason,
        Notice::Failed(error) => error.to_string(),
        Notice::Exited => "exited".to_owned(),
    }
}

/// Only compiled, since it needs root. The live suite runs the same calls through `attach`.
#[expect(dead_code, reason = "compiling it is the test")]
async fn watch_until_exit(pid: u32, contracts: Arc<Contracts>) -> Result<Probing, ProbeError> {
    let analysis = Analysis::new(contracts.clone(), Options::default());
    let mut watcher = Watcher { analysis, log: Vec::new() };
    let settings = Settings { ring_bytes: 1 << 20, use_multi_links: true, noise_seed: None };
    let mut monitor = Monitor::new(settings)?;
    let watch = monitor.add_watch(WatchSpec {
        contracts,
        evidence: Some(Evidence::Predicted),
        budget: Budget::DEFAULT,
        debug_directories: Vec::new(),
        follows_children: false,
    });
    monitor.attach(watch, pid, &mut watcher)?;
    while !monitor.pids(watch).is_empty() {
        monitor.wait().await;
        monitor.step(&mut watcher);
    }
    Ok(monitor.remove_watch(watch, &mut watcher))
}

#[test]
fn it_reads_budgets_and_notices() {
    assert_eq!("5%".parse::<Budget>().unwrap().share(), Some(0.05));
    assert_eq!(Budget::OFF.share(), None);
    assert_eq!(describe(Notice::Failed(ProbeError::NoProcess(7))), "there is no process 7");
}
