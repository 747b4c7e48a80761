//! Stores, fetches and operates.

fn main() -> std::process::ExitCode {
    ecadmin::cli::main()
}
