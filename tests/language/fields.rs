//! Strings inside structures, and fields by name.

use std::path::Path;

use serde_json::{Value, json};

use crate::{
    scene::watch,
    support::{Outcome, Program, Scratch, contractmon},
};

const CLAUSES: &str = "
    contract seed: 0 = find(K) add(K) <- add(K);
    contract sending: 1 = is_open(Id) send_on(Id) <- send_on(Id);";
const BY_NAME: &str =
    "fn find(str) -> i32; fn add(_.name); fn is_open(i32) -> i32; fn send_on(_.conn.id);";
const BY_OFFSET: &str =
    "fn find(str) -> i32; fn add(str + 8); fn is_open(i32) -> i32; fn send_on(*(*(i32 + 8) + 24));";

fn program(name: &str) -> Program {
    Program::new(&format!("language/programs/fields/{name}"))
}

/// Each row is a function, its `fn` line's type, and the value that a recording must have. A type
/// that starts with `-> ` is the result's.
#[track_caller]
fn assert_reads(program: &Program, rows: &[(&str, &str, Value)]) {
    let scratch = Scratch::new();
    let items = rows.iter().enumerate().map(|(index, (name, kind, _))| {
        let (line, call) = match kind.starts_with("-> ") {
            true => (format!("() {kind}"), format!("X = {name}()")),
            false => (format!("({kind})"), format!("{name}(X)")),
        };
        format!("fn {name}{line}; contract c{index}: {call} {call} <- {call};\n")
    });
    let contract = scratch.write("a.contract", items.collect::<String>());
    let trace = scratch.path("trace.jsonl");
    let mut run = contractmon();
    run.args(["run", "--evidence=observed", "-c"]).arg(contract).arg("--record").arg(&trace);
    let outcome = Outcome::of(run.arg("--").arg(program.build()));
    assert_eq!(outcome.status, 0, "{program:?}: {}", outcome.stderr);
    let trace = std::fs::read_to_string(trace).unwrap();
    let events: Vec<Value> =
        trace.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let wrong = rows.iter().filter_map(|(name, kind, expected)| {
        let (op, at) =
            if kind.starts_with("-> ") { ("exit", "/ret") } else { ("enter", "/args/0") };
        let is_own = |event: &&Value| {
            event["op"] == op
                && event["fn"].as_str().unwrap().split(['(', '[']).next() == Some(name)
        };
        let event = events.iter().find(is_own).unwrap_or_else(|| panic!("no {name} in {trace}"));
        let read = event.pointer(at).unwrap_or(&Value::Null);
        (read != expected).then(|| format!("{name}({kind}) is {read}, not {expected}"))
    });
    let wrong: Vec<_> = wrong.collect();
    assert!(wrong.is_empty(), "{program:?}: {wrong:#?}\n{}", outcome.stderr);
}

fn assert_reads_c(program: &Program) {
    assert_reads(
        program,
        &[
            ("inside", "str + 8", json!("k")),
            ("inside_behind", "*(str + 24) + 2", json!("example")),
            ("inside_grouped", "*((str + 2) + 24)", json!("example")),
            ("stored", "*(str + 32)", json!("text")),
            ("name", "_.name", json!("k")),
            ("full", "_.full", json!("abcd")),
            ("label", ".label", json!("text")),
            ("absent", "_->absent", json!(0)),
            ("small", "_.small", json!(-3)),
            ("is_open", "_.is_open", json!(1)),
            ("colour", "_.colour", json!(-2)),
            ("nested", "_.inner.id", json!(9)),
            ("behind", "_->conn->id", json!(-7)),
            ("host", "_.conn.host", json!("example")),
            ("anonymous", "_.high", json!(513)),
            ("key", "_.key", json!("a\0b")),
            ("cookie", "_.cookie", json!(64)),
            ("tail", "_.tail", json!("end")),
            ("through_null", "_.next.hits", Value::Null),
            ("twice", "_.conn.port", json!(80)),
            ("upper_half", "_.second", json!(-6)),
            ("second_word", "_.conn.id", json!(-7)),
            ("beside_float", "_.id", Value::Null),
            ("on_stack", "_.c", json!(3)),
            ("array_on_stack", "_.name", json!("big")),
            ("offset_on_stack", "str + 20", json!("big")),
            ("pointer_result", "-> _.id", json!(-7)),
            ("pair_result", "-> _.conn.port", json!(80)),
            ("large_result", "-> _.name", json!("big")),
        ],
    );
}

