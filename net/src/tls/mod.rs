//! Mutual TLS: what a certificate says, and credentials that follow their files as they are renewed.
//!
//! A certificate's subject holds its cluster (O), its role (OU) and its name (CN). Servers are known by
//! their role and not by their address, which can change.

mod credentials;
mod https;
mod renewal;

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

pub use credentials::Credentials;
pub use https::{Https, HttpsFiles};
use jiff::Timestamp;
use rustls::pki_types::CertificateDer;
use serde::{Deserialize, Serialize};
use x509_parser::x509::AttributeTypeAndValue;

/// The name that every server's certificate has and no other. It is never looked up.
pub const SERVER_NAME: &str = "node.ebbstore.invalid";

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct TlsError(pub String);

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
    /// The usual names in a directory.
    pub fn in_dir(dir: impl AsRef<Path>) -> TlsFiles {
        let [ca, cert, key] = ["ca.pem", "cert.pem", "key.pem"].map(|name| dir.as_ref().join(name));
        TlsFiles { ca, cert, key }
    }

    /// Takes relative paths as starting at `base`.
    #[must_use]
    pub fn under(&self, base: &Path) -> TlsFiles {
        TlsFiles { ca: base.join(&self.ca), cert: base.join(&self.cert), key: base.join(&self.key) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// A coordinator or a data node.
    Node,
    Admin,
    /// Sees the metrics, the dashboard and the status, but no key and no value.
    Monitor,
    Client,
}

impl Role {
    pub const ALL: [Role; 4] = [Role::Node, Role::Admin, Role::Monitor, Role::Client];
}

impl fmt::Display for Role {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            Role::Node => "node",
            Role::Admin => "admin",
            Role::Monitor => "monitor",
            Role::Client => "client",
        })
    }
}

impl FromStr for Role {
    type Err = String;

    fn from_str(text: &str) -> Result<Role, String> {
        let role = Role::ALL.into_iter().find(|role| role.to_string().eq_ignore_ascii_case(text));
        role.ok_or_else(|| format!("{text:?} is not a role; the roles are node, admin, monitor and client"))
    }
}

/// What a certificate says of its holder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Subject {
    pub cluster: String,
    pub role: Role,
    pub name: String,
    pub expires: Timestamp,
}

impl Subject {
    pub fn of(certificate: &CertificateDer) -> Result<Subject, String> {
        fn only<'a>(
            mut values: impl Iterator<Item = &'a AttributeTypeAndValue<'a>>,
            what: &str,
        ) -> Result<String, String> {
            let value = values.next().and_then(|value| value.as_str().ok()).filter(|_| values.next().is_none());
            value.map(str::to_owned).ok_or_else(|| format!("the certificate's subject does not name one {what}"))
        }
        let (_, parsed) = x509_parser::parse_x509_certificate(certificate)
            .map_err(|error| format!("the certificate is malformed: {error}"))?;
        let subject = parsed.subject();
        Ok(Subject {
            cluster: only(subject.iter_organization(), "cluster (O)")?,
            role: only(subject.iter_organizational_unit(), "role (OU)")?.parse()?,
            name: only(subject.iter_common_name(), "holder (CN)")?,
            expires: Timestamp::from_second(parsed.validity().not_after.timestamp()).unwrap_or(Timestamp::MAX),
        })
    }
}
