//! One small class for each rule of the model, and a twin that breaks it.
//!
//! In the files of `rules/`, the comments before a class say what to prove of it. Each `//@` line is
//! a line of its `class` block. `//= proved` is the expected result, as is `//= TEXT` for a class
//! that has a finding with that text.

use crate::{
    compile, entry, findings_of, prove,
    support::{Scratch, fixture},
};

fn check(file: &str) {
    let (source, scratch) = (fixture(&format!("prove/rules/{file}.java")), Scratch::new());
    let (mut contract, mut block) = (String::new(), String::new());
    let (mut cases, mut expected) = (Vec::new(), None);
    for line in std::fs::read_to_string(&source).unwrap().lines() {
        if let Some(text) = line.strip_prefix("//@") {
            block += &format!("{text}\n");
        } else if let Some(text) = line.strip_prefix("//= ") {
            expected = Some(text.to_owned());
        } else if let Some(expected) = expected.take() {
            let mut words =
                line.split([' ', '<']).skip_while(|&it| it != "class" && it != "interface");
            let class = words.nth(1).unwrap().to_owned();
            contract += &format!("class {class} {{\n{}}}\n", std::mem::take(&mut block));
            cases.push((class, expected));
        }
    }
    compile(&[source], &scratch.path("classes"));
    let contract = scratch.write("rules.contract", contract);
    let outcome = prove(&["--format", "json"], Some(&contract), &scratch.path("classes"));
    outcome.assert_says(1, &[]);
    let mut wrong = String::new();
    for (class, expected) in cases {
        let findings = findings_of(&outcome, &class);
        let is_right = match expected.as_str() {
            "proved" => entry(&outcome, &class)["result"] == "proved",
            text => findings.iter().any(|finding| finding.contains(text)),
        };
        if !is_right {
            wrong += &format!("{class}: expected {expected:?}, got {findings:#?}\n");
        }
    }
    assert!(wrong.is_empty(), "{wrong}");
}

#[test]
fn each_use_of_a_field_needs_access() {
    check("Access");
}

#[test]
fn arrays_and_collections_belong_to_their_lock() {
    check("Contents");
}

#[test]
fn locks_lend_their_footprints() {
    check("Locks");
}

#[test]
fn integers_wrap_and_exceptions_are_paths() {
    check("Paths");
}

#[test]
fn contracts_are_kept_and_well_formed() {
    check("Contracts");
}
