//! A cluster's certificate authority. See `docs/security.md`.

#[cfg(test)]
mod tests;

use std::time::Duration;

use ebb_net::tls::{Role, SERVER_NAME, Subject};
use jiff::Timestamp;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use time::OffsetDateTime;

/// How long an authority's own certificate is valid.
const AUTHORITY_LIFETIME: Duration = Duration::from_secs(20 * 365 * 24 * 3600);
/// A new certificate is valid from this long ago, for machines whose clocks are behind.
const BACKDATING: Duration = Duration::from_secs(24 * 3600);

/// The domain of [`SERVER_NAME`]. No host that is asked for may lie in it, or a gateway's certificate could cover that
/// name and pass for a node's.
const RESERVED_DOMAIN: &str = ".ebbstore.invalid";

/// A certificate and its private key, as PEM.
pub struct Issued {
    pub cert: String,
    pub key: String,
}

/// Signs the certificates of one cluster.
pub struct Authority(Issuer<'static, KeyPair>);

/// Why a certificate could not be made.
#[derive(Debug, thiserror::Error)]
pub enum IssueError {
    #[error(transparent)]
    Certificate(#[from] rcgen::Error),
    #[error(transparent)]
    Date(#[from] time::error::ComponentRange),
}

impl Authority {
    /// Makes the certificate and the key of a new authority. That key is all that it takes to act as anyone in the
    /// cluster.
    pub fn create(cluster: &str) -> Result<Issued, IssueError> {
        // Two authorities of one cluster must differ in name, so that one can take over from the other.
        let name = format!("Ebbstore authority {:08x}", rand::random::<u32>());
        let attributes = [(DnType::OrganizationName, cluster), (DnType::CommonName, &name)];

        let mut parameters = common_parameters(Vec::new(), &attributes, Timestamp::now() + AUTHORITY_LIFETIME)?;
        // It may sign certificates, but not those of further authorities.
        parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];

        let key = KeyPair::generate()?;
        Ok(Issued { cert: parameters.self_signed(&key)?.pem(), key: key.serialize_pem() })
    }

    /// Opens an authority from what [`Authority::create`] gave.
    pub fn open(issued: &Issued) -> Result<Authority, IssueError> {
        let key = KeyPair::from_pem(&issued.key)?;
        Ok(Authority(Issuer::from_ca_cert_pem(&issued.cert, key)?))
    }

    /// Makes a key, and a certificate for it. `hosts` are a server's names and addresses, for browsers and other tools
    /// that go by those.
    pub fn issue(&self, subject: &Subject, hosts: &[String]) -> Result<Issued, IssueError> {
        let role = subject.role.to_string();
        let attributes = [
            (DnType::OrganizationName, subject.cluster.as_str()),
            (DnType::OrganizationalUnitName, &role),
            (DnType::CommonName, &subject.name),
        ];
        let hosts = certified_hosts(subject.role, hosts);
        let is_server = !hosts.is_empty();

        let mut parameters = common_parameters(hosts, &attributes, subject.expires)?;
        parameters.use_authority_key_identifier_extension = true;
        parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        if is_server {
            parameters.extended_key_usages.push(ExtendedKeyUsagePurpose::ServerAuth);
        }

        let key = KeyPair::generate()?;
        Ok(Issued { cert: parameters.signed_by(&key, &self.0)?.pem(), key: key.serialize_pem() })
    }
}

/// The hosts that a certificate is made valid for. Only a node's gets [`SERVER_NAME`].
fn certified_hosts(role: Role, asked_for: &[String]) -> Vec<String> {
    let mut hosts = asked_for.to_vec();
    hosts.retain(|host| !host.to_ascii_lowercase().ends_with(RESERVED_DOMAIN));
    if role == Role::Node {
        hosts.push(SERVER_NAME.to_owned());
    }
    hosts
}

/// What every certificate has: its hosts, the attributes of its subject, and its time of validity.
fn common_parameters(
    hosts: Vec<String>,
    attributes: &[(DnType, &str)],
    expires: Timestamp,
) -> Result<CertificateParams, IssueError> {
    let date = |at: Timestamp| OffsetDateTime::from_unix_timestamp(at.as_second());
    let mut parameters = CertificateParams::new(hosts)?;
    // Even a certificate that has expired already must begin before it ends.
    parameters.not_before = date(Timestamp::now().min(expires))? - BACKDATING;
    parameters.not_after = date(expires)?;

    parameters.distinguished_name = DistinguishedName::new();
    for (attribute, value) in attributes {
        parameters.distinguished_name.push(attribute.clone(), *value);
    }
    Ok(parameters)
}
