//! The project's chores. Each installs what it needs, with `sudo` unless run as root.

mod ebpf;
mod noise;
mod shell;
mod test;

use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Run all tests, including those that load eBPF
    Test(test::Args),
    /// Rebuild the checked-in eBPF object
    BuildEbpf(ebpf::Args),
    /// Measure how much more often `run --noise` makes a rare bug happen
    BenchNoise(noise::Args),
}

fn main() -> std::process::ExitCode {
    let outcome = match Task::parse() {
        Task::Test(args) => test::run(&args),
        Task::BuildEbpf(args) => ebpf::build(&args),
        Task::BenchNoise(args) => noise::run(&args),
    };
    outcome.inspect_err(|error| eprintln!("error: {error:#}")).map_or(1, |()| 0).into()
}
