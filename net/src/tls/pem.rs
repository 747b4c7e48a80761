//! Reads certificates and private keys from PEM files.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};

use super::{FileFault, TlsError};
use crate::config::read_text;

/// A key's file must not have these permissions: any for other users, or writing for its group.
const EXPOSING_MODE_BITS: u32 = 0o027;

/// Returns the items of one kind in a file, or none if the file is malformed. The parser's own message is dropped,
/// since it may quote the file, which must not happen with a key.
fn read_items<T: PemObject>(path: &Path) -> Result<Vec<T>, TlsError> {
    let text = read_text(path)?;
    let items: Result<Vec<T>, _> = T::pem_slice_iter(text.as_bytes()).collect();
    Ok(items.unwrap_or_default())
}

/// Returns the certificates in a file, of which there must be at least one.
pub(super) fn read_chain(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let chain = read_items(path)?;
    if chain.is_empty() {
        return Err(FileFault::NoCertificate.in_file(path));
    }
    Ok(chain)
}

/// Returns the first private key in a file, unless other users have access to the file.
pub(super) fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>, TlsError> {
    let Some(key) = read_items(path)?.into_iter().next() else {
        return Err(FileFault::NoKey.in_file(path));
    };
    if path.metadata().is_ok_and(|file| file.mode() & EXPOSING_MODE_BITS != 0) {
        return Err(FileFault::ExposedKey.in_file(path));
    }
    Ok(key)
}
