//! The cluster's certificate authority on disk, and the certificates that it issues. See `docs/security.md`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use ebb_authority::{Authority, Issued};
use ebb_net::config::read_text;
use ebb_net::tls::{Role, Subject, TlsFiles};
use ebb_net::{ClusterId, Dialer};
use ebbd::files::{make_private_dir, write};
use jiff::Timestamp;

/// When a certificate that exists is replaced.
#[derive(Clone, Copy, PartialEq)]
pub enum Renewal {
    Always,
    /// A certificate that still works is kept.
    IfUnusable,
}

/// Whom a certificate is for.
pub struct Owner<'a> {
    pub role: Role,
    pub name: &'a str,
    /// The host names and IP addresses at which the owner serves. A user has none.
    pub hosts: &'a [String],
}

/// Issues the certificates of one command, from the authority that is kept in a directory.
pub struct Issuer {
    cluster: ClusterId,
    /// The directory with the authority's certificate and private key.
    authority_dir: PathBuf,
    /// When the new certificates expire.
    pub expires: Timestamp,
    /// How many certificates it has issued so far.
    pub issued: u64,
}

impl Issuer {
    pub fn new(cluster: ClusterId, authority_dir: PathBuf, expires: Timestamp) -> Issuer {
        Issuer { cluster, authority_dir, expires, issued: 0 }
    }

    pub fn authority_files(&self) -> TlsFiles {
        TlsFiles::in_dir(&self.authority_dir)
    }

    /// Makes a new authority. Its certificate is written last, so an authority that has one is whole.
    pub fn create_authority(&self) -> Result<()> {
        let authority = Authority::create(&self.cluster.to_string())?;
        let files = self.authority_files();
        make_private_dir(&self.authority_dir)?;
        write(&files.key, authority.key)?;
        write(&files.ca, authority.cert)
    }

    /// Makes sure that `dir` holds the authority's certificate, and a key and a certificate that work.
    pub fn certify(&mut self, dir: &Path, owner: Owner<'_>, renewal: Renewal) -> Result<()> {
        let authority_files = self.authority_files();
        let authority_pem = Issued { cert: read_text(&authority_files.ca)?, key: read_text(&authority_files.key)? };

        let files = TlsFiles::in_dir(dir);
        make_private_dir(dir)?;
        write(&files.ca, &authority_pem.cert)?;
        if renewal == Renewal::IfUnusable && self.check_usable(&files).is_ok() {
            return Ok(());
        }

        let authority =
            Authority::open(&authority_pem).with_context(|| format!("cannot use {}", authority_files.key.display()))?;
        let subject = Subject {
            cluster: self.cluster.to_string(),
            role: owner.role,
            name: owner.name.to_owned(),
            expires: self.expires,
        };
        let certificate = authority.issue(&subject, owner.hosts)?;
        write(&files.key, certificate.key)?;
        write(&files.cert, certificate.cert)?;

        self.check_usable(&files)?;
        self.issued += 1;
        Ok(())
    }

    /// Loads the files just as a client would, which checks them. It makes no connection.
    fn check_usable(&self, files: &TlsFiles) -> Result<()> {
        Dialer::new(self.cluster.clone(), Some(files))?;
        Ok(())
    }
}
