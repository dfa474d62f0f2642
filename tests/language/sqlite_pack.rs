//! Which of another thread's calls spoil what, in the sqlite3 pack.

use std::path::PathBuf;

use crate::{
    library_packs::assert_harmless,
    scene::{assert_twins, program, watch},
    support::{Outcome, Scratch, contractmon},
};

fn built() -> PathBuf {
    program("sqlite").flags("-lsqlite3").build()
}

#[test]
fn reset_finalize_and_bind_clear_the_error() {
    for scene in ["reset", "finalize", "bind"] {
        assert_twins("sqlite3", &built(), scene, &["sqlite3_error observed"]);
    }
    assert_harmless("sqlite3", &built(), "parameters", "sqlite3_error");
}

#[test]
fn a_statement_that_inserts_nothing_leaves_the_row_id_alone() {
    for scene in ["select", "update", "unasked"] {
        assert_harmless("sqlite3", &built(), scene, "sqlite3_rowid");
    }
    assert_eq!(watch("sqlite3", &built(), "select", "bug").summary()["doubts"], 0);
}

#[test]
#[ignore = "slow: six more runs on the real library"]
fn an_insert_is_known_wherever_it_stands_in_the_text() {
    for scene in ["script", "long", "commit"] {
        assert_twins("sqlite3", &built(), scene, &["sqlite3_rowid observed"]);
    }
}

fn on_another_build(flags: &str) -> PathBuf {
    let library = program("other_sqlite").flags("-DLIBRARY -shared -fPIC").flags(flags);
    let library = library.named("libsqlite3.so.0").build();
    program("other_sqlite").flags(&library.to_string_lossy()).build()
}

#[test]
fn a_statements_text_is_found_in_any_layout() {
    for flags in ["-O0", "-O2 -g0 -fcf-protection"] {
        assert_twins("sqlite3", &on_another_build(flags), "rowid", &["sqlite3_rowid observed"]);
    }
}

#[test]
fn a_layout_that_cannot_be_learnt_is_a_doubt() {
    let outcome = watch("sqlite3", &on_another_build("-DOPAQUE"), "rowid", "bug");
    assert!(outcome.findings().is_empty(), "{outcome:#?}");
    let row_id = &outcome.summary()["contracts"][0];
    assert_eq!(row_id["verdict"], "inconclusive", "{row_id}");
    assert!(row_id["reason"].as_str().unwrap().contains("`sqlite3_sql`"), "{row_id}");
}

#[test]
fn a_trace_without_sql_keeps_its_finding() {
    let scratch = Scratch::new();
    let trace = scratch.write(
        "old.jsonl",
        r#"{"format":"contractmon-trace","version":1}
{"tid":1,"op":"enter","fn":"sqlite3_exec","args":[4096]}
{"tid":1,"op":"exit","fn":"sqlite3_exec","ret":0}
{"tid":2,"op":"enter","fn":"sqlite3_step","args":[4096]}
{"tid":2,"op":"exit","fn":"sqlite3_step","ret":101}
{"tid":1,"op":"enter","fn":"sqlite3_last_insert_rowid","args":[4096]}
{"tid":1,"op":"exit","fn":"sqlite3_last_insert_rowid","ret":2}
"#,
    );
    let outcome =
        Outcome::of(contractmon().args(["replay", "--format=json", "-csqlite3"]).arg(trace));
    assert_eq!(outcome.verdicts(), ["sqlite3_rowid observed"], "{outcome:#?}");
}
