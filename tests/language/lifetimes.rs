//! Returned and dropped values: a use after free is found, and a reused number is not taken for one.

use crate::{
    scene::{assert_twins, program},
    script::assert_results,
    support::{Outcome, Scratch, contractmon},
};

const MINE: &str =
    "drop close(Fd); contract c: (Fd = open() | Fd = accept()) write(Fd) <- close(Fd);";
const OBSERVED: &[&str] = &["--evidence", "observed"];
const NO_TARGET: &str = "not";

#[test]
fn a_write_after_another_threads_close_is_found_in_a_run() {
    let (scratch, binary) = (Scratch::new(), program("descriptors").build());
    let text = "fn open() -> i32; fn write(i32); fn close(i32); drop close(Fd);
        contract c: Fd = open() write(Fd) <- close(Fd);";
    let contract = scratch.write("c.contract", text);
    assert_twins(&contract, &binary, "reuse", &["c observed"]);
    for (mode, status, verdict) in [("bug", 66, "observed"), ("twin", 0, "clean")] {
        let mut run = contractmon();
        run.args(["run", "--format=json"]).args(OBSERVED).arg("-c").arg(&contract);
        let outcome = Outcome::of(run.arg("--").arg(&binary).args(["reuse", mode]));
        assert_eq!((outcome.status, &*crate::script::result(&outcome)), (status, verdict));
    }
}

#[test]
fn a_target_outlives_only_another_threads_drop() {
    let expected = [
        ("1open=3 2close:3 1write:3", "observed"),
        ("1open=3 2close:3 2close:3 1write:3", "observed"),
        // The write goes to the other thread's new file.
        ("1open=3 2close:3 2open=3 1write:3", "observed"),
        ("1open=3 2close:3( 1write:3 2close)", "predicted"),
        ("1open=3 1close:3 2open=3 2close:3 1write:3", NO_TARGET),
    ];
    assert_results(MINE, &[], &expected);
    let long_wait = format!("1open=3 {} 1write:3", "2close:3 2open=3 ".repeat(100));
    assert_results(MINE, &[], &[(&long_wait, "observed")]);
    let twice = "drop close(Fd); contract c: Fd = open() -1 = close(Fd) <- 0 = close(Fd);";
    assert_results(twice, OBSERVED, &[("1open=3 2close:3 1close:3=-1", "observed")]);
    let inner = "drop free(P); contract c: P = get(M) use(P) <- remove(M);";
    assert_results(inner, &[], &[("1get:1=9 2remove:1( 2free:9 2remove) 1use:9", "observed")]);
    let parted = "drop close(Fd); contract c: seek(Fd) read(Fd) <- read(Fd);";
    assert_results(parted, &[], &[("1seek:3 2read:3 2close:3 1read:3", NO_TARGET)]);
}

#[test]
fn a_value_is_born_when_its_call_returns() {
    let reused = [
        ("2close:3( 1open=3 2close) 1write:3", "clean"),
        ("2close:3( 1open=3 1write:3 2close)", "clean"),
        ("1open( 2open=3 2close:3 1open=3) 1write:3", "clean"),
    ];
    assert_results(MINE, &[], &reused);
    assert_results(MINE, OBSERVED, &reused);
    assert_results("contract c: Fd = open() write(Fd) <- close(Fd);", OBSERVED, &reused);
    assert_results(MINE, &[], &[("1open( 2close:3 1open=3) 2close:3 1write:3", "observed")]);
}

#[test]
fn a_thread_that_gets_the_value_anew_has_not_used_it_after_free() {
    let expected = [
        ("1open=3 2close:3 1accept=3 1write:3", "clean"),
        ("1open=3 2+ 2close:3 2open=3 2- 1+ 1write:3 1-", NO_TARGET),
        ("blind 1open=3 2close:3 2open=3 1write:3", "handed back"),
        ("1open=3 2close:3 2open=? 1write:3", "handed back"),
    ];
    assert_results(MINE, &[], &expected);
    let piped = "drop close(Fd); contract c: pipe()? Fd = open() write(Fd) <- close(Fd);";
    let expected =
        [("1open=3 2close:3 1pipe 1write:3", NO_TARGET), ("1open=3 2close:3 1write:3", "observed")];
    assert_results(piped, &[], &expected);
}
