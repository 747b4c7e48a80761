//! A cluster's certificate authority.

#[cfg(test)]
mod tests;

use std::time::Duration;

use jiff::Timestamp;
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use time::OffsetDateTime;

use ebb_net::tls::{Role, SERVER_NAME, Subject};

const AUTHORITY_LIFE: Duration = Duration::from_secs(20 * 365 * 24 * 3600);
/// A new certificate is valid from this long ago, for machines whose clocks are behind.
const BACKDATING: Duration = Duration::from_secs(24 * 3600);

/// A gateway's certificate must not cover [`SERVER_NAME`], or it could pass for a node.
const SERVER_DOMAIN: &str = ".ebbstore.invalid";

/// A certificate and its private key, as PEM.
pub struct Issued {
    pub cert: String,
    pub key: String,
}

pub struct Authority(Issuer<'static, KeyPair>);

/// Why a certificate could not be made.
#[derive(Debug, thiserror::Error)]
pub enum IssueError {
    #[error(transparent)]
    Certificate(#[from] rcgen::Error),
    #[error(transparent)]
    Date(#[from] time::error::ComponentRange),
}

fn parameters(
    hosts: Vec<String>,
    subject: &[(DnType, &str)],
    expires: Timestamp,
) -> Result<CertificateParams, IssueError> {
    let date = |at: Timestamp| OffsetDateTime::from_unix_timestamp(at.as_second());
    let mut parameters = CertificateParams::new(hosts)?;
    parameters.not_before = date(Timestamp::now().min(expires))? - BACKDATING;
    parameters.not_after = date(expires)?;
    parameters.distinguished_name = DistinguishedName::new();
    subject.iter().for_each(|(kind, value)| parameters.distinguished_name.push(kind.clone(), *value));
    Ok(parameters)
}

impl Authority {
    /// Its key is all that it takes to act as anyone in the cluster.
    pub fn create(cluster: &str) -> Result<Issued, IssueError> {
        // Two authorities of one cluster must differ in name, so that one can take over from the other.
        let name = format!("Ebbstore authority {:08x}", rand::random::<u32>());
        let subject = [(DnType::OrganizationName, cluster), (DnType::CommonName, &name)];
        let mut parameters = parameters(Vec::new(), &subject, Timestamp::now() + AUTHORITY_LIFE)?;
        parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let key = KeyPair::generate()?;
        Ok(Issued { cert: parameters.self_signed(&key)?.pem(), key: key.serialize_pem() })
    }

    pub fn open(issued: &Issued) -> Result<Authority, IssueError> {
        Ok(Authority(Issuer::from_ca_cert_pem(&issued.cert, KeyPair::from_pem(&issued.key)?)?))
    }

    /// `hosts` are a server's names and addresses, for browsers and other tools that go by those.
    pub fn issue(&self, subject: &Subject, hosts: &[String]) -> Result<Issued, IssueError> {
        let (is_node, role) = (subject.role == Role::Node, subject.role.to_string());
        let names = [
            (DnType::OrganizationName, subject.cluster.as_str()),
            (DnType::OrganizationalUnitName, &role),
            (DnType::CommonName, &subject.name),
        ];
        let others = hosts.iter().filter(|host| !host.to_ascii_lowercase().ends_with(SERVER_DOMAIN)).cloned();
        let hosts: Vec<String> = others.chain(is_node.then(|| SERVER_NAME.to_owned())).collect();
        let is_server = !hosts.is_empty();
        let mut parameters = parameters(hosts, &names, subject.expires)?;
        parameters.use_authority_key_identifier_extension = true;
        parameters.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        parameters.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        parameters.extended_key_usages.extend(is_server.then_some(ExtendedKeyUsagePurpose::ServerAuth));
        let key = KeyPair::generate()?;
        Ok(Issued { cert: parameters.signed_by(&key, &self.0)?.pem(), key: key.serialize_pem() })
    }
}
