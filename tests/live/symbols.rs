//! Finding the code that a name stands for, and reading its arguments.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use crate::{
    support::{Outcome, Process, Program, Scratch, fixture, http_get, wait_until},
    watching::{Case, start_waiting},
};

#[track_caller]
fn run_tool(command: &mut Command) -> String {
    let outcome = Outcome::of(command);
    assert_eq!(outcome.status, 0, "{outcome:#?}");
    outcome.stdout
}

fn library(flags: &str) -> PathBuf {
    Program::new("programs/ledger.c")
        .flags("-shared -fPIC -Wl,-soname,libledger.so")
        .flags(flags)
        .named("libledger.so")
        .build()
}

fn linked_to(library: &Path) -> Case {
    Case::new("ledger_user.c").built_with(&format!(
        "-L{0} -Wl,--enable-new-dtags,-rpath,{0} -lledger",
        library.parent().unwrap().display()
    ))
}

#[test]
fn every_way_of_passing_a_key() {
    for (compiler, level) in [("g++", "-O2"), ("g++", "-O0"), ("clang++", "-O2")] {
        let case = Case::new("arguments.cpp")
            .built_by(compiler)
            .built_with(level)
            .flag("--evidence=observed");
        let outcome = case.run();
        let keys: Vec<String> = outcome
            .findings()
            .iter()
            .map(|finding| format!("{} {}", finding["contract"], finding["values"]["K"]))
            .collect();
        let expected = [
            r#""stack" -1"#,
            r#""pointer" 1"#,
            r#""slice" "k1""#,
            r#""cold" "cold key""#,
            r#""generic" 1"#,
            r#""string" "a key too long for the inline buffer""#,
        ];
        assert_eq!(keys, expected, "{compiler} {level}: {outcome:#?}");
        // One function calls both instances of the template, so they share a finding.
        assert_eq!(outcome.summary()["contracts"][0]["observed"], 2, "{outcome:#?}");
        case.fixed().run().assert_clean();
    }
}

#[test]
#[ignore = "slow: a matrix of compilers"]
fn every_compiler_passes_a_key_after_awkward_arguments() {
    let names = ["declared", "method", "packed", "packing", "pair", "vector"];
    for compiler in ["g++", "clang++"] {
        for flags in
            ["-O0", "-O2", "-O0 -fdebug-types-section", "-O0 -fdebug-types-section -gdwarf-4"]
        {
            let case = Case::new("conventions.cpp")
                .built_by(compiler)
                .built_with(flags)
                .built_with("-Wno-unknown-warning-option -Wno-return-type-c-linkage");
            let outcome = case.run();
            let expected = names.map(|name| format!("{name} predicted"));
            assert_eq!(outcome.verdicts(), expected, "{compiler} {flags}: {outcome:#?}");
            assert!(
                outcome.findings().iter().all(|finding| finding["values"]["K"] == 7),
                "{outcome:#?}"
            );
            assert_eq!(case.fixed().run().status, 0, "{compiler} {flags}");
        }
    }
}

#[test]
fn a_stripped_library_is_found_through_its_dynamic_symbols() {
    let case = linked_to(&library("-s"));
    case.assert_lines(&case.assert_caught("ledger observed"));
}

#[test]
fn every_version_of_a_symbol_is_probed() {
    let script = fixture("programs/ledger.map");
    linked_to(&library(&format!("-s -DVERSIONED -Wl,--version-script={}", script.display())))
        .assert_caught("ledger observed");
}

#[test]
fn an_ifunc_is_followed_to_its_implementations() {
    linked_to(&library("-s -DINDIRECT")).assert_caught("ledger observed");
}

#[test]
fn a_function_that_ends_in_an_indirect_tail_call_is_seen_to_return() {
    let library = library("-DTAIL_CALL");
    linked_to(&library).assert_caught("ledger observed");

    // Called through a pointer too, it has no known return site until one is learnt.
    let plugin = Case::new("ledger_user.c")
        .built_with("-DPLUGIN -DPACED")
        .argument(&library)
        .rounds(2000)
        .flag("--evidence=observed")
        .flag("--listen=127.0.0.1:0");
    let outcome = play_until_counted(&plugin, "violations_total", "evidence=\"observed\"");
    assert_eq!(outcome.verdicts(), ["ledger observed"]);
    assert_ne!(outcome.summary()["doubts"], 0);
    play_until_counted(&plugin.fixed(), "instances_total", "role=\"target\"").assert_clean();
}

