//! Plain HTTPS, for callers that have no certificate.

use std::path::{Path, PathBuf};

use rustls::ServerConfig;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsAcceptor;

use super::TlsError;
use super::credentials::{provider, read_chain, read_key, unusable};
use super::renewal::Renewed;

/// A certificate chain from any authority, and its key. They are read again when they change.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct HttpsFiles {
    pub cert: PathBuf,
    pub key: PathBuf,
}

impl HttpsFiles {
    /// Takes relative paths as starting at `base`.
    pub fn under(&self, base: &Path) -> HttpsFiles {
        HttpsFiles { cert: base.join(&self.cert), key: base.join(&self.key) }
    }

    fn load(&self) -> Result<ServerConfig, TlsError> {
        let (chain, key) = (read_chain(&self.cert)?, read_key(&self.key)?);
        let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
        let config = builder.and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
        config.map_err(|error| unusable(&self.key, format!("it is not the certificate's key ({error})")))
    }
}

pub struct Https(Renewed<ServerConfig>);

impl Https {
    pub fn open(files: HttpsFiles) -> Result<Https, TlsError> {
        Renewed::open(vec![files.cert.clone(), files.key.clone()], move || files.load()).map(Https)
    }

    pub async fn accept(&self, tcp: TcpStream) -> std::io::Result<impl AsyncRead + AsyncWrite + Send + use<>> {
        TlsAcceptor::from(self.0.current()).accept(tcp).await
    }
}
