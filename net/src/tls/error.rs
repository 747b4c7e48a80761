//! The reasons for which TLS files cannot be used.

use std::path::{Path, PathBuf};

use jiff::Timestamp;

use super::BadSubject;
use crate::config::ConfigError;

/// Why TLS files cannot be used. It names the file at fault, and never quotes it.
#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error(transparent)]
    Unreadable(#[from] ConfigError),
    #[error("cannot use {}: {fault}", path.display())]
    Unusable { path: PathBuf, fault: FileFault },
}

/// What is wrong with a PEM file that could be read.
#[derive(Debug, thiserror::Error)]
pub enum FileFault {
    #[error("it is not a certificate in PEM form")]
    NoCertificate,
    #[error("it is not a private key in PEM form")]
    NoKey,
    #[error("other users have access to it; `chmod 600` makes it private")]
    ExposedKey,
    /// Holds what the TLS library said.
    #[error("it is not the certificate's key ({0})")]
    WrongKey(String),
    /// A certificate cannot serve as an authority's. This holds what the TLS library said.
    #[error("{0}")]
    BadAuthority(String),
    #[error("{0}")]
    BadSubject(BadSubject),
    #[error("it is for another cluster, {0:?}")]
    OtherCluster(String),
    #[error("it expired at {0}")]
    Expired(Timestamp),
    #[error("{} does not vouch for it ({cause})", authorities.display())]
    Untrusted { authorities: PathBuf, cause: String },
}

impl FileFault {
    pub(super) fn in_file(self, path: &Path) -> TlsError {
        TlsError::Unusable { path: path.to_owned(), fault: self }
    }
}