/// Plays single rounds until the counter moves, and only then the rest. Left to itself, the program
/// could finish before a monitor on a busy machine has placed a new probe.
fn play_until_counted(case: &Case, counter: &str, label: &str) -> Outcome {
    let mut run = Process::start(&mut case.run_command());
    let address = run.wait_for("listening on ");
    wait_until(&format!("{counter} moves"), || {
        run.send("\n");
        let has_moved =
            |line: &str| line.contains(counter) && line.contains(label) && !line.ends_with(" 0");
        http_get(&address, "/metrics").lines().any(has_moved)
    });
    run.finish()
}

#[test]
fn clones_are_probed_and_inlining_is_warned_of() {
    let case = Case::new("optimised.c").built_with("-O3");
    assert!(
        run_tool(Command::new("nm").arg(case.program.build())).contains("set_balance.constprop")
    );
    let inlined_at = format!("optimised.c:{}", case.program.line_with("// inlined"));
    case.assert_caught("optimised observed")
        .assert_says(66, &["warning: `get_balance` was also inlined", &inlined_at]);

    let scratch = Scratch::new();
    let gone =
        case.contract(scratch.write("gone.contract", "contract c: get_balance only_inlined;"));
    gone.run().assert_says(125, &["`only_inlined`", "inlined everywhere"]);
}

#[test]
fn a_stripped_program_is_found_through_its_debug_file() {
    for (build_id, link, place) in
        [(true, false, "by id"), (false, true, "beside"), (false, true, "directory")]
    {
        let case = Case::new("account.c").built_with(if build_id {
            "-Wl,--build-id=0xc0ffee00"
        } else {
            "-Wl,--build-id=none"
        });
        let scratch = Scratch::new();
        let program = scratch.path("account");
        let debug = match place {
            "by id" => "debug/.build-id/c0/ffee00.debug",
            "beside" => "account.dbg",
            _ => "debug/account.dbg",
        };
        let debug = scratch.write(debug, "");
        run_tool(
            Command::new("objcopy")
                .args(["--only-keep-debug", "--compress-debug-sections"])
                .arg(case.program.build())
                .arg(&debug),
        );
        let link = link.then(|| format!("--add-gnu-debuglink={}", debug.display()));
        run_tool(
            Command::new("objcopy")
                .arg("--strip-all")
                .args(link)
                .arg(case.program.build())
                .arg(&program),
        );

        let run = |case: &Case| Outcome::of(case.monitor("run").arg("--").arg(&program));
        if place == "beside" {
            case.assert_lines(&run(&case));
            // A debug file of another build must not be believed.
            fs::copy(case.fixed().program.build(), &debug).unwrap();
        } else {
            case.assert_lines(&run(
                &case.flag(format!("--debug-dir={}", scratch.path("debug").display()))
            ));
        }
        run(&case).assert_says(125, &["no function `get_balance`", "stripped", "--debug-dir"]);
    }
}

#[test]
fn a_library_loaded_later_is_watched() {
    let case = Case::new("ledger_user.c").built_with("-DPLUGIN").argument(library(""));
    case.assert_lines(&case.assert_caught("ledger observed"));

    for (case, status) in [(case.fixed(), 0), (case, 1)] {
        let mut program = case.start();
        let monitor = case.attach_to(program.pid());
        monitor.wait_for("waiting for it to load");
        program.send("\n");
        monitor.wait_for("probes");
        program.send("\n");
        assert_eq!(program.finish().status, 0);
        monitor.finish().assert_says(status, &["\"targets\":1"]);
    }
}

#[test]
fn a_library_is_waited_for_however_slow_the_loader_is() {
    let brake = Program::new("programs/slow_loader.c").flags("-shared -fPIC -nostdlib").build();
    let case = linked_to(&library("")).built_with(&format!("-Wl,--audit,{}", brake.display()));
    let outcome = case.run();
    assert_eq!(outcome.verdicts(), ["ledger observed"], "{outcome:#?}");
}

#[test]
fn a_library_that_never_comes_is_an_error() {
    let other =
        Program::new("programs/ledger.c").flags("-shared -fPIC").named("libother.so").build();
    let case = Case::new("ledger_user.c").built_with("-DPLUGIN").argument(other);
    case.run()
        .assert_says(125, &["results were wrong", "no function `ledger_get` in libledger.so*"]);
}

