//! Spreads the keys over folders, and lists those through the S3 gateway.

use std::process::Command;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use ebb_bench::{DevCluster, Store};
use ebbstore::Bucket;

use crate::trial::PAGE;

/// The header that says that a signed request has no body. Older releases of curl do not add it themselves.
const EMPTY_BODY: &str = "x-amz-content-sha256: e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";

/// A page that takes more seconds than this counts as never coming.
const PATIENCE_SECONDS: &str = "30";
/// The code with which curl then exits.
const TIMED_OUT: i32 = 28;

/// A bucket whose keys take turns among a page of folders. So each folder grows with the store, and new keys fall all
/// over the order of names.
pub struct Foldered(pub Bucket);

fn in_folder(key: &str) -> String {
    // A key ends in its number, and the last three digits of that name one of a thousand folders.
    format!("{}/{key}", &key[key.len() - 3..])
}

impl Store for Foldered {
    async fn write(&self, key: &str, value: Bytes) -> Result<()> {
        self.0.write(&in_folder(key), value).await
    }

    async fn read(&self, key: &str, size: usize) -> Result<Bytes> {
        self.0.read(&in_folder(key), size).await
    }
}

/// A dev cluster's gateway, which is reached with curl.
pub struct Gateway {
    endpoint: String,
    region: String,
    /// The access key and its secret, with a colon between.
    credentials: String,
}

impl Gateway {
    pub fn start(cluster: &DevCluster) -> Result<Gateway> {
        let gateway = cluster.run("dev s3")?;
        let field = |name: &str| gateway[name].as_str().with_context(|| format!("the gateway has no {name}"));
        Ok(Gateway {
            endpoint: field("endpoint")?.to_owned(),
            region: field("region")?.to_owned(),
            credentials: format!("{}:{}", field("access_key")?, field("secret_key")?),
        })
    }

    /// Lists all the folders as one page, and returns how many milliseconds that took, without curl's own start.
    pub fn time_folders(&self) -> Result<f64> {
        let mut curl = Command::new("curl");
        curl.args(["--silent", "--show-error", "--noproxy", "*", "--write-out", "\n%{time_total}"]);
        curl.args(["--aws-sigv4", &format!("aws:amz:{}:s3", self.region), "--user", &self.credentials]);
        curl.args(["--header", EMPTY_BODY, "--max-time", PATIENCE_SECONDS]).env("LC_ALL", "C");
        curl.arg(format!("{}/load?delimiter=%2F&list-type=2&max-keys={PAGE}", self.endpoint));
        let output = curl.output().context("cannot run curl")?;
        if output.status.code() == Some(TIMED_OUT) {
            return Ok(f64::INFINITY);
        }
        ensure!(output.status.success(), "curl failed: {}", String::from_utf8_lossy(&output.stderr));

        let text = String::from_utf8(output.stdout)?;
        let (page, seconds) = text.rsplit_once('\n').context("curl has printed no time")?;
        let folders = page.matches("<CommonPrefixes>").count();
        ensure!(folders == PAGE, "a page has {folders} folders: {page:.300}");
        Ok(seconds.parse::<f64>()? * 1000.0)
    }
}
