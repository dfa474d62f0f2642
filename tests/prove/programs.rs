//! Whole programs that are proved, and wrong versions of each that must not be.

use std::{fs, time::Instant};

use crate::{
    compile, prove,
    support::{Scratch, fixture},
};

/// What is wrong, the text that is replaced once, its replacement, and the obligation that fails.
/// White space in the text fits any white space.
type Mistake = (&'static str, &'static str, &'static str, &'static str);

const NO_OVERFLOW: &[&str] = &["--assume-no-overflow"];

fn squeezed(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// Each version gets a package of its own, so that one run of the compiler serves them all.
fn check(program: &str, class: &str, flags: &[&str], mistakes: &[Mistake]) {
    let read = |name: &str| {
        fs::read_to_string(fixture(&format!("prove/programs/{program}/{name}"))).unwrap()
    };
    let (source, contract) = (squeezed(&read(&format!("{class}.java"))), read("proof.contract"));
    let mut versions = vec![source.clone()];
    for (name, from, to, _) in mistakes {
        assert!(source.contains(&squeezed(from)), "{name}: the program has no {from:?}");
        versions.push(source.replacen(&squeezed(from), to, 1));
    }
    let scratch = Scratch::new();
    let write = |(number, text): (usize, &String)| {
        scratch
            .write(&format!("v{number}/{class}.java"), text.replace("demo", &format!("v{number}")))
    };
    compile(&versions.iter().enumerate().map(write).collect::<Vec<_>>(), &scratch.path("classes"));
    let run = |number: usize| {
        let contract =
            scratch.write("proof.contract", contract.replace("demo", &format!("v{number}")));
        let classes = scratch.path(&format!("classes/v{number}"));
        prove(&[flags, &["--format", "json"]].concat(), Some(&contract), &classes)
    };
    let started = Instant::now();
    run(0).assert_says(0, &["\"result\":\"proved\""]);
    println!("{program} is proved in {:.2?}", started.elapsed());
    for (number, (name, _, _, obligation)) in (1..).zip(mistakes) {
        let outcome = run(number);
        let is_found = outcome.findings().iter().any(|it| it["obligation"] == *obligation);
        assert!(outcome.status == 1 && is_found, "{name}: no {obligation} finding in {outcome:#?}");
    }
}

#[test]
fn the_bounded_buffer() {
    check(
        "buffer",
        "Buffer",
        &[],
        &[
            ("a lock removed", "public synchronized int size", "public int size", "access"),
            ("another lock", "synchronized (this) { if", "synchronized (items) { if", "access"),
            (
                "a block split",
                "return false; }",
                "return false; } } synchronized (this) {",
                "invariant",
            ),
            (
                "if for while in put",
                "while (count == capacity)",
                "if (count == capacity)",
                "invariant",
            ),
            ("if for while in take", "while (count == 0)", "if (count == 0)", "invariant"),
            ("a bound off by one", "count >= items.length", "count > items.length", "invariant"),
            ("a loop off by one", "while (count > 0)", "while (count >= 0)", "invariant"),
            ("too long an array", "new Object[capacity]", "new Object[capacity + 1]", "invariant"),
            (
                "a wait with the invariant broken",
                "count++;",
                "count += 2; wait(); count--;",
                "invariant",
            ),
        ],
    );
}

#[test]
fn the_buffer_on_an_explicit_lock() {
    check(
        "ring",
        "Ring",
        &[],
        &[
            ("a lock removed", "if (!lock.tryLock()) { return -1; }", "", "access"),
            (
                "a block split",
                "items[tail] = item;",
                "lock.unlock(); lock.lock(); items[tail] = item;",
                "invariant",
            ),
            ("if for while", "while (count == 0)", "if (count == 0)", "invariant"),
            ("a bound off by one", "++tail == items.length", "++tail > items.length", "invariant"),
            ("an empty array", "capacity <= 0", "capacity < 0", "invariant"),
            ("a lock kept", "int size = count;", "int size = 1 / count;", "locking"),
        ],
    );
}

#[test]
fn the_read_write_cache() {
    check(
        "cache",
        "Cache",
        &[],
        &[
            (
                "a lock removed",
                "guard.readLock().lock(); int seen = flushes; guard.readLock().unlock();",
                "int seen = flushes;",
                "access",
            ),
            (
                "a block split",
                "entries.put(",
                "guard.writeLock().unlock(); guard.writeLock().lock(); entries.put(",
                "invariant",
            ),
            ("a bound off by one", "size() >= limit", "size() > limit", "invariant"),
            (
                "a put by a reader",
                "return entries.get(key);",
                "return entries.put(key, null);",
                "access",
            ),
            ("a count by a reader", "int seen = flushes;", "int seen = flushes++;", "access"),
            (
                "a put after the downgrade",
                "entries.getOrDefault(",
                "entries.putIfAbsent(",
                "access",
            ),
            (
                "a map that a get reorders",
                "new HashMap<>()",
                "new java.util.LinkedHashMap<>(8, 1f, true)",
                "access",
            ),
            (
                "a view handed out",
                "return keys;",
                "return new ArrayList<>(java.util.Collections.unmodifiableSet(entries.keySet()));",
                "escape",
            ),
            ("an upgrade", "return entries.get(key);", "return putAndGet(key, null);", "locking"),
        ],
    );
}

#[test]
fn the_counter_of_figure_1() {
    check(
        "figure1",
        "Main",
        NO_OVERFLOW,
        &[
            ("a lock removed", "synchronized (counter)", "", "access"),
            ("another lock", "synchronized (counter)", "synchronized (this)", "access"),
            (
                "a block split",
                "counter.count++;",
                "counter.count--; } synchronized (counter) { counter.count += 2;",
                "invariant",
            ),
            ("a bound off by one", "count = 0;", "count = -1;", "postcondition"),
            ("a use after sharing", "new Counter();", "new Counter(); tally.count = 1;", "access"),
            (
                "a use after the start",
                "new Thread(new Session(tally)).start();",
                "Session s = new Session(tally); new Thread(s).start(); s.counter = null;",
                "access",
            ),
            (
                "one session for two threads",
                "new Thread(new Session(tally)).start();",
                "Session s = new Session(tally); new Thread(s).start(); new Thread(s).start();",
                "precondition",
            ),
            (
                "a counter that is not shared",
                "counter.count++;",
                "counter = new Counter();",
                "sharing",
            ),
        ],
    );
}

#[test]
fn the_abstract_counter_of_figure_2() {
    check(
        "figure2",
        "Main",
        NO_OVERFLOW,
        &[
            ("a lock removed", "synchronized (counter)", "", "precondition"),
            (
                "a block split",
                "counter.increment(); }",
                "counter.getCount(); } counter.increment();",
                "precondition",
            ),
            ("a step off by one", "count++;", "count += 2;", "postcondition"),
            ("a getter off by one", "return count;", "return count + 1;", "postcondition"),
            ("a getter that writes", "return count;", "return count++;", "unmodelled"),
            ("a use after sharing", ".start();", ".start(); tally.increment();", "precondition"),
            (
                "a lock before sharing",
                "tally.increment();",
                "synchronized (tally) { tally.increment(); }",
                "sharing",
            ),
        ],
    );
}

#[test]
fn the_iterators_of_figure_7() {
    check("figure7", "Main", NO_OVERFLOW, &[]);
}

#[test]
#[ignore = "slow: proves four classes eight times"]
fn wrong_versions_of_figure_7() {
    check(
        "figure7",
        "Main",
        NO_OVERFLOW,
        &[
            ("a lock removed", "list.lock.readLock().lock();", "", "precondition"),
            (
                "a block split",
                "cursor.next();",
                "list.lock.readLock().unlock(); list.lock.readLock().lock(); cursor.next();",
                "precondition",
            ),
            ("a next too many", "cursor.next();", "cursor.next(); cursor.next();", "precondition"),
            ("a bound off by one", "index < list.count", "index <= list.count", "postcondition"),
            ("a write by a reader", "cursor.next();", "list.add(cursor.next());", "precondition"),
            (
                "a cursor that writes",
                "return list.items[index++];",
                "return list.items[index++] = null;",
                "access",
            ),
            (
                "an add under the read lock",
                "list.lock.writeLock().lock();",
                "list.lock.readLock().lock();",
                "precondition",
            ),
        ],
    );
}