fn assert_reads_cpp(program: &Program) {
    let host = json!("a name too long to be kept inline");
    assert_reads(
        program,
        &[
            ("Order::method", "_.name", json!("k")),
            ("name", "_.name", json!("k")),
            ("view", "_.view", json!("view")),
            ("state", "_.state", json!(200)),
            ("count", "_.count", json!(-8)),
            ("reference", "_.reference", json!(11)),
            ("owned", "_.owned.host", host.clone()),
            ("counted", "_.counted->id", json!(-7)),
            ("inherited", "_.right", json!(3)),
            ("hiding", "_.hidden", json!(6)),
            ("qualified", "_.Right::serial", json!(2)),
            ("inside", "std::string + 16", host.clone()),
            ("by_value", "_.host", host),
            ("smart", "_.port", json!(80)),
            ("object_result", "-> _.id", json!(-7)),
        ],
    );
}

fn assert_reads_rust(program: &Program) {
    assert_reads(
        program,
        &[
            ("is_open", "_.is_open", json!(1)),
            ("name", "_.name", json!("k")),
            ("label", "_.label", json!("label")),
            ("boxed", "_.boxed.data", json!(-1)),
            ("counted", "_.counted.data", json!(-2)),
            ("optional", "_.optional.data", json!(-3)),
            ("tuple", "_.id.1", json!(77)),
            ("state", "_.state", json!(1)),
            ("count", "_.count", json!(-8)),
            ("key", "_.key", json!("key")),
        ],
    );
}

#[test]
fn fields_of_c_structures_are_read() {
    assert_reads_c(&program("structures.c"));
}

#[test]
fn fields_of_cpp_classes_are_read() {
    assert_reads_cpp(&program("classes.cpp"));
}

#[test]
fn fields_of_rust_records_are_read() {
    assert_reads_rust(&program("records.rs"));
}

#[test]
#[ignore = "slow: builds with each compiler and several kinds of debug information"]
fn fields_are_read_whatever_the_build() {
    for flags in ["-O0", "-O2 -gdwarf-4"] {
        assert_reads_c(&program("structures.c").flags(flags));
        assert_reads_c(&program("structures.c").compiler("clang").flags(flags));
        assert_reads_cpp(&program("classes.cpp").flags(flags));
        assert_reads_cpp(&program("classes.cpp").compiler("clang++").flags(flags));
    }
    assert_reads_c(&program("structures.c").flags("-gdwarf-2"));
    assert_reads_rust(&program("records.rs").flags("-Copt-level=0"));
}

fn check(contract: &Path, binary: &Path) -> Outcome {
    Outcome::of(contractmon().args(["check", "--format=json", "-c"]).arg(contract).arg(binary))
}

