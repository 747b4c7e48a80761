//! What the benchmarks share.

mod dev;
mod figures;
mod load;
mod process;

pub use dev::DevCluster;
pub use figures::{Spread, heading, number};
pub use load::{KIB, Load, MIB, Records, Store, Timings};
pub use process::{Server, cpu_seconds, free_addresses, peak_mib};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
