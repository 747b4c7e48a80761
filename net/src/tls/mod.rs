//! Mutual TLS: what a certificate says, and credentials that follow their files as they are renewed. See
//! `docs/security.md`.
//!
//! A certificate's subject holds its cluster (O), its role (OU) and its name (CN). Servers are known by
//! their role and not by their address, which can change.

mod credentials;
mod error;
mod https;
mod pem;
mod reloading;
mod subject;

use std::path::{Path, PathBuf};
use std::sync::Arc;

pub use credentials::Credentials;
pub use error::{FileFault, TlsError};
pub use https::{Https, HttpsFiles};
use rustls::crypto::CryptoProvider;
use serde::{Deserialize, Serialize};
pub use subject::{BadRole, BadSubject, Role, Subject};

/// The DNS name that every server's certificate has, and no other certificate. Callers check for it in place of the
/// server's address, and never look it up.
pub const SERVER_NAME: &str = "node.ebbstore.invalid";

/// Where the PEM files for mutual TLS are. They are read again when they change.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsFiles {
    /// The certificates of the authorities to trust.
    pub ca: PathBuf,
    /// This party's certificate.
    pub cert: PathBuf,
    /// Its private key, which other users must not be able to read.
    pub key: PathBuf,
}

impl TlsFiles {
    /// The files with the usual names in a directory.
    pub fn in_dir(dir: impl AsRef<Path>) -> TlsFiles {
        let dir = dir.as_ref();
        TlsFiles { ca: dir.join("ca.pem"), cert: dir.join("cert.pem"), key: dir.join("key.pem") }
    }

    /// The same files, with relative paths taken to start at `base`.
    #[must_use]
    pub fn under(&self, base: &Path) -> TlsFiles {
        TlsFiles { ca: base.join(&self.ca), cert: base.join(&self.cert), key: base.join(&self.key) }
    }
}

/// The cryptography that all TLS connections use.
fn provider() -> Arc<CryptoProvider> {
    #[allow(deprecated, reason = "the other provider adds post-quantum key exchange, and a long C build")]
    Arc::new(rustls::crypto::ring::default_provider())
}
