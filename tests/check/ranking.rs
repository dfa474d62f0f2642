//! What is left out because it runs alone, and what is hidden because it is probably false.

use std::path::Path;

use crate::{
    harness::{BUILDS, check, check_json, last_call, marked, program},
    programs::contract_of,
};

#[test]
fn start_up_and_a_forked_child_have_no_rival() {
    let source = "check/programs/alone.c";
    let lines = Vec::from_iter(marked(source).into_iter().map(|(_, line)| line));
    for build in BUILDS {
        let [buggy, fixed] = ["", "-DFIXED"].map(|twin| {
            let binary = program(source, build).flags("-D_GNU_SOURCE").flags(twin).build();
            check_json(&contract_of(source), &binary, &["--entry", "on_request"])
        });
        let found = buggy.findings();
        let found = found.iter().map(|own| last_call(own)["location"]["line"].as_u64().unwrap());
        let mut found: Vec<_> = found.collect();
        found.sort_unstable();
        assert_eq!(found, lines, "{build:?}");
        assert_eq!(fixed.summary()["contracts"][0]["verdict"], "clean", "{fixed:#?}");
    }
}

#[test]
fn a_packs_weak_findings_come_last_and_only_when_asked_for() {
    for build in [BUILDS[0], BUILDS[3]] {
        let binary = program("check/programs/ranking.c", build).build();
        let listed = |flags: &[&str]| {
            let findings = check_json(Path::new("libc"), &binary, flags).findings();
            Vec::from_iter(findings.iter().map(|own| {
                format!(
                    "{} {}",
                    own["contract"].as_str().unwrap(),
                    own["caveat"].as_str().unwrap_or("-")
                )
            }))
        };
        assert_eq!(listed(&[]), ["libc_getpwuid -"]);
        assert_eq!(
            listed(&["--all"]),
            ["libc_getpwuid -", "libc_seek untraced", "libc_getpwnam remote"]
        );
        let words = ["1 finding, 2 hidden (see --all)", "1 finding hidden: inconclusive"];
        check(Path::new("libc"), &binary, &[]).assert_says(1, &words);
    }
}
