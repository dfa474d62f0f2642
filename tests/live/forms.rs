//! Every form of instruction that may be probed behaves the same with a probe on it, and processes
//! and kernels that a probe could harm are refused.

mod cases;

use std::{fs::File, path::Path, process::Command};

use cases::{CASE_BYTES, Case, cases_of, with_idle_rex_bits};
use contract_common::register;
use contractmon::{
    binary::{
        Binary, DebugSearch, SymbolKind,
        code::{Form, Step, allowed_forms, step_of},
        flow::Body,
        slide::{Rules, Wanted, slide},
    },
    probe::count_hits,
};
use iced_x86::{FlowControl, Mnemonic};

use crate::{
    budget::has_multi_links,
    harmless::has_probes,
    support::{Outcome, Process, Program, Scratch, contractmon},
    watching,
};

/// The registers, flags and memory that one case left.
struct States {
    alone: String,
    probed: String,
}

/// Runs each case without a probe and then with one, which must fire exactly once.
fn run_both_ways(cases: &[Case]) -> Vec<States> {
    let scratch = Scratch::new();
    let stored = cases.iter().enumerate().flat_map(|(index, case)| case.stored(index));
    let path = scratch.write("cases", stored.collect::<Vec<u8>>());
    let runner = Program::new("programs/forms.c").build();
    let mut program = Process::start(Command::new(runner).arg(&path));
    program.wait_for("end of pass 1");
    let offsets: Vec<u64> = (0..cases.len() as u64).map(|index| index * CASE_BYTES).collect();
    let hits = count_hits(program.pid(), &File::open(path).unwrap(), &offsets, || {
        program.send("\n");
        program.wait_for("end of pass 2");
    });
    for (case, hits) in cases.iter().zip(hits.unwrap()) {
        assert_eq!(hits, 1, "the probe on {:02x?}", case.bytes);
    }
    let outcome = program.finish();
    let states: Vec<&str> = outcome.stdout.lines().filter(|line| line.contains('=')).collect();
    assert_eq!((outcome.status, states.len()), (0, 2 * cases.len()));
    let (alone, probed) = states.split_at(cases.len());
    let pairs = alone.iter().zip(probed);
    pairs
        .map(|(alone, probed)| States { alone: (*alone).into(), probed: (*probed).into() })
        .collect()
}

fn all_cases(form: &Form) -> Vec<Case> {
    let mut cases = cases_of(form);
    cases.extend(cases.iter().find_map(|case| with_idle_rex_bits(form, case)));
    assert!(!cases.is_empty(), "{form:x?}");
    for case in &cases {
        let instruction = case.instruction();
        assert_eq!(
            (instruction.len(), step_of(&instruction)),
            (case.bytes.len(), Some(form.step)),
            "{:02x?} of {form:x?}",
            case.bytes
        );
    }
    cases
}

/// For kernels where each probe takes 100 ms to come off: one case of each form that the kernel
/// treats specially, and of every tenth of the others.
fn sample(forms: &[Form]) -> Vec<Case> {
    let chosen = forms.iter().enumerate().filter_map(|(index, form)| {
        let cases = all_cases(form);
        let case = &cases[index / 10 % cases.len()];
        let is_special =
            form.step == Step::Emulated || case.instruction().flow_control() != FlowControl::Next;
        (is_special || index % 10 == 0).then(|| case.clone())
    });
    chosen.collect()
}

#[track_caller]
fn assert_same_when_probed(cases: &[Case]) -> Vec<States> {
    let states = run_both_ways(cases);
    for (case, States { alone, probed }) in cases.iter().zip(&states) {
        assert_eq!(alone, probed, "{:?}: {:02x?}", case.instruction().code(), case.bytes);
    }
    states
}

#[test]
fn every_allowed_form_does_the_same_with_a_probe_on_it() {
    let forms = allowed_forms();
    if !has_multi_links() {
        assert_same_when_probed(&sample(&forms));
        return;
    }
    let cases: Vec<Case> = forms.iter().flat_map(all_cases).collect();
    let states = assert_same_when_probed(&cases);
    println!("{} forms, {} cases", forms.len(), cases.len());
    // The cases are worth something only if branches really go both ways.
    for (case, state) in cases.iter().zip(&states) {
        let (instruction, went) = (case.instruction(), &state.alone[.."branched=0".len()]);
        match instruction.flow_control() {
            FlowControl::Next => assert_eq!(went, "branched=0"),
            FlowControl::ConditionalBranch => assert!(
                cases.iter().zip(&states).any(|(other, state)| {
                    other.bytes == case.bytes && !state.alone.starts_with(went)
                }),
                "{:?} goes only one way",
                instruction.code()
            ),
            _ => assert_eq!(went, "branched=1", "{:02x?}", case.bytes),
        }
    }
}

#[test]
fn the_comparison_catches_forms_that_the_kernel_gets_wrong() {
    // A stepped `pushf` stores the trap flag, and an `xchg` with r8 is taken for a nop.
    let cases = [&[0x9c][..], &[0x41, 0x90], &[0x49, 0x90]].map(Case::of);
    for case in &cases {
        assert_eq!(step_of(&case.instruction()), None);
    }
    // Later kernels have mended some of them.
    let mut states = run_both_ways(&cases).into_iter();
    assert!(
        states.any(|States { alone, probed }| alone != probed),
        "this kernel runs them all rightly"
    );
}

