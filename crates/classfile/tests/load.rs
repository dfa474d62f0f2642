//! Loads what `javac` compiled, whole and damaged, from each kind of container.
#![cfg(test)]

use std::fs;
use std::io::{Cursor, Write};
use std::process::Command;
use std::sync::LazyLock;

use contractmon_classfile::{Class, Constant, Damage, Limits, LoadError, Loaded, Loader, Op};
use zip::write::SimpleFileOptions;

const SOURCE: &str = r#"package demo;
@Sample.Note(text = {"a", "b"})
class Sample implements Runnable {
    @interface Note { String[] text(); }
    static final long LIMIT = 7;
    volatile int count;
    public void run() { }
    synchronized Runnable pick(long wide, int key) {
        switch (key) {
            case Integer.MAX_VALUE - 2: return null;
            case Integer.MAX_VALUE - 1: return this;
            case Integer.MAX_VALUE: return () -> count++;
            default:
        }
        try { run(); } catch (IllegalStateException e) { count = 0; }
        return null;
    }
}
"#;

static SAMPLE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("Sample.java"), SOURCE).unwrap();
    let javac =
        Command::new("javac").args(["-g", "-d", ".", "Sample.java"]).current_dir(&folder).status();
    assert!(javac.expect("javac is installed").success());
    fs::read(folder.path().join("demo/Sample.class")).unwrap()
});

fn jar(entries: &[(&str, &[u8])]) -> Vec<u8> {
    let mut writer = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, bytes) in entries {
        writer.start_file(*name, SimpleFileOptions::default()).unwrap();
        writer.write_all(bytes).unwrap();
    }
    writer.finish().unwrap().into_inner()
}

fn load(bytes: &[u8], limits: Limits) -> Result<Vec<Loaded>, LoadError> {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("app.war"), bytes).unwrap();
    Loader::with_limits(limits).load(folder.path())
}

#[test]
fn the_model_says_what_the_source_did() {
    let class = Class::parse(&SAMPLE).unwrap();
    assert_eq!((&*class.name, &*class.interfaces[0]), ("demo.Sample", "java.lang.Runnable"));
    assert_eq!(class.source_path().unwrap(), "demo/Sample.java");
    assert_eq!(
        (class.annotations[0].simple_name(), class.annotations[0].strings("text")),
        ("Note", vec!["a", "b"])
    );
    assert_eq!(class.field("LIMIT").unwrap().constant, Some(Constant::Long(7)));
    assert!(class.field("count").unwrap().flags.is_volatile());
    assert!(
        matches!(&class.bootstraps[0].arguments[1], Constant::Handle(body) if body.member.name.starts_with("lambda$"))
    );

    let pick = class.method("pick", "(JI)Ljava/lang/Runnable;").unwrap();
    assert!(pick.flags.is_synchronized());
    assert_eq!(&**pick.parameter_name(1).unwrap(), "key");
    let code = pick.code.as_ref().unwrap();
    let Op::Switch(switch) = &code.instructions[1].op else { panic!("{code:?}") };
    let lines: Vec<_> =
        switch.cases.iter().map(|(key, to)| (i32::MAX - key, code.line(*to).unwrap())).collect();
    assert_eq!(lines, [(2, 10), (1, 11), (0, 12)]);
    assert_eq!(code.handlers[0].catches.as_deref(), Some("java.lang.IllegalStateException"));
}

#[test]
fn no_damage_to_one_byte_panics_and_every_cut_is_noticed() {
    for position in 0..SAMPLE.len() {
        assert!(Class::parse(&SAMPLE[..position]).is_err(), "cut at {position}");
        for value in [0, 1, 0x7f, 0xed, 0xff] {
            let mut damaged = SAMPLE.clone();
            damaged[position] = value;
            drop(Class::parse(&damaged));
        }
    }
}

#[test]
fn java_25_is_read_and_26_is_named_as_too_new() {
    let mut bytes = SAMPLE.clone();
    bytes[7] = 69;
    assert_eq!(Class::parse(&bytes).unwrap().release, 25);
    bytes[7] = 70;
    assert_eq!(Class::parse(&bytes).unwrap_err(), Damage::TooNew(26));
}

#[test]
fn the_class_that_a_jvm_would_use_comes_first() {
    let with_release = |release: u8| [&SAMPLE[..7], &[release + 44], &SAMPLE[8..]].concat();
    let war = jar(&[
        ("A.jar", &jar(&[("demo/Sample.class", &with_release(8))])),
        ("B/demo/Sample.class", &with_release(11)),
        ("META-INF/versions/21/demo/Sample.class", &with_release(21)),
        ("META-INF/versions/30/demo/Sample.class", &with_release(30)),
    ]);
    let loaded = load(&war, Limits::default()).unwrap();
    assert_eq!(loaded.iter().map(|it| it.class.release).collect::<Vec<_>>(), [21, 11, 8]);
    assert!(loaded[2].container.ends_with("app.war!/A.jar"));
}

#[test]
fn an_error_names_the_entry_and_the_cause() {
    let nested = jar(&[("lib/a.jar", &jar(&[("X.class", &SAMPLE[..40])]))]);
    let large = jar(&[("X.class", &vec![0; 2 << 20])]);
    let usual = Limits::default();
    for (bytes, limits, expected) in [
        (
            &nested[..],
            usual,
            "app.war!/lib/a.jar!/X.class: the class file is damaged: it is cut short",
        ),
        (&nested[..50], usual, "app.war: the archive is damaged"),
        (
            &nested[..],
            Limits { depth: 1, ..usual },
            "a.jar: archives are nested past the limit of 1",
        ),
        (
            &large[..],
            Limits { class: 1 << 20, ..usual },
            "X.class: it unpacks past the limit of 1 MiB for one class",
        ),
        (
            &large[..],
            Limits { unpacked: 1 << 20, ..usual },
            "X.class: the input unpacks past the limit of 1 MiB",
        ),
    ] {
        let error = load(bytes, limits).unwrap_err().to_string();
        assert!(error.contains(expected), "{error}");
    }
}
