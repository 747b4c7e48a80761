//! Loads a party's PEM files, and loads them again when a new connection finds them changed.

use std::fmt::Display;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use jiff::Timestamp;
use rustls::client::Resumption;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, UnixTime};
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use rustls::version::TLS13;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::{Subject, TlsError, TlsFiles};
use crate::config::read_text;

/// The inode and the time of the last change, of each file.
type Stamp = [Option<(u64, i64, i64)>; 3];

pub(crate) struct Loaded {
    pub subject: Subject,
    pub client: Arc<ClientConfig>,
    pub server: Arc<ServerConfig>,
}

pub struct Credentials {
    files: TlsFiles,
    cluster: String,
    latest: Mutex<(Stamp, Arc<Loaded>)>,
}

fn stamp(files: &TlsFiles) -> Stamp {
    [&files.ca, &files.cert, &files.key]
        .map(|path| path.metadata().ok().map(|it| (it.ino(), it.ctime(), it.ctime_nsec())))
}

fn unusable(path: &Path, cause: impl Display) -> TlsError {
    TlsError(format!("cannot use {}: {cause}", path.display()))
}

/// The parser's own message may quote the file, which must not happen with a key.
fn read_pem<T: PemObject>(path: &Path, what: &str) -> Result<(T, Vec<T>), TlsError> {
    let text = read_text(path).map_err(|error| TlsError(error.to_string()))?;
    let items = T::pem_slice_iter(text.as_bytes()).collect::<Result<Vec<_>, _>>();
    let mut items = items.unwrap_or_default().into_iter();
    Ok((items.next().ok_or_else(|| unusable(path, format!("it is not {what} in PEM form")))?, items.collect()))
}

/// Refuses what the other end would, since only this end can say which file is at fault.
fn load(files: &TlsFiles, cluster: &str) -> Result<Loaded, TlsError> {
    let (key, _) = read_pem::<PrivateKeyDer>(&files.key, "a private key")?;
    if files.key.metadata().is_ok_and(|file| file.mode() & 0o027 != 0) {
        return Err(unusable(&files.key, "other users have access to it; `chmod 600` makes it private"));
    }
    let (authority, others) = read_pem::<CertificateDer>(&files.ca, "a certificate")?;
    let mut roots = RootCertStore::empty();
    others.into_iter().chain([authority]).try_for_each(|it| roots.add(it)).map_err(|it| unusable(&files.ca, it))?;
    #[allow(deprecated, reason = "the other provider adds post-quantum key exchange, and a long C build")]
    let (roots, provider) = (Arc::new(roots), Arc::new(rustls::crypto::ring::default_provider()));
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
    pub(crate) fn open(files: &TlsFiles, cluster: String) -> Result<Credentials, TlsError> {
        let latest = Mutex::new((stamp(files), Arc::new(load(files, &cluster)?)));
        Ok(Credentials { files: files.clone(), cluster, latest })
    }

    /// Files that do not fit together, as in the middle of a renewal, leave the last good ones in use.
    pub(crate) fn current(&self) -> Arc<Loaded> {
        let mut latest = self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        let now = stamp(&self.files);
        if std::mem::replace(&mut latest.0, now) != now {
            match load(&self.files, &self.cluster) {
                Ok(loaded) => {
                    tracing::info!(expires = %loaded.subject.expires, "a new certificate is in use");
                    latest.1 = Arc::new(loaded);
                }
                Err(error) => tracing::warn!("the earlier certificate stays in use: {error}"),
            }
        }
        latest.1.clone()
    }

    pub fn subject(&self) -> Subject {
        self.current().subject.clone()
    }
}
