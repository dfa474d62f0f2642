//! The project's chores. Each installs what it needs, with `sudo` unless run as root.

mod ebpf;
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
}

fn main() -> std::process::ExitCode {
    let outcome = match Task::parse() {
        Task::Test(args) => test::run(&args),
        Task::BuildEbpf(args) => ebpf::build(&args),
    };
    outcome.inspect_err(|error| eprintln!("error: {error:#}")).map_or(1, |()| 0).into()
}
