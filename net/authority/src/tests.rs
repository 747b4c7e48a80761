//! Tests of issued certificates, as the credentials of `ebb-net` load them.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use ebb_net::tls::{Credentials, TlsFiles};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tempfile::TempDir;

use super::*;

const DAY: Duration = Duration::from_secs(24 * 3600);

fn subject(name: &str) -> Subject {
    let expires = Timestamp::from_second((Timestamp::now() + DAY).as_second()).unwrap();
    Subject { cluster: "attic".into(), role: Role::Admin, name: name.into(), expires }
}

fn issue(authority: &Issued, subject: &Subject) -> Issued {
    Authority::open(authority).unwrap().issue(subject, &[]).unwrap()
}

/// Puts a new file in the place of the old, as a renewal does.
fn replace(path: &Path, text: &str, mode: u32) {
    let new = path.with_extension("new");
    fs::write(&new, text).unwrap();
    fs::set_permissions(&new, Permissions::from_mode(mode)).unwrap();
    fs::rename(new, path).unwrap();
}

fn install(dir: &TempDir, authority: &Issued, issued: &Issued) -> TlsFiles {
    let files = TlsFiles::in_dir(dir);
    for (path, text) in [(&files.ca, &authority.cert), (&files.cert, &issued.cert), (&files.key, &issued.key)] {
        replace(path, text, 0o600);
    }
    files
}

#[test]
fn a_renewal_takes_effect_once_the_key_and_the_certificate_fit() {
    let dir = TempDir::new().unwrap();
    let authority = Authority::create("attic").unwrap();
    let old = subject("old");
    let new = subject("new");
    let files = install(&dir, &authority, &issue(&authority, &old));
    let credentials = Credentials::open(&files, "attic".into()).unwrap();

    let renewed = issue(&authority, &new);
    replace(&files.cert, &format!("\u{feff}{}", renewed.cert.replace('\n', "\r\n")), 0o644);
    assert_eq!(credentials.subject(), old);
    replace(&files.key, &renewed.key, 0o640);
    assert_eq!(credentials.subject(), new);
}

#[test]
fn files_that_would_be_refused_are_named() {
    let dir = TempDir::new().unwrap();
    let authority = Authority::create("attic").unwrap();
    let refusal = |files: &TlsFiles| Credentials::open(files, "attic".into()).err().unwrap().to_string();
    let good = issue(&authority, &subject("a"));
    let expired = Subject { expires: Timestamp::now() - DAY, ..subject("a") };
    for (issued, words) in [
        (issue(&authority, &expired), "cert.pem: it expired at"),
        (issue(&authority, &Subject { cluster: "cellar".into(), ..subject("a") }), "another cluster, \"cellar\""),
        (issue(&Authority::create("attic").unwrap(), &subject("a")), "ca.pem does not vouch for it"),
        (Issued { key: good.key.clone(), ..issue(&authority, &subject("a")) }, "not the certificate's key"),
        (Issued { key: good.key.replace("-----\n", "\n"), cert: good.cert.clone() }, "not a private key in PEM form"),
    ] {
        let said = refusal(&install(&dir, &authority, &issued));
        assert!(said.contains(words) && !said.contains(issued.key.lines().nth(1).unwrap()), "{said}");
    }
    let files = install(&dir, &authority, &good);
    replace(&files.key, &good.key, 0o604);
    assert!(refusal(&files).contains("other users have access"));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn fuzz_a_subject_reads_back_and_no_certificate_makes_it_panic(name in "\\PC{1,20}", flips: Vec<(usize, u8)>) {
        let subject = subject(&name);
        let issued = issue(&Authority::create("attic").unwrap(), &subject);
        let mut bytes = CertificateDer::from_pem_slice(issued.cert.as_bytes()).unwrap().to_vec();
        prop_assert_eq!(Subject::of(&bytes.clone().into()), Ok(subject));
        for (at, flip) in flips {
            let at = at % bytes.len();
            bytes[at] ^= flip;
            Subject::of(&bytes.clone().into()).ok();
        }
    }
}
