//! Classes from Debian's jars. Wrong versions of the proved ones are made by changing their bytecode.

use std::{path::Path, time::Duration};

use contractmon_classfile::{Class, Comparison, Loader, Method, Op};
use contractmon_core::contract::java::ClassBlock;
use contractmon_prove::{Options, report::Outcome};

use crate::{entry, findings_of, prove, support::fixture};

const SYNCHRONIZED: u16 = 0x20;
const TOMCAT: &str = "org.apache.tomcat.util.collections";

fn jar(name: &str) -> std::path::PathBuf {
    Path::new("/usr/share/java").join(name).with_added_extension("jar")
}

/// A class of a jar with its nested classes, and the blocks that speak of it.
struct Subject {
    classes: Vec<Class>,
    blocks: Vec<ClassBlock>,
}

impl Subject {
    fn new(jar_name: &str, class: &str) -> Self {
        let loaded = Loader::default().load(&jar(jar_name)).unwrap().into_iter().map(|it| it.class);
        let mut classes: Vec<Class> =
            loaded.filter(|it| it.name.split('$').next() == Some(class)).collect();
        classes.sort_by_key(|it| it.name.len());
        let file = fixture("prove/tomcat.contract").display().to_string();
        let mut blocks = contractmon::load::contracts(&[file], Path::new("")).unwrap().classes;
        blocks.retain(|block| block.name == class);
        Self { classes, blocks }
    }

    fn is_proved(&self, classes: &[Class]) -> bool {
        let options = Options {
            solver: "z3".into(),
            timeout: Duration::from_secs(30),
            assume_no_overflow: !self.blocks.is_empty(),
            classes: vec![classes[0].name.to_string()],
        };
        let (_, summary) =
            contractmon_prove::prove(classes, &self.blocks, &options, &mut |_, _, _| ()).unwrap();
        summary.contracts[0].result == Outcome::Proved
    }

    /// Requires that the class is proved no more once `change` is made to a method.
    #[track_caller]
    fn spoil(&self, method: &str, change: fn(&mut Method)) {
        let mut classes = self.classes.clone();
        classes[0].methods.iter_mut().filter(|it| &*it.name == method).for_each(change);
        assert!(!self.is_proved(&classes), "{}.{method} is still proved", classes[0].name);
    }
}

fn ops(method: &mut Method) -> impl Iterator<Item = &mut Op> {
    method.code.iter_mut().flat_map(|code| &mut code.instructions).map(|it| &mut it.op)
}

fn remove_lock(method: &mut Method) {
    method.flags.0 &= !SYNCHRONIZED;
    ops(method)
        .filter(|op| matches!(op, Op::MonitorEnter | Op::MonitorExit))
        .for_each(|op| *op = Op::Pop(1));
}

/// The first `a == b` of the source becomes `a > b`.
fn shift_bound(method: &mut Method) {
    let is_test = |op: &&mut Op| matches!(op, Op::IfCompare(_, Comparison::Ne, _));
    if let Some(Op::IfCompare(_, comparison, _)) = ops(method).find(is_test) {
        *comparison = Comparison::Le;
    }
}

#[test]
fn tomcats_stack_and_queue_keep_their_indexes_in_range() {
    for (class, add, remove) in
        [("SynchronizedStack", "push", "pop"), ("SynchronizedQueue", "offer", "poll")]
    {
        let subject = Subject::new("tomcat10-util", &format!("{TOMCAT}.{class}"));
        assert!(subject.is_proved(&subject.classes), "{class}");
        subject.spoil(remove, remove_lock);
        subject.spoil(add, shift_bound);
    }
}

#[test]
fn classes_with_no_contract_are_proved_until_a_lock_goes() {
    for (jar, class, method) in [
        ("guava", "com.google.common.util.concurrent.ExecutionList", "execute"),
        ("zookeeper", "org.apache.zookeeper.server.quorum.BufferStats", "getMaxBufferSize"),
        ("commons-io", "org.apache.commons.io.output.CountingOutputStream", "getByteCount"),
    ] {
        let subject = Subject::new(jar, class);
        assert!(subject.is_proved(&subject.classes), "{class}");
        subject.spoil(method, remove_lock);
    }
}

#[test]
fn classes_that_are_not_proved_say_why() {
    for (jar_name, class, result, finding) in [
        (
            "zookeeper",
            "org.apache.zookeeper.util.CircularBlockingQueue",
            "refuted",
            "droppedCount is read without",
        ),
        (
            "activemq-client",
            "org.apache.activemq.FifoMessageDispatchChannel",
            "refuted",
            "closed is read without",
        ),
        (
            "log4j-1.2",
            "org.apache.log4j.helpers.BoundedFIFO",
            "refuted",
            "numElements is read without",
        ),
        (
            "jetty9-util",
            "org.eclipse.jetty.util.BlockingArrayQueue",
            "not_proved",
            "several locks together",
        ),
    ] {
        let outcome = prove(&["--format", "json", "--class", class], None, &jar(jar_name));
        let findings = findings_of(&outcome, class);
        assert_eq!(entry(&outcome, class)["result"], result, "{findings:#?}");
        assert!(findings.iter().any(|it| it.contains(finding)), "{findings:#?}");
    }
}
