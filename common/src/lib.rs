//! Ebbstore's model: identifiers, records, the cluster map and placement. Nothing here does I/O.
//!
//! The message types come from `proto/ebb/model`, where their fields are documented. The modules
//! here give them their behaviour.

mod backoff;
mod coverage;
mod ids;
pub mod limits;
pub mod map;
pub mod placement;
pub mod planted;
mod record;
mod release;
pub mod schedule;
pub mod scrub;
pub mod settings;
pub mod text;
mod time;
pub mod wire;

mod model {
    include!(concat!(env!("OUT_DIR"), "/ebb.model.rs"));
}

pub use backoff::Backoff;
pub use ids::{BadVersion, Epoch, NodeId, RequestId, Token, TokenRange, Version};
pub use model::*;
pub use record::{InvalidInput, Key, Value};
pub use release::{FeatureLevel, TooOld};
pub use time::Time;

impl From<command::Kind> for Command {
    fn from(kind: command::Kind) -> Command {
        Command { kind: Some(kind), act: None }
    }
}
