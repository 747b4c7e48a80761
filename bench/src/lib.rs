//! What the benchmarks share: clusters to run on, a checked load, and figures to print.
//!
//! Each benchmark is a program in `bin/`. `docs/performance.md` and `docs/papers.md` have their results.

mod dev;
mod figures;
mod load;
mod process;

pub use dev::{DevCluster, elements};
pub use figures::{Spread, heading, increases, number};
pub use load::{KIB, Load, MIB, Records, Store, Timings};
pub use process::{Server, cpu_seconds, free_addresses, peak_mib};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
