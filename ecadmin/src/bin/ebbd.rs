//! Runs a coordinator or a data node.

fn main() {
    ecadmin::daemon::main()
}
