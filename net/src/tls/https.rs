//! Plain HTTPS, for callers that have no certificate, such as those of the S3 gateway.

use std::path::{Path, PathBuf};

use rustls::ServerConfig;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use super::pem::{read_chain, read_key};
use super::reloading::Reloading;
use super::{FileFault, TlsError, provider};

/// Where the PEM files for HTTPS are. They are read again when they change.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HttpsFiles {
    /// The server's certificate chain, which may be from any authority.
    pub cert: PathBuf,
    /// Its private key, which other users must not be able to read.
    pub key: PathBuf,
}

impl HttpsFiles {
    /// The same files, with relative paths taken to start at `base`.
    pub fn under(&self, base: &Path) -> HttpsFiles {
        HttpsFiles { cert: base.join(&self.cert), key: base.join(&self.key) }
    }

    fn load(&self) -> Result<ServerConfig, TlsError> {
        let chain = read_chain(&self.cert)?;
        let key = read_key(&self.key)?;
        let wrong_key = |error: rustls::Error| FileFault::WrongKey(error.to_string()).in_file(&self.key);
        ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(wrong_key)?
            .with_no_client_auth()
            .with_single_cert(chain, key)
            .map_err(wrong_key)
    }
}

/// The server's end of HTTPS connections. It follows its files as they are renewed.
pub struct Https(Reloading<ServerConfig>);

impl Https {
    /// Loads the files, and fails if they cannot be used.
    pub fn open(files: HttpsFiles) -> Result<Https, TlsError> {
        let paths = vec![files.cert.clone(), files.key.clone()];
        Reloading::open(paths, move || files.load()).map(Https)
    }

    /// Does the TLS handshake on a new connection. It sets no time limit, which is left to the caller.
    pub async fn accept(&self, tcp: TcpStream) -> std::io::Result<impl AsyncRead + AsyncWrite + Send + use<>> {
        TlsAcceptor::from(self.0.current()).accept(tcp).await
    }
}
