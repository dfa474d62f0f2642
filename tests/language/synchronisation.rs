//! `sync`, `lock`, `drop` and `serial`, live.

use crate::{
    scene::{assert_twins, program, tally, watch},
    support::{Outcome, Scratch, contractmon},
};

const RULES: &str = "
    contract increment: job_read(J) job_write(J) <- job_write(J);
    serial job: writes job_write(J) reads job_read(J);";

/// The correct twin is accused until `clauses` describe it, and the bug is found even then.
#[track_caller]
fn assert_explained_by(clauses: &str, scene: &str, verdicts: &[&str]) {
    let (scratch, program) = (Scratch::new(), program("atomics").build());
    let unexplained = watch(scratch.write("without.contract", RULES), &program, scene, "twin");
    assert_eq!(unexplained.unfolded_verdicts(), verdicts, "{unexplained:#?}");
    let contract = scratch.write("with.contract", format!("{RULES}{clauses}"));
    // The clauses are about one state, so they share a finding.
    let bug = assert_twins(contract, &program, scene, &verdicts[..1]);
    assert_eq!(bug.unfolded_verdicts(), verdicts, "{bug:#?}");
}

const BOTH: &[&str] = &["increment predicted", "job predicted"];

#[test]
fn a_sync_clause_explains_a_lock_free_queue() {
    assert_explained_by("sync queue: queue_push(Q, J) -> J = queue_pop(Q);", "queue", BOTH);
}

#[test]
fn a_lock_clause_explains_an_atomic_spinlock() {
    assert_explained_by("lock spin: spin_lock(L) .. spin_unlock(L);", "spin", BOTH);
}

#[test]
fn a_trylock_that_fails_takes_nothing() {
    assert_explained_by("lock bit: 1 = bit_trylock(L) .. bit_unlock(L);", "bit", BOTH);
}

#[test]
fn a_shared_lock_does_not_order_its_readers() {
    let clauses = "
        lock reader: shared read_lock(L) .. any_unlock(L);
        lock writer: write_lock(L) .. any_unlock(L);";
    assert_explained_by(clauses, "shared", &["job predicted"]);
}

#[test]
fn described_locks_get_no_probes_when_nothing_is_predicted() {
    let scratch = Scratch::new();
    let text = format!("{RULES} lock spin: spin_lock(L) .. spin_unlock(L);");
    let mut run = contractmon();
    run.args(["run", "--format=json", "--evidence=observed", "-c"])
        .arg(scratch.write("c.contract", text));
    let outcome = Outcome::of(run.arg("--").arg(program("atomics").build()).args(["spin", "twin"]));
    outcome.assert_clean();
    assert_eq!(tally(&outcome, "spin"), 0);
}

#[test]
fn a_drop_clause_explains_reused_memory() {
    assert_explained_by("drop job_free(J);", "pool", BOTH);
}
