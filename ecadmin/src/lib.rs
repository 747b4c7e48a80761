//! The two programs of Ebbstore: `ecadmin`, the command line, and `ebbd`, the server.

pub mod cli;
pub mod daemon;
mod data_dir;
mod files;

/// The C library's is slower at small allocations, and maps a large value's buffers anew each time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
