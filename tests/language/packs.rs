//! Each clause of each pack, violated and respected, against the real library.

use std::process::Command;

use crate::{
    scene::{assert_twins, program, watch},
    support::{Outcome, Scratch, contractmon},
};

#[test]
fn the_sqlite3_pack_finds_answers_that_belong_to_another_thread() {
    let built = program("sqlite").flags("-lsqlite3").build();
    for (scene, verdict) in [
        ("exec", "sqlite3_rowid observed"),
        ("step", "sqlite3_rowid observed"),
        ("changes", "sqlite3_changes observed"),
        ("error", "sqlite3_error observed"),
    ] {
        assert_twins("sqlite3", &built, scene, &[verdict]);
    }
}

#[test]
fn the_libc_pack_finds_races_on_process_wide_state() {
    let built = program("libc").build();
    for (scene, verdict) in [
        ("umask", "libc_umask observed"),
        ("tm-fill", "libc_tm_fill predicted"),
        ("tm-use", "libc_tm_use observed"),
        ("environment", "libc_environment predicted"),
        ("locale", "libc_locale observed"),
    ] {
        assert_twins("libc", &built, scene, &[verdict]);
    }
    // The spoiler's own loop is a target too.
    assert_twins("libc", &built, "strtok", &["libc_strtok observed", "libc_strtok predicted"]);
}

#[test]
fn the_glib_pack_knows_each_way_to_share_a_table() {
    let flags = Outcome::of(Command::new("pkg-config").args(["--cflags", "--libs", "glib-2.0"]));
    let built = program("glib").flags(&flags.stdout).build();
    for scene in ["mutex", "trylock", "recursive", "rwlock", "bit", "condition", "queue", "unref"] {
        assert_twins("glib", &built, scene, &["glib_hash_table predicted"]);
    }
}

#[test]
fn the_glib_pack_knows_the_bit_locks_of_version_2_80() {
    let library = program("new_glib").flags("-DLIBRARY -shared -fPIC").named("libglib-2.0.so.0");
    let built = program("new_glib").flags(&library.build().to_string_lossy()).build();
    for scene in ["new", "new-then-old", "old-then-new"] {
        assert_twins("glib", &built, scene, &["glib_hash_table predicted"]);
    }
}

#[test]
fn clauses_that_the_program_has_no_use_for_are_skipped_with_a_note() {
    let scratch = Scratch::new();
    let contract =
        scratch.write("all.contract", "include \"glib\"; include \"libc\"; include \"sqlite3\";");
    let outcome = watch(contract, &program("libc").build(), "umask", "bug");
    outcome.assert_says(66, &["skipped", "glib_queue", "sqlite3_rowid"]);
    assert_eq!(outcome.verdicts(), ["libc_umask observed"]);
}

#[test]
fn packs_are_listed_and_shown() {
    let packs = |arguments: &[&str]| Outcome::of(contractmon().arg("packs").args(arguments));
    packs(&[]).assert_says(0, &["glib ", "libc ", "sqlite3 ", "sync glib_queue"]);
    assert_eq!(packs(&["libc"]).stdout, include_str!("../../contracts/libc.contract"));
    packs(&["sqlite"]).assert_says(2, &["no pack named sqlite", "sqlite3"]);
}

#[test]
fn every_clause_of_a_pack_says_why_it_holds() {
    for (name, _) in contractmon::load::PACKS {
        let contracts = contractmon::load::contracts(&[(*name).to_owned()], ".".as_ref()).unwrap();
        for clause in contracts.clauses {
            let above = clause.place.source.text.lines().nth(clause.place.line() - 2).unwrap();
            assert!(above.starts_with("# "), "{} has no comment", clause.name);
        }
        Outcome::of(contractmon().args(["lint", name])).assert_says(0, &["0 warnings"]);
    }
}

#[test]
fn every_clause_of_a_pack_that_can_be_violated_has_its_cure() {
    for (name, _) in contractmon::load::PACKS {
        let contracts = contractmon::load::contracts(&[(*name).to_owned()], ".".as_ref()).unwrap();
        for clause in contracts.clauses.iter().filter(|clause| clause.rule.can_be_violated()) {
            let advice = clause.advice.as_deref().unwrap_or_default();
            assert!(advice.ends_with('.'), "{} needs advice, in whole sentences", clause.name);
            for call in clause.calls() {
                let function = contracts.functions[call.function].name.as_str();
                if ["strtok", "gmtime", "localtime", "ctime", "asctime"].contains(&function) {
                    assert!(advice.contains(&format!("`{function}_r`")), "{function}: {advice}");
                }
            }
        }
    }
}
