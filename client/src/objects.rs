//! Values of any size, which are read and written as streams. `docs/objects.md` says how they are stored.

use std::ops::RangeBounds;

use bytes::Bytes;
use futures::Stream;

use crate::{Attributes, Condition, Error, Stat};

/// One version of a key's value.
///
/// If the key is overwritten or deleted, this version can still be read for the setting `collect_after`, unless
/// the cluster is full.
pub struct Object(pub(crate) ebb_router::Object);

impl Object {
    /// Its size, version and attributes.
    pub fn stat(&self) -> &Stat {
        self.0.stat()
    }

    /// The bytes of a range, in order, in pieces of up to 4 MiB. What lies past the end is left out.
    ///
    /// The stream gives either every byte or an error.
    pub fn read<R: RangeBounds<u64>>(
        &self,
        range: R,
    ) -> impl Stream<Item = Result<Bytes, Error>> + Send + Unpin + use<R> {
        self.0.read(range)
    }
}

/// An object that has been sent and is not yet visible.
///
/// If it is dropped, or its process dies, the cluster collects what was sent.
#[must_use = "the key changes only at commit"]
pub struct Upload(pub(crate) ebb_router::Upload);

impl Upload {
    /// Sets what is stored with the object.
    pub fn with_attributes(self, attributes: Attributes) -> Upload {
        Upload(self.0.with_attributes(attributes))
    }

    /// Makes the object the key's value, all at once, if the condition holds.
    pub async fn commit(self, condition: Option<Condition>) -> Result<Stat, Error> {
        self.0.commit(condition).await
    }

    /// Lets the cluster collect what was sent at once, and not after `collect_after`.
    pub async fn abort(self) {
        self.0.abort().await;
    }
}
