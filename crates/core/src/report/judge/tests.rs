//! The reasons for inconclusive verdicts, each beside a trace that differs in just that and is clean.

use std::sync::Arc;

use crate::{
    analysis::Analysis,
    contract::Contracts,
    detect::Options,
    report::{ContractSummary, Verdict},
    trace::{Event, Gap, Op, Snapshot, Tid, Unchecked},
    value::Value,
};

const SERIAL: &str = "serial turns: writes put(M);";
const GUARDED: &str = "guarded held: put(M) by M;";
const INVARIANT: &str = "invariant positive: put(M) by M holds i32(M + 8) >= 0;";
const OBJECT: u64 = 64;

fn enter(tid: Tid, object: u64) -> Event {
    let arguments = [Value::Int(object)].into_iter().collect();
    Event::Thread(tid, Op::Enter { callee: 0, arguments, site: None })
}

fn exit(tid: Tid) -> Event {
    Event::Thread(tid, Op::Exit { callee: 0, result: Value::Int(0) })
}

fn acquire(lock: u64) -> Event {
    Event::Thread(1, Op::Acquire { lock: Value::Int(lock), shared: false, site: None })
}

fn release(lock: u64) -> Event {
    Event::Thread(1, Op::Release { lock: Value::Int(lock), shared: false })
}

/// A call under its object's lock, which keeps the invariant.
fn locked_call(object: u64) -> Vec<Event> {
    let snapshot = Snapshot {
        clause: "positive".to_owned(),
        object: Value::Int(object),
        lock: Value::Int(object),
        fields: [("i32+8".to_owned(), 1)].into(),
        site: None,
    };
    let snapshot = Event::Thread(1, Op::Snapshot(Box::new(snapshot)));
    vec![acquire(object), enter(1, object), exit(1), snapshot, release(object)]
}

/// The start of a window.
fn window(locks: bool) -> Event {
    Event::Gap(Gap { lost: 0, locks, stacks: true })
}

fn judge(clause: &str, options: Options, events: &[Event]) -> ContractSummary {
    let mut analysis = Analysis::new(Arc::new(Contracts::from_text(clause).unwrap()), options);
    analysis.apply(Event::Callee(0, "put".to_owned()));
    events.iter().for_each(|event| analysis.apply(event.clone()));
    analysis.finish();
    analysis.summary().contracts.remove(0)
}

#[track_caller]
fn assert_clean(summary: ContractSummary) {
    assert_eq!((summary.verdict, &summary.reason), (Verdict::Clean, &None), "{summary:?}");
}

#[track_caller]
fn assert_inconclusive(summary: ContractSummary, words: &str) {
    assert_eq!(summary.verdict, Verdict::Inconclusive, "{summary:?}");
    assert!(summary.reason.as_ref().unwrap().contains(words), "{summary:?}");
}

#[test]
fn a_clause_about_locks_is_inconclusive_if_lock_probes_were_never_on() {
    let (call, options) = (locked_call(OBJECT), Options::default());
    let unprobed = [vec![window(false)], call.clone()].concat();
    for clause in [GUARDED, INVARIANT] {
        assert_clean(judge(clause, options, &call));
        let observing = Options { predict: false, ..options };
        assert_inconclusive(judge(clause, observing, &call), Unchecked::LOCKS_OFF);
        assert_inconclusive(judge(clause, options, &unprobed), Unchecked::LOCKS_OFF);
        assert_clean(judge(clause, options, &[&call[..], &unprobed].concat()));
    }
}

#[test]
fn a_lock_that_may_be_held_unseen_is_a_doubt_until_it_is_released() {
    let mut events = [vec![window(true)], locked_call(1), vec![enter(1, OBJECT), exit(1)]].concat();
    let words = "1 call in doubt: the thread may have held the lock since before it was watched";
    assert_inconclusive(judge(GUARDED, Options::default(), &events), words);
    events.push(release(OBJECT));
    assert_clean(judge(GUARDED, Options::default(), &events));
}

#[test]
fn a_described_lock_that_cannot_be_read_hides_predictions() {
    let clauses = format!("{SERIAL} lock spin: take(L) .. give(L);");
    let events = |lock: Value| {
        let arguments = [lock].into_iter().collect();
        [
            Event::Callee(1, "take".to_owned()),
            Event::Thread(1, Op::Enter { callee: 1, arguments, site: None }),
            Event::Thread(1, Op::Exit { callee: 1, result: Value::Int(0) }),
            enter(1, OBJECT),
            exit(1),
        ]
    };
    assert_clean(judge(&clauses, Options::default(), &events(Value::Int(8))));
    let words =
        "1 call in doubt: a `sync` or `lock` call did not return or had an unreadable value";
    assert_inconclusive(judge(&clauses, Options::default(), &events(Value::Unreadable)), words);
}

#[test]
fn evictions_make_every_kind_of_clause_inconclusive() {
    let events: Vec<_> = (1..200).flat_map(|index| locked_call(index * OBJECT)).collect();
    let cramped = Options { state_bytes: 4096, ..Options::default() };
    for clause in ["contract whole: put(M) <- put(M);", SERIAL, GUARDED, INVARIANT] {
        assert_clean(judge(clause, Options::default(), &events));
        assert_inconclusive(
            judge(clause, cramped, &events),
            "evictions from the detector's tables",
        );
    }
}

#[test]
fn a_serial_call_that_is_cut_off_matters_if_it_overlapped_another_on_its_object() {
    for ending in [vec![], vec![window(true)]] {
        let cut = |object| {
            let events = vec![window(true), enter(1, object), enter(2, OBJECT), exit(2)];
            judge(SERIAL, Options::default(), &[events, ending.clone()].concat())
        };
        assert_inconclusive(cut(OBJECT), "overlapped another on the same object 1 time, and was");
        assert_eq!(cut(OBJECT).overlap.unwrap().spoiler.tid, 1);
        assert_clean(cut(2 * OBJECT));
    }
}

#[test]
fn a_serial_call_that_is_cut_off_matters_if_none_was_seen_whole() {
    let only_cut = judge(SERIAL, Options::default(), &[window(true), enter(1, OBJECT)]);
    assert_inconclusive(only_cut, "a call was under way when watching started or stopped");
    let never_returned = [enter(1, OBJECT), exit(1), enter(1, OBJECT)];
    assert_inconclusive(judge(SERIAL, Options::default(), &never_returned), "no return was seen");
}
