//! A replay must not show a violation that the daemon withheld, wherever its trace begins.

use contractmon_core::{
    report::Verdict,
    trace::{Event, Op, Unchecked},
    value::Value,
};

use super::*;

const PID: u32 = 7;
/// Those of the two calls that overlap.
const RACE_EVENTS: usize = 4;

fn unchecked(withholds: bool) -> Event {
    let (clause, reason) = (Some("turns".to_owned()), "its locks are unseen".to_owned());
    Event::Unchecked(Box::new(Unchecked { clause, reason, withholds }))
}

/// The verdict from a trace of the last `length` events, of a history that keeps `capacity`.
fn replay(before: &[Event], capacity: usize, length: usize) -> Verdict {
    let arguments = || [Value::Int(1)].into_iter().collect();
    let enter =
        |tid| Event::Thread(tid, Op::Enter { callee: 0, arguments: arguments(), site: None });
    let exit = |tid| Event::Thread(tid, Op::Exit { callee: 0, result: Value::Int(0) });
    let opening = [Event::Callee(0, "put".to_owned()), Event::Process(PID)];
    let race: [_; RACE_EVENTS] = [enter(1), enter(2), exit(2), exit(1)];
    let mut history = History::default();
    history.resize(capacity);
    opening.iter().chain(before).chain(&race).for_each(|event| history.push(event));
    let trace = history.excerpt(PID).trace_of_last(length).unwrap();
    let contracts = Contracts::from_text("serial turns: writes put(M);").unwrap();
    let mut analysis = Analysis::new(Arc::new(contracts), Options::default());
    Reader::default().read(&trace[..], &mut |event| analysis.apply(event)).unwrap();
    analysis.finish();
    analysis.summary().contracts[0].verdict
}

/// With `before` in the trace, in the history but not the trace, and gone from the history.
fn verdicts(before: &[Event]) -> [Verdict; 3] {
    [replay(before, 99, 99), replay(before, 99, RACE_EVENTS), replay(before, RACE_EVENTS, 99)]
}

#[test]
fn a_withheld_clause_stays_withheld_however_long_ago_that_was_said() {
    assert_eq!(verdicts(&[unchecked(true)]), [Verdict::Inconclusive; 3]);
}

#[test]
fn a_clause_that_is_only_unchecked_keeps_its_violations() {
    assert_eq!(verdicts(&[unchecked(false)]), [Verdict::Violated; 3]);
}

#[test]
fn withholding_ends_with_its_process_and_concerns_no_other() {
    assert_eq!(verdicts(&[unchecked(true), Event::ProcessEnd]), [Verdict::Violated; 3]);
    let elsewhere = [Event::Process(PID + 1), unchecked(true), Event::Process(PID)];
    assert_eq!(verdicts(&elsewhere), [Verdict::Violated; 3]);
}
