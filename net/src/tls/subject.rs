//! What a certificate says of its holder. See "Roles" in `docs/security.md`.

use std::fmt;
use std::str::FromStr;

use jiff::Timestamp;
use rustls::pki_types::CertificateDer;
use x509_parser::x509::AttributeTypeAndValue;

/// Decides which calls the holder of a certificate may make.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// A coordinator or a data node.
    Node,
    /// An operator, who may run every command, and do all that a monitor or a client may.
    Admin,
    /// A monitor sees the metrics, the dashboard and the status, but no key and no value.
    Monitor,
    /// A client reads, writes and lists every bucket.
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

/// Holds a text that was given as a role, and is none.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a role; the roles are node, admin, monitor and client")]
pub struct BadRole(String);

impl FromStr for Role {
    type Err = BadRole;

    fn from_str(text: &str) -> Result<Role, BadRole> {
        let role = Role::ALL.into_iter().find(|role| role.to_string().eq_ignore_ascii_case(text));
        role.ok_or_else(|| BadRole(text.to_owned()))
    }
}

/// What a certificate says of its holder.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Subject {
    /// The name of the cluster, which is the subject's organization (O).
    pub cluster: String,
    /// The role is the subject's organizational unit (OU).
    pub role: Role,
    /// The holder's name, which is the subject's common name (CN). It goes into the audit trail.
    pub name: String,
    pub expires: Timestamp,
}

/// Why a certificate does not say who its holder is.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadSubject {
    #[error("the certificate is malformed: {0}")]
    Malformed(String),
    /// The named attribute is missing, repeated, or not text.
    #[error("the certificate's subject does not name one {0}")]
    Attribute(&'static str),
    #[error(transparent)]
    Role(#[from] BadRole),
}

impl Subject {
    /// Reads a certificate. It does not check who signed it.
    pub fn of(certificate: &CertificateDer) -> Result<Subject, BadSubject> {
        let (_, parsed) = x509_parser::parse_x509_certificate(certificate)
            .map_err(|error| BadSubject::Malformed(error.to_string()))?;
        let subject = parsed.subject();
        Ok(Subject {
            cluster: only_value(subject.iter_organization(), "cluster (O)")?,
            role: only_value(subject.iter_organizational_unit(), "role (OU)")?.parse()?,
            name: only_value(subject.iter_common_name(), "holder (CN)")?,
            expires: Timestamp::from_second(parsed.validity().not_after.timestamp()).unwrap_or(Timestamp::MAX),
        })
    }
}

/// The text of an attribute that must be in the subject exactly once.
fn only_value<'a>(
    mut values: impl Iterator<Item = &'a AttributeTypeAndValue<'a>>,
    attribute: &'static str,
) -> Result<String, BadSubject> {
    if let Some(value) = values.next()
        && values.next().is_none()
        && let Ok(text) = value.as_str()
    {
        return Ok(text.to_owned());
    }
    Err(BadSubject::Attribute(attribute))
}
