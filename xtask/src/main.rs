//! The project's chores. Each installs what it needs, with `sudo` unless run as root.

mod agent;
mod bench;
mod demo;
mod ebpf;
mod java;
mod noise;
mod package;
mod shell;
mod test;
mod vm;

use clap::Parser;

#[derive(Parser)]
#[command(bin_name = "cargo xtask")]
enum Task {
    /// Catch a real bug in a program that uses SQLite, or in ActiveMQ, then watch the fixed one
    Demo(demo::Args),
    /// Run the quick tests, including those that load eBPF; --full runs all
    Test(test::Args),
    /// Measure what watching costs
    Bench(bench::Args),
    /// Rebuild the checked-in eBPF object
    BuildEbpf(ebpf::Args),
    /// Rebuild the checked-in jar of the Java agent
    BuildAgent(agent::Args),
    /// Measure how much more often `run --noise` makes a rare bug happen
    BenchNoise(noise::Args),
    /// Build the Debian package
    Package(package::Args),
}

fn main() -> std::process::ExitCode {
    let outcome = match Task::parse() {
        Task::Bench(args) => bench::run(&args),
        Task::Demo(args) => demo::run(&args),
        Task::Package(args) => package::run(&args),
        Task::Test(args) => test::run(&args),
        Task::BuildEbpf(args) => ebpf::build(&args),
        Task::BuildAgent(args) => agent::build(&args),
        Task::BenchNoise(args) => noise::run(&args),
    };
    outcome.inspect_err(|error| eprintln!("error: {error:#}")).map_or(1, |()| 0).into()
}
