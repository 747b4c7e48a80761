//! Loads a party's PEM files, and loads them again when a new connection finds them changed.

use std::fmt::Display;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use jiff::Timestamp;
use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::version::TLS13;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::renewal::Renewed;
use super::{Subject, TlsError, TlsFiles};
use crate::config::read_text;

pub struct Loaded {
    pub subject: Subject,
    pub client: Arc<ClientConfig>,
    pub server: Arc<ServerConfig>,
}

pub struct Credentials(Renewed<Loaded>);

pub(super) fn unusable(path: &Path, cause: impl Display) -> TlsError {
    TlsError(format!("cannot use {}: {cause}", path.display()))
}

/// The parser's own message may quote the file, which must not happen with a key.
fn read_pem<T: PemObject>(path: &Path, what: &str) -> Result<(T, Vec<T>), TlsError> {
    let text = read_text(path).map_err(|error| TlsError(error.to_string()))?;
    let items = T::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>();
    let mut items = items.unwrap_or_default().into_iter();
    Ok((items.next().ok_or_else(|| unusable(path, format!("it is not {what} in PEM form")))?, items.collect()))
}

pub(super) fn read_chain(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    read_pem(path, "a certificate").map(|(first, rest)| [vec![first], rest].concat())
}

pub(super) fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, TlsError> {
    let (key, _) = read_pem(path, "a private key")?;
    if path.metadata().is_ok_and(|file| file.mode() & 0o027 != 0) {
        return Err(unusable(path, "other users have access to it; `chmod 600` makes it private"));
    }
    Ok(key)
}

pub(super) fn provider() -> Arc<CryptoProvider> {
    #[allow(deprecated, reason = "the other provider adds post-quantum key exchange, and a long C build")]
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Refuses what the other end would, since only this end can say which file is at fault.
fn load(files: &TlsFiles, cluster: &str) -> Result<Loaded, TlsError> {
    let (key, mut roots) = (read_key(&files.key)?, RootCertStore::empty());
    read_chain(&files.ca)?.into_iter().try_for_each(|it| roots.add(it)).map_err(|it| unusable(&files.ca, it))?;
    let (roots, provider) = (Arc::new(roots), provider());
    let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone()).build();
    let verifier = verifier.map_err(|error| unusable(&files.ca, error))?;

    let (own, mut chain) = read_pem::<CertificateDer>(&files.cert, "a certificate")?;
    let subject = Subject::of(&own).map_err(|cause| unusable(&files.cert, cause))?;
    if subject.cluster != cluster {
        return Err(unusable(&files.cert, format!("it is for another cluster, {:?}", subject.cluster)));
    } else if subject.expires < Timestamp::now() {
        return Err(unusable(&files.cert, format!("it expired at {}", subject.expires)));
    } else if let Err(error) = verifier.verify_client_cert(&own, &chain, UnixTime::now()) {
        return Err(unusable(&files.cert, format!("{} does not vouch for it ({error})", files.ca.display())));
    }
    chain.insert(0, own);

    let build = || {
        let client = ClientConfig::builder_with_provider(provider.clone()).with_protocol_versions(&[&TLS13])?;
        let mut client = client.with_root_certificates(roots).with_client_auth_cert(chain.clone(), key.clone_key())?;
        let server = ServerConfig::builder_with_provider(provider).with_protocol_versions(&[&TLS13])?;
        let mut server = server.with_client_cert_verifier(verifier).with_single_cert(chain, key)?;
        client.alpn_protocols = vec![b"h2".to_vec()];
        server.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        // A resumed session would outlive its certificate.
        client.resumption = Resumption::disabled();
        (server.session_storage, server.send_tls13_tickets) = (Arc::new(NoServerSessionStorage {}), 0);
        Ok(Loaded { subject, client: Arc::new(client), server: Arc::new(server) })
    };
    build().map_err(|error: rustls::Error| unusable(&files.key, format!("it is not the certificate's key ({error})")))
}

impl Credentials {
    pub fn open(files: &TlsFiles, cluster: String) -> Result<Credentials, TlsError> {
        let (paths, files) = ([&files.ca, &files.cert, &files.key].map(Clone::clone), files.clone());
        Renewed::open(paths.into(), move || load(&files, &cluster)).map(Credentials)
    }

    pub fn current(&self) -> Arc<Loaded> {
        self.0.current()
    }

    pub fn subject(&self) -> Subject {
        self.current().subject.clone()
    }
}