#[test]
fn deleted_and_upgraded_files_are_probed_as_they_are_mapped() {
    let case = linked_to(&library(""));
    for (case, status) in [(case.fixed(), 0), (case, 1)] {
        let scratch = Scratch::new();
        let [program, installed] = ["ledger_user", "libledger.so"].map(|name| scratch.path(name));
        run_tool(
            Command::new("cp").arg(case.program.build()).arg(library("")).arg(scratch.path("")),
        );
        let running =
            start_waiting(Command::new(&program).env("LD_LIBRARY_PATH", scratch.path("")));
        fs::remove_file(program).unwrap();
        fs::remove_file(&installed).unwrap();
        fs::copy(library("-O0 -DTAIL_CALL"), installed).unwrap();
        case.watch(running.pid(), running).assert_says(status, &["\"targets\":1"]);
    }
}

#[test]
fn a_target_in_other_mount_and_pid_namespaces() {
    let case = linked_to(&library(""));
    for (case, status) in [(case.fixed(), 0), (case, 1)] {
        // At the same path, the host has another library.
        let scratch = Scratch::new();
        fs::copy(library("-O0 -DTAIL_CALL"), scratch.path("libledger.so")).unwrap();
        let script =
            r#"mount -t tmpfs none "$1" && cp "$2" "$1" && LD_LIBRARY_PATH="$1" exec "$3""#;
        let mut command = Command::new("unshare");
        command.args(["--pid", "--fork", "--mount-proc", "sh", "-c", script, "sh"]);
        let container =
            start_waiting(command.arg(scratch.path("")).arg(library("")).arg(case.program.build()));
        wait_until("it has forked", || container.has_child());
        let pid = container.children()[0];
        assert!(
            fs::read_to_string(format!("/proc/{pid}/status"))
                .unwrap()
                .contains(&format!("NSpid:\t{pid}\t1\n"))
        );
        case.watch(pid, container).assert_says(status, &["\"targets\":1"]);
    }
}

#[test]
fn malformed_debug_information_is_an_error() {
    let (case, scratch) = (Case::new("account.c"), Scratch::new());
    let junk =
        format!("--update-section=.debug_info={}", scratch.write("junk", [0xab; 300]).display());
    run_tool(
        Command::new("objcopy").arg(junk).arg(case.program.build()).arg(scratch.path("account")),
    );
    Outcome::of(case.monitor("run").arg("--").arg(scratch.path("account")))
        .assert_says(125, &["account: malformed DWARF"]);
}

#[test]
fn damaged_files_never_panic_the_planner() {
    use contractmon::{
        binary::{Binary, DebugSearch, Module, plan},
        contract::Contracts,
    };
    let case = Case::new("arguments.cpp");
    let contracts = Contracts::from_text(&fs::read_to_string(&case.contract).unwrap()).unwrap();
    let (whole, scratch) = (fs::read(case.program.build()).unwrap(), Scratch::new());
    // The padding around the cold string is not worth damaging.
    let places: Vec<usize> = (0..whole.len())
        .filter(|&place| whole[place.saturating_sub(16)..=place].iter().any(|&byte| byte != 0))
        .collect();
    let mut random = fastrand::Rng::with_seed(3);
    let (mut planned, mut refused) = (0, 0);
    for round in 0..600 {
        let mut bytes = whole.clone();
        match round % 4 {
            0 => bytes.truncate(random.usize(..whole.len())),
            1 => (0..4).for_each(|_| bytes[random.usize(..1024)] = random.u8(..)),
            2 => (0..8).for_each(|_| bytes[whole.len() - random.usize(1..2560)] = 0xff),
            _ => (0..60).for_each(|_| bytes[places[random.usize(..places.len())]] = random.u8(..)),
        }
        let outcome =
            Binary::open(&scratch.write("damaged", bytes), &DebugSearch::default()).map(|binary| {
                binary.functions().take(20).for_each(|symbol| drop(binary.locate(symbol.address)));
                let modules = [Module { binary: binary.into(), bias: 0 }];
                plan::loader_probes(&modules);
                plan::Plan::new(&contracts, &modules, &plan::Conditions::default()).is_ok()
            });
        *if outcome.unwrap_or(false) { &mut planned } else { &mut refused } += 1;
    }
    assert!(planned > 50 && refused > 150, "{planned} planned, {refused} refused");
}
