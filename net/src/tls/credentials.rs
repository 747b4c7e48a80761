//! Loads a party's files for mutual TLS, and loads them again when a new connection finds them changed.

use std::sync::Arc;

use jiff::Timestamp;
use rustls::client::Resumption;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::version::TLS13;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::pem::{read_chain, read_key};
use super::reloading::Reloading;
use super::{FileFault, Subject, TlsError, TlsFiles, provider};

/// A party's own certificate, followed by any certificates that link it to an authority.
type Chain = Vec<CertificateDer<'static>>;

/// What a party proves itself with, and the authorities that it trusts. It follows its files as they are renewed.
pub struct Credentials(Reloading<Loaded>);

/// The credentials as their files were at one time.
pub struct Loaded {
    /// What the party's own certificate says.
    pub subject: Subject,
    /// The configuration for the connections that the party makes.
    pub client: Arc<ClientConfig>,
    /// The configuration for the connections that it accepts.
    pub server: Arc<ServerConfig>,
}

impl Credentials {
    /// Loads the files, and fails unless they make valid credentials for `cluster`.
    pub fn open(files: &TlsFiles, cluster: String) -> Result<Credentials, TlsError> {
        let paths = vec![files.ca.clone(), files.cert.clone(), files.key.clone()];
        let files = files.clone();
        Reloading::open(paths, move || load(&files, &cluster)).map(Credentials)
    }

    /// The credentials for a new connection. This looks at the files, and loads them if they have changed.
    pub fn current(&self) -> Arc<Loaded> {
        self.0.current()
    }

    /// What the party's own certificate says at present.
    pub fn subject(&self) -> Subject {
        self.current().subject.clone()
    }
}

fn load(files: &TlsFiles, cluster: &str) -> Result<Loaded, TlsError> {
    let key = read_key(&files.key)?;

    let bad_authority = |cause: String| FileFault::BadAuthority(cause).in_file(&files.ca);
    let mut roots = RootCertStore::empty();
    for authority in read_chain(&files.ca)? {
        roots.add(authority).map_err(|error| bad_authority(error.to_string()))?;
    }
    let roots = Arc::new(roots);
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider())
        .build()
        .map_err(|error| bad_authority(error.to_string()))?;

    let chain = read_chain(&files.cert)?;
    let subject = check_own_chain(&chain, files, cluster, &*verifier).map_err(|fault| fault.in_file(&files.cert))?;

    let wrong_key = |error: rustls::Error| FileFault::WrongKey(error.to_string()).in_file(&files.key);
    let client = client_config(roots, chain.clone(), key.clone_key()).map_err(wrong_key)?;
    let server = server_config(verifier, chain, key).map_err(wrong_key)?;
    Ok(Loaded { subject, client: Arc::new(client), server: Arc::new(server) })
}

/// Refuses a certificate that the other end would refuse, since only this end can say which file is at fault.
fn check_own_chain(
    chain: &[CertificateDer],
    files: &TlsFiles,
    cluster: &str,
    verifier: &dyn ClientCertVerifier,
) -> Result<Subject, FileFault> {
    let (own, intermediates) = chain.split_first().ok_or(FileFault::NoCertificate)?;
    let subject = Subject::of(own).map_err(FileFault::BadSubject)?;
    if subject.cluster != cluster {
        return Err(FileFault::OtherCluster(subject.cluster));
    }
    if subject.expires < Timestamp::now() {
        return Err(FileFault::Expired(subject.expires));
    }
    if let Err(error) = verifier.verify_client_cert(own, intermediates, UnixTime::now()) {
        return Err(FileFault::Untrusted { authorities: files.ca.clone(), cause: error.to_string() });
    }
    Ok(subject)
}

fn client_config(
    roots: Arc<RootCertStore>,
    chain: Chain,
    key: PrivateKeyDer<'static>,
) -> Result<ClientConfig, rustls::Error> {
    let mut config = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])?
        .with_root_certificates(roots)
        .with_client_auth_cert(chain, key)?;
    config.alpn_protocols = vec![b"h2".to_vec()];
    // A resumed session would outlive its certificate.
    config.resumption = Resumption::disabled();
    Ok(config)
}

fn server_config(
    verifier: Arc<dyn ClientCertVerifier>,
    chain: Chain,
    key: PrivateKeyDer<'static>,
) -> Result<ServerConfig, rustls::Error> {
    let mut config = ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&TLS13])?
        .with_client_cert_verifier(verifier)
        .with_single_cert(chain, key)?;
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    // A resumed session would outlive its certificate.
    config.session_storage = Arc::new(NoServerSessionStorage {});
    config.send_tls13_tickets = 0;
    Ok(config)
}
