//! Each kind of container, and what is said of a damaged one.

use std::{fs, path::Path, process::Command};

use super::harness::{Twin, compile, package, places, run};
use crate::support::{Outcome, Program, Scratch, contractmon};

/// Packs the contents of a folder into an archive.
fn jar(archive: &Path, folder: &Path) {
    Outcome::of(Command::new("jar").arg("cf").arg(archive).arg("-C").arg(folder).arg("."))
        .assert_says(0, &[]);
}

#[test]
fn a_jar_a_war_and_their_classes_give_the_findings_of_the_folder_with_no_jvm_at_hand() {
    let (scratch, folder) = (Scratch::new(), package("Account", Twin::Buggy));
    fs::create_dir_all(scratch.path("web/WEB-INF/lib")).unwrap();
    let (inner, war) = (scratch.path("web/WEB-INF/lib/account.jar"), scratch.path("bank.war"));
    jar(&inner, &folder);
    jar(&war, &scratch.path("web"));
    let classes = Vec::from_iter(fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().path()));
    let found =
        [vec![folder], vec![inner], vec![war], vec![scratch.path("web")], classes].map(|inputs| {
            let outcome = Outcome::of(
                contractmon().env("PATH", "").args(["check", "--format", "json"]).args(inputs),
            );
            places(&outcome.findings())
        });
    assert!(found[0].len() == 2 && found.iter().all(|own| *own == found[0]), "{found:?}");
}

#[test]
fn a_library_brings_its_contract_from_the_class_path_and_is_not_reported_on() {
    let scratch = Scratch::new();
    jar(&scratch.path("common.jar"), &package("common", Twin::Buggy));
    let with = |classpath: String, input: &str| {
        Outcome::of(
            contractmon()
                .args(["check", "--classpath", &classpath])
                .arg(package(input, Twin::Buggy)),
        )
    };
    let wildcard = scratch.path("*").display().to_string();
    with(wildcard.clone(), "Servlet").assert_says(
        1,
        &["@Contract of common.Cell", "Servlet.java:", "jakarta.servlet.http.HttpServlet"],
    );
    with(String::new(), "Servlet").assert_says(0, &["--classpath"]);
    let buggy_library = package("Library", Twin::Buggy);
    with(format!("{wildcard}:{}", buggy_library.display()), "Habits")
        .assert_says(0, &["0 findings"]);
    with("missing.jar".to_owned(), "Servlet").assert_says(2, &["cannot read missing.jar"]);
}

#[test]
fn damage_is_an_error_that_names_its_place() {
    let scratch = Scratch::new();
    let whole = fs::read(package("Account", Twin::Buggy).join("Account.class")).unwrap();
    fs::create_dir_all(scratch.path("cut")).unwrap();
    fs::create_dir_all(scratch.path("empty")).unwrap();
    scratch.write("cut/Account.class", &whole[..whole.len() / 2]);
    jar(&scratch.path("cut.jar"), &scratch.path("cut"));
    scratch.write("text.jar", "no archive");
    for command in ["check", "infer"] {
        let on = |name: &str| run(command, &[], scratch.path(name));
        on("cut.jar").assert_says(2, &["cut.jar!/Account.class: the class file is damaged"]);
        on("text.jar").assert_says(2, &["text.jar: the archive is damaged"]);
        on("empty").assert_says(2, &["has no class files"]);
    }
    let native = Program::new("check/benchmarks/local.c").build();
    run("check", &[], native).assert_says(2, &["--classpath is for Java"]);
}

#[test]
fn code_that_breaks_the_rules_of_the_stack_is_never_clean() {
    let source = "class Broken { void run(java.util.Vector<String> list) { if (list.size() > 77) { list.get(0); } list.clear(); } }";
    let mut bytes =
        fs::read(compile(&[(Path::new("Broken.java"), source.to_owned())]).join("Broken.class"))
            .unwrap();
    // `bipush 77` becomes two `pop2`s.
    let at = bytes.windows(2).rposition(|pair| pair == [0x10, 77]).unwrap();
    bytes[at..at + 2].fill(0x58);
    let scratch = Scratch::new();
    run("check", &["-c", "java"], scratch.write("Broken.class", bytes))
        .assert_says(0, &["the code of `Broken.run` could not be followed"]);
}

#[test]
fn activemq_loses_a_selector() {
    let outcome =
        run("check", &["-c", "java", "--format", "json"], "/usr/share/java/activemq-broker.jar");
    let is_known = |finding: &serde_json::Value| {
        finding["contract"] == "java_map_lost_object"
            && finding["scope"]["function"]
                == "org.apache.activemq.plugin.SubQueueSelectorCacheBroker.addConsumer"
    };
    assert!(outcome.findings().iter().any(is_known), "{outcome:#?}");
}
