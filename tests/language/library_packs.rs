//! The packs for the libraries that servers link: each clause, violated and respected, against
//! Debian's library.

use std::{path::Path, process::Command};

use crate::{
    scene::{assert_twins, program, tally, watch},
    support::{Outcome, Program},
};

fn flags_for(package: &str) -> String {
    Outcome::of(Command::new("pkg-config").args(["--cflags", "--libs", package])).stdout
}

/// Each scene's bug gives its one verdict, and its twin gives none.
#[track_caller]
fn assert_scenes(pack: &str, built: &Path, scenes: &[(&str, &str)]) {
    for (scene, verdict) in scenes {
        assert_twins(pack, built, scene, &[verdict]);
    }
}

/// The other thread gets in between, as in a bug, but does no harm.
#[track_caller]
pub(crate) fn assert_harmless(pack: &str, built: &Path, scene: &str, clause: &str) {
    let outcome = watch(pack, built, scene, "bug");
    assert!(outcome.status == 0 && outcome.findings().is_empty(), "{scene}: {outcome:#?}");
    assert_ne!(tally(&outcome, clause), 0, "{scene}: {clause} never ran: {outcome:#?}");
}

#[test]
#[ignore = "slow: a dozen runs or more"]
fn the_openssl_pack_finds_shared_connections_contexts_and_buffers() {
    let built = program("openssl").flags("-lssl -lcrypto").build();
    let scenes = [
        ("connection", "openssl_connection predicted"),
        ("renewed", "openssl_connection predicted"),
        ("error", "openssl_error observed"),
        ("digest", "openssl_digest predicted"),
        ("renewed-digest", "openssl_digest predicted"),
        ("cipher", "openssl_cipher predicted"),
        ("buffer", "openssl_static_buffer predicted"),
    ];
    assert_scenes("openssl", &built, &scenes);
    assert_harmless("openssl", &built, "success", "openssl_connection");
    assert_harmless("openssl", &built, "other-buffer", "openssl_static_buffer");
}

#[test]
#[ignore = "slow: a dozen runs or more"]
fn the_curl_pack_finds_shared_handles() {
    let built = program("curl").flags("-lcurl").build();
    let scenes = [
        ("easy", "curl_handle predicted"),
        ("renewed", "curl_handle predicted"),
        ("multi", "curl_handle predicted"),
        ("url", "curl_url observed"),
        ("status", "curl_status observed"),
    ];
    assert_scenes("curl", &built, &scenes);
    assert_harmless("curl", &built, "own", "curl_handle");
}

#[test]
#[ignore = "slow: a dozen runs or more"]
fn the_libpq_pack_finds_shared_connections() {
    let built = program("libpq").flags(&flags_for("libpq")).build();
    let scenes = [
        ("connection", "libpq_connection predicted"),
        ("renewed", "libpq_connection predicted"),
        ("reply", "libpq_reply observed"),
        ("error", "libpq_error observed"),
    ];
    assert_scenes("libpq", &built, &scenes);
    assert_harmless("libpq", &built, "null", "libpq_connection");
    assert_harmless("libpq", &built, "handed-over", "libpq_reply");
    assert_harmless("libpq", &built, "pool", "libpq_error");
}

#[test]
#[ignore = "slow: a dozen runs or more"]
fn the_mariadb_pack_finds_shared_connections() {
    let built = program("mariadb").flags(&flags_for("libmariadb")).build();
    let scenes = [
        ("connection", "mariadb_connection predicted"),
        ("statements", "mariadb_connection predicted"),
        ("renewed", "mariadb_connection predicted"),
        ("result", "mariadb_result observed"),
        ("id", "mariadb_outcome observed"),
        ("error", "mariadb_error observed"),
    ];
    assert_scenes("mariadb", &built, &scenes);
}

#[test]
fn the_hiredis_pack_finds_shared_contexts() {
    let scenes = [
        ("context", "hiredis_context predicted"),
        ("asynchronous", "hiredis_context predicted"),
        ("renewed", "hiredis_context predicted"),
        ("reply", "hiredis_reply observed"),
    ];
    assert_scenes("hiredis", &program("hiredis").flags("-lhiredis").build(), &scenes);
}

#[test]
fn the_zlib_pack_finds_shared_streams() {
    let built = program("zlib").flags("-lz").build();
    for scene in ["stream", "restarted", "file", "renewed"] {
        assert_twins("zlib", &built, scene, &["zlib_stream predicted"]);
    }
    assert_harmless("zlib", &built, "own", "zlib_stream");
}

#[test]
fn the_glib_pack_sees_changes_through_an_iterator() {
    let built = program("glib").flags(&flags_for("glib-2.0")).build();
    for scene in ["iter-remove", "iter-steal", "iter-replace"] {
        assert_twins("glib", &built, scene, &["glib_hash_table predicted"]);
    }
}

fn assert_c_api(pack: &str, flags: &str) {
    let built = program("key_value").flags(flags).build();
    let update = format!("{pack}_update");
    for scene in ["update", "delete"] {
        assert_twins(pack, &built, scene, &[&format!("{update} observed")]);
    }
    for (scene, clause) in [("batch", "batch"), ("renewed", "batch"), ("iterator", "iterator")] {
        assert_twins(pack, &built, scene, &[&format!("{pack}_{clause} predicted")]);
    }
    assert_harmless(pack, &built, "other-key", &update);
    assert_harmless(pack, &built, "requests", &update);
}

fn assert_cpp_api(pack: &str, flags: &str) {
    let built = Program::new("language/programs/key_value.cpp").flags(flags).build();
    assert_twins(pack, &built, "update", &[&format!("{pack}_update observed")]);
    assert_twins(pack, &built, "batch", &[&format!("{pack}_batch predicted")]);
}

#[test]
#[ignore = "slow: a dozen runs or more"]
fn the_leveldb_pack_finds_lost_updates_through_the_c_api() {
    assert_c_api("leveldb", "-lleveldb");
}

#[test]
#[ignore = "slow: compiles C++"]
fn the_leveldb_pack_finds_lost_updates_where_the_methods_have_symbols() {
    assert_cpp_api("leveldb", "-l:libleveldb.a -lsnappy");
}

#[test]
#[ignore = "slow: compiles C++"]
fn the_leveldb_pack_does_not_call_hidden_methods_clean() {
    let built = Program::new("language/programs/key_value.cpp").flags("-lleveldb").build();
    assert_twins("leveldb", &built, "batch", &["leveldb_batch predicted"]);
    let summary = watch("leveldb", &built, "update", "bug").summary();
    let mut clauses = summary["contracts"].as_array().unwrap().iter();
    let update = clauses.find(|clause| clause["name"] == "leveldb_update").unwrap();
    assert_eq!(update["verdict"], "not_run", "{summary:#}");
}

#[test]
#[ignore = "slow: the library is large"]
fn the_rocksdb_pack_finds_lost_updates_through_both_apis() {
    assert_c_api("rocksdb", "-DROCKSDB -lrocksdb");
    assert_cpp_api("rocksdb", "-DROCKSDB -lrocksdb");
}

#[test]
fn all_packs_compile_together() {
    let names: Vec<String> =
        contractmon::load::PACKS.iter().map(|(name, _)| (*name).to_owned()).collect();
    let contracts = contractmon::load::contracts(&names, ".".as_ref()).unwrap();
    assert!(contracts.clauses.iter().any(|clause| clause.name == "zlib_stream"));
}
