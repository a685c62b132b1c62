//! The `walmend` command.

fn main() -> std::process::ExitCode {
    walmend::cli::main()
}
