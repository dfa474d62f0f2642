//! Traces that are packed, or that would fill memory.

use std::{fmt::Write as _, io::Write as _};

use flate2::{Compression, write::GzEncoder};
use ruzstd::encoding::{CompressionLevel, compress_to_vec};

use crate::{
    replay::replay,
    support::{Outcome, Process, Scratch, contractmon, fixture},
};

const HEADER: &str = "{\"format\":\"contractmon-trace\",\"version\":1}\n";
const CONTRACT: &str = "contract c: a(X) b(X) <- s(X);";

type Packer = fn(&[u8]) -> Vec<u8>;
const PACKERS: [(&str, Packer); 2] = [("gzip", gzip), ("zstd", zstd)];

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zstd(bytes: &[u8]) -> Vec<u8> {
    compress_to_vec(bytes, CompressionLevel::Fastest)
}

fn interleaved() -> Vec<u8> {
    std::fs::read(fixture("traces/interleaved.jsonl")).unwrap()
}

/// The file's name says nothing of its content.
fn replay_bytes(trace: &[u8]) -> Outcome {
    let scratch = Scratch::new();
    replay(&fixture("traces/interleaved.contract"), &scratch.write("trace.jsonl", trace))
}

#[test]
fn a_packed_trace_gives_the_same_report() {
    let trace = interleaved();
    let plain = replay_bytes(&trace);
    assert_eq!(plain.status, 1);
    let skippable = [0x50, 0x2a, 0x4d, 0x18, 2, 0, 0, 0, 7, 7].to_vec();
    let wide: Vec<u8> = trace.iter().flat_map(|&byte| [byte, 0]).collect();
    let mut forms = vec![[skippable.clone(), zstd(&trace), skippable].concat()];
    for (_, pack) in PACKERS {
        let (head, tail) = trace.split_at(trace.len() / 2);
        forms.extend([pack(&trace), [pack(head), pack(b""), pack(tail)].concat(), pack(&wide)]);
    }
    for packed in forms {
        assert_eq!(replay_bytes(&packed).stdout, plain.stdout);
        let mut command = contractmon();
        command.args(["replay", "--format=json", "-", "-c"]);
        let mut process = Process::start(command.arg(fixture("traces/interleaved.contract")));
        process.send(&packed);
        assert_eq!(process.finish().stdout, plain.stdout);
    }
}

#[test]
fn a_cut_or_damaged_stream_is_an_error_with_its_place() {
    for (tool, pack) in PACKERS {
        let packed = pack(&interleaved());
        for length in [5, packed.len() / 2, packed.len() - 1] {
            let words = format!("the {tool} stream is cut off after {length} bytes");
            replay_bytes(&packed[..length]).assert_says(2, &["trace.jsonl: line ", &words]);
        }
        let stream = format!("the {tool} stream is ");
        for at in (12..packed.len()).step_by(9).chain([packed.len() - 1]) {
            let mut damaged = packed.clone();
            damaged[at] ^= 0x55;
            replay_bytes(&damaged).assert_says(2, &["trace.jsonl: line ", &stream]);
        }
        let followed = [&packed[..], b"something that is not packed\n"].concat();
        replay_bytes(&followed).assert_says(2, &["damaged at or before byte"]);
        replay_bytes(&pack(format!("{HEADER}nonsense\n").as_bytes()))
            .assert_says(2, &["line 2: not a JSON"]);
    }
    replay_bytes(b"\xfd7zXZ\0").assert_says(2, &["`xz -dc`"]);
}

/// Replays with its data limited to `mib`, so that it dies if it needs more.
fn replay_within(mib: u64, trace: &[u8]) -> Outcome {
    let scratch = Scratch::new();
    let mut command = std::process::Command::new("sh");
    command.arg("-c").arg(format!("ulimit -d {} && exec \"$@\"", mib << 10)).arg("sh");
    command.arg(contractmon().get_program()).args(["replay", "--format=json", "-c"]);
    command.arg(scratch.write("a.contract", CONTRACT)).arg(scratch.write("trace", trace));
    Outcome::of(command.env_remove("DEBUGINFOD_URLS"))
}

#[test]
fn a_bomb_does_not_fill_memory() {
    for (_, pack) in PACKERS {
        for (start, filler) in [(&b"{ "[..], &b"  "[..]), (b"{\0", b" \0")] {
            let bomb = [pack(start), pack(&filler.repeat(1 << 19)).repeat(1024)].concat();
            replay_within(64, &bomb).assert_says(2, &["line 1: longer than the limit"]);
        }
    }
    let huge_window = [0x28, 0xb5, 0x2f, 0xfd, 0, 0xa8, 1, 0, 0];
    replay_within(64, &huge_window).assert_says(2, &["a window of over 128 MiB"]);
}

#[test]
fn long_names_and_calls_that_never_return_do_not_fill_memory() {
    let long = "x".repeat(1 << 19);
    let member = |line: String| gzip(line.as_bytes());
    // Each line is two members, of which the long one is packed only once.
    let in_threads = |count: u32, rest: String| {
        let rest = member(rest);
        let lines = (0..count).flat_map(|tid| [member(format!("{{\"tid\":{tid},")), rest.clone()]);
        [gzip(HEADER.as_bytes())].into_iter().chain(lines).flatten().collect::<Vec<u8>>()
    };
    let calls = in_threads(400, format!("\"op\":\"enter\",\"fn\":\"a\",\"args\":[\"{long}\"]}}\n"));
    replay_within(160, &calls).assert_says(0, &["evicted to bound memory"]);
    let names = in_threads(200, format!("\"op\":\"thread_name\",\"name\":\"{long}\"}}\n"));
    assert_eq!(replay_within(64, &names).summary()["events"], 200);
}

fn call(trace: &mut String, tid: u32, name: &str) {
    writeln!(trace, r#"{{"tid":{tid},"op":"enter","fn":"{name}","args":[1]}}"#).unwrap();
    writeln!(trace, r#"{{"tid":{tid},"op":"exit","fn":"{name}"}}"#).unwrap();
}

/// Processes that each make a whole target, and end if `are_ended`.
fn crowd(trace: &mut String, count: u32, are_ended: bool) {
    for pid in 10..10 + count {
        writeln!(trace, r#"{{"op":"process","process":{pid}}}"#).unwrap();
        call(trace, 1, "a");
        call(trace, 1, "b");
        trace.push_str(if are_ended { "{\"op\":\"process_end\"}\n" } else { "" });
    }
    trace.push_str("{\"op\":\"process\",\"process\":0}\n");
}

#[test]
fn processes_that_never_end_are_evicted_and_counted() {
    for (count, are_ended, verdict) in
        [(30_000, false, "inconclusive"), (30_000, true, "clean"), (2_000, false, "clean")]
    {
        let mut trace = HEADER.to_owned();
        crowd(&mut trace, count, are_ended);
        let summary = replay_within(128, trace.as_bytes()).summary();
        assert_eq!(summary["contracts"][0]["verdict"], verdict, "{summary}");
        assert_eq!(summary["contracts"][0]["targets"], count);
        assert_eq!(summary["evictions"] == 0, verdict == "clean", "{summary}");
    }
}

#[test]
fn an_evicted_process_is_checked_again_when_it_comes_back() {
    let mut trace = HEADER.to_owned();
    call(&mut trace, 1, "a");
    crowd(&mut trace, 30_000, false);
    for (tid, name) in [(1, "a"), (2, "s"), (1, "b")] {
        call(&mut trace, tid, name);
    }
    assert_eq!(replay_within(128, trace.as_bytes()).verdicts(), ["c observed"]);
}
