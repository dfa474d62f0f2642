fn main() -> std::process::ExitCode {
    contractmon::cli::main()
}
