//! The two programs of Ebbstore: `ecadmin`, the command line, and `ebbd`, the server.

pub mod cli;
pub mod daemon;
mod data_dir;
mod files;