#[test]
fn calls_on_different_records_meet_in_their_fields() {
    let scratch = Scratch::new();
    let [buggy, fixed, apart] =
        ["", "-DFIXED", "-DAPART"].map(|twin| program("registry.c").flags(twin).build());
    for lines in [BY_NAME, BY_OFFSET] {
        let contract = scratch.write("a.contract", format!("{lines}{CLAUSES}"));
        let findings = watch(&contract, &buggy, "", "").findings();
        let mut bound: Vec<_> = findings.iter().map(|own| own["values"].to_string()).collect();
        bound.sort();
        assert_eq!(bound, [r#"{"Id":7}"#, r#"{"K":"k"}"#], "{findings:#?}");
        watch(&contract, &fixed, "", "").assert_clean();
        watch(&contract, &apart, "", "").assert_clean();

        assert_eq!(check(&contract, &buggy).verdicts(), ["seed static", "sending static"]);
        check(&contract, &fixed).assert_clean();
    }
}

#[test]
fn the_fields_of_a_library_are_those_of_its_own_debug_information() {
    let scratch = Scratch::new();
    let contract = scratch.write("a.contract", format!("{BY_NAME}{CLAUSES}"));
    let library = program("registry.c").flags("-DLIBRARY -shared -fPIC").named("libregistry.so");
    let flags = format!("-DCLIENT -g0 {}", library.build().display());
    let client = program("registry.c").flags(&flags).build();
    assert_eq!(watch(&contract, &client, "", "").verdicts().len(), 2);
    assert_eq!(check(&contract, &client).verdicts(), ["seed static", "sending static"]);
}

#[test]
fn check_follows_pointers_and_reads_constant_arrays() {
    let scratch = Scratch::new();
    for (line, flags, values) in [
        ("_.name", "", &["\"abcd\""][..]),
        ("_.name", "-DAPART", &[]),
        ("_.conn.label", "", &["\"abcd\""]),
        ("*(*(str + 16) + 8)", "", &["\"abcd\""]),
    ] {
        let text = format!("fn use({line}); contract c: use(K) use(K) <- spoil(K); fn spoil(str);");
        // Only at a fixed address is a record that holds a pointer read-only in the file.
        let binary = program("constants.c").flags("-fno-pie -no-pie").flags(flags).build();
        let outcome = check(&scratch.write("a.contract", text), &binary);
        let found: Vec<_> =
            outcome.findings().iter().map(|own| own["values"]["K"].clone()).collect();
        assert_eq!(found, values, "{line} {flags}: {outcome:#?}");
    }
}

#[test]
fn lint_shows_what_a_field_is() {
    let scratch = Scratch::new();
    let contract = scratch.write("a.contract", format!("{BY_NAME}{CLAUSES}"));
    let mut lint = contractmon();
    lint.arg("lint").arg(contract).arg("--binary").arg(program("registry.c").build());
    Outcome::of(&mut lint).assert_says(
        0,
        &[
            "argument 1: _.name is `char[16]` at offset 8, like `str + 8`",
            "_.conn.id is `int` at offset 24, then offset 8, like `*(*(i32 + 8) + 24)`",
        ],
    );
}

#[test]
fn a_field_that_cannot_be_read_is_refused_by_every_command() {
    let scratch = Scratch::new();
    let (c, cpp) = (program("structures.c").build(), program("classes.cpp").build());
    let stripped = program("structures.c").flags("-g0").build();
    let same = "name(X) <- name(X)";
    for (binary, kind, clause, words) in [
        (&c, "_.nmae", same, &["`rec` has no field `nmae`", "did you mean `name`"][..]),
        (&c, "_.conn.zzz", same, &["`conn_t` has no field", "port, host, id"]),
        (&c, "_.flag", same, &["bit-field"]),
        (&c, "_.weight", same, &["`double`"]),
        (&c, "_.inner", same, &["`_.inner.port`"]),
        (&c, "_.hits.x", same, &["not a structure"]),
        (&c, "_.cookie.x", same, &["`void *`", "`*(i32 + 8)`"]),
        (&c, "_.hidden.x", same, &["declares `opaque`"]),
        (&c, "_.next.next.next.hits", same, &["the limit is 3"]),
        (&c, "_.name", "name(X) <- full(X)", &["is a string", "a number of `full`"]),
        (&c, "_.hits", "name(\"k\") <- name(_)", &["is a number", "\"k\""]),
        (&stripped, "_.name", same, &["no debug information", "`str + 8`"]),
        (&cpp, "_.serial", same, &["`Left::serial`"]),
        (&cpp, "_.common", same, &["virtual base"]),
        (&cpp, "_.owned.idd", same, &["`Conn` has no field `idd`"]),
    ] {
        let contract =
            scratch.write("a.contract", format!("fn name({kind});\ncontract c: {clause};"));
        let words = [words, &["a.contract:1:9"]].concat();
        // `lint` plans as `run` does, and does not take a second to load the eBPF programs.
        let mut lint = contractmon();
        lint.arg("lint").arg(&contract).arg("--binary").arg(binary);
        Outcome::of(&mut lint).assert_says(1, &words);
        check(&contract, binary).assert_says(2, &words);
        if binary == &stripped {
            let mut run = contractmon();
            run.args(["run", "-c"]).arg(&contract).arg("--").arg(binary);
            Outcome::of(&mut run).assert_says(125, &words);
        }
    }
}

#[test]
fn a_misspelt_part_gets_the_right_spelling() {
    let scratch = Scratch::new();
    for (text, words) in [
        ("contract c: find(K) add(_, R.name) <- add(K);", "fn add(_, _.name);"),
        ("contract c: 1 = add(R->conn->id) <- add(K);", "fn add(_.conn.id);"),
        ("contract c: R.id = get(M) put(R) <- add(K);", "fn get(_) -> _.id;"),
        ("fn add(rec.name);", "write `_.name`"),
        ("fn add(*_.name);", "takes no type"),
        ("fn add(_.name + 8);", "takes no offset"),
        ("fn add(_.);", "expected a field"),
        ("fn add(u64 + 8);", "`*(u64 + 8)`"),
        ("fn add(*(str + 4 + 8));", "`*(str + 8) + 4`"),
        ("fn add(_.a); fn add(_.b);", "declared twice"),
    ] {
        let contract = scratch.write("a.contract", text);
        Outcome::of(contractmon().arg("lint").arg(contract)).assert_says(2, &[words]);
    }
}
