//! The `ebbd` program. The `ecadmin` package builds it, so that one `cargo install` gives both programs.

fn main() {
    ebbd::main()
}