#[test]
fn a_probe_slides_past_a_form_that_is_not_allowed() {
    // With and without uretprobes, which leave return sites alone.
    for flags in ["", "-DUNWINDS"] {
        let case = watching::Case::new("odd_forms.c").built_with(flags);
        let outcome = case.assert_caught("account observed");
        assert_eq!(outcome.stdout, "read 42\n0 of 1 results were wrong\n");
        assert_eq!(outcome.findings()[0]["values"]["V"], 42, "{outcome:#?}");
    }
}

#[test]
fn the_list_is_broad_enough_for_real_libraries() {
    use register::{R8, R9, RAX, RCX, RDI, RDX, RSI};
    let whole = |register| Wanted { register, bytes: 8 };
    let (arguments, result) = ([RDI, RSI, RDX, RCX, R8, R9].map(whole), [whole(RAX)]);
    for name in ["libc.so.6", "libsqlite3.so.0", "libglib-2.0.so.0", "libstdc++.so.6"] {
        let path = Path::new("/usr/lib/x86_64-linux-gnu").join(name);
        let binary = Binary::open(&path, &DebugSearch::default()).unwrap();
        let exported = binary.functions().filter(|symbol| symbol.is_exported);
        let plain = exported.filter(|symbol| symbol.kind == SymbolKind::Function);
        let mut addresses: Vec<u64> = plain.map(|symbol| symbol.address).collect();
        addresses.dedup();
        let (mut entries, mut return_sites) = (Vec::new(), Vec::new());
        for address in addresses {
            let Some(body) = Body::at(&binary, address) else { continue };
            let fits = |start, wanted| slide(&body, start, Rules { wanted, ..Rules::default() });
            entries.push(fits(address, &arguments).is_some());
            for instruction in &body.instructions {
                let next = instruction.next_ip();
                if instruction.mnemonic() == Mnemonic::Call && body.range.contains(&next) {
                    return_sites.push(fits(next, &result).is_some());
                }
                assert!(instruction.mnemonic() != Mnemonic::Ret || step_of(instruction).is_some());
            }
        }
        for (what, places, least) in
            [("entries", entries, 0.995), ("return sites", return_sites, 0.98)]
        {
            let usable = places.iter().filter(|&&fits| fits).count();
            println!("{name}: {usable} of {} {what}", places.len());
            assert!(usable as f64 >= least * places.len() as f64 && usable > 0, "{name}: {what}");
        }
    }
}

#[test]
fn an_old_kernel_is_refused_and_the_doctor_says_so() {
    let on_linux_2_6 = |command: &Command| {
        let mut old = Command::new("setarch");
        Outcome::of(old.arg("--uname-2.6").arg(command.get_program()).args(command.get_args()))
    };
    let run = on_linux_2_6(&watching::Case::new("account.c").run_command());
    run.assert_says(125, &["Linux 2.6 is older than 6.1"]);
    assert_eq!(run.stdout, "");
    let doctor = on_linux_2_6(contractmon().arg("doctor"));
    assert!(doctor.status != 0 && doctor.stdout.contains("upgrade to Linux 6.1+"), "{doctor:#?}");
}

/// `command`, in a mount namespace of its own where the host seems to have shadow stacks, and where
/// `thread_status` says that its thread has one.
fn with_shadow_stacks(
    scratch: &Scratch,
    command: &Command,
    thread_status: Option<&str>,
) -> Command {
    let script = r#"mount --bind "$1" /proc/cpuinfo && { [ -z "$3" ] || mount --bind "$2" "$3"; } &&
        shift 3 && exec "$@""#;
    let mut wrapped = Command::new("unshare");
    wrapped
        .args(["--mount", "sh", "-c", script, "sh"])
        .arg(scratch.write("cpuinfo", "flags\t\t: fpu user_shstk\n"))
        .arg(scratch.write("status", "x86_Thread_features:\tshstk \n"))
        .arg(thread_status.unwrap_or_default())
        .arg(command.get_program())
        .args(command.get_args());
    wrapped
}

#[test]
fn a_process_with_a_shadow_stack_on_any_thread_is_refused() {
    let (case, scratch) = (watching::Case::new("account.c"), Scratch::new());
    let program = case.start();
    let threads = std::fs::read_dir(format!("/proc/{}/task", program.pid())).unwrap();
    let newest = threads.last().unwrap().unwrap();
    let status = newest.path().join("status");
    let mut attach = case.monitor("attach");
    attach.args(["--pid", &program.pid().to_string()]);
    let thread = format!("thread {} has a shadow stack", newest.file_name().display());
    Outcome::of(&mut with_shadow_stacks(&scratch, &attach, status.to_str()))
        .assert_says(2, &[&thread]);
    assert!(!has_probes(program.pid()));
    assert_eq!(program.finish().status, 0);
}

#[test]
fn a_program_whose_loader_will_turn_on_shadow_stacks_is_refused() {
    let (case, scratch) = (watching::Case::new("account.c"), Scratch::new());
    let mut run = with_shadow_stacks(&scratch, &case.run_command(), None);
    assert_eq!(Outcome::of(&mut run).verdicts(), ["account observed"]);
    let refused = Outcome::of(run.env("GLIBC_TUNABLES", "glibc.cpu.hwcaps=SHSTK"));
    refused.assert_says(125, &["asks for shadow stacks"]);
    assert_eq!(refused.stdout, "");
}
