//! `init` and `issue-certificate`: write configuration and certificates beside a cluster's description.

mod description;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::Args;
use description::{Description, GATEWAY_TLS_DIR, Plan, TLS_DIR};
use ebb_authority::{Authority, Issued};
use ebb_common::settings::parse_duration;
use ebb_net::Dialer;
use ebb_net::config::read_text;
use ebb_net::tls::{Role, Subject, TlsFiles};
use jiff::Timestamp;
use serde::Serialize;
use serde_json::json;

use crate::dev::CLIENT_CONFIG;
use crate::output::{Output, counted};
use ebbd::files::{make_private_dir, write, write_toml};

const FIRST_ADMIN: &str = "admin";

#[derive(Args)]
pub struct Source {
    /// The cluster's description. All that is written goes beside it
    #[arg(value_name = "DESCRIPTION")]
    description: PathBuf,
    /// How long new certificates last
    #[arg(long, default_value = "730d", value_parser = parse_duration, value_name = "T")]
    valid_for: Duration,
}

struct Workshop {
    root: PathBuf,
    description: Description,
    plan: Plan,
    expires: Timestamp,
}

impl Workshop {
    fn open(source: &Source) -> Result<Workshop> {
        let description: Description = ebb_net::config::read(&source.description)?;
        let plan = description.plan().with_context(|| format!("cannot use {}", source.description.display()))?;
        let expires = Timestamp::now().checked_add(source.valid_for).context("--valid-for is too long")?;
        Ok(Workshop {
            root: source.description.parent().unwrap_or(Path::new("")).to_owned(),
            description,
            plan,
            expires,
        })
    }

    fn authority_files(&self) -> TlsFiles {
        TlsFiles::in_dir(self.root.join("authority"))
    }

    /// The certificate is written last, so an authority that has one is whole.
    fn create_authority(&self) -> Result<()> {
        let files = self.authority_files();
        if !files.ca.exists() {
            let has_issued = self.root.join("hosts").exists();
            ensure!(!has_issued, "{} is gone, and the hosts would not trust a new authority", files.ca.display());
            let made = Authority::create(&self.plan.client.cluster)?;
            make_private_dir(&self.root.join("authority"))?;
            write(&files.key, made.key)?;
            write(&files.ca, made.cert)?;
        }
        Ok(())
    }

    /// Unless told to `renew`, it keeps a certificate that works. Returns whether it has made one.
    fn certify(&self, dir: &Path, role: Role, name: &str, hosts: &[String], renew: bool) -> Result<bool> {
        let (files, own) = (TlsFiles::in_dir(dir), self.authority_files());
        let authority = Issued { cert: read_text(&own.ca)?, key: read_text(&own.key)? };
        make_private_dir(dir)?;
        write(&files.ca, &authority.cert)?;
        let check = || Dialer::new(self.description.cluster.clone(), Some(&files));
        if !renew && check().is_ok() {
            return Ok(false);
        }
        let subject =
            Subject { cluster: self.plan.client.cluster.clone(), role, name: name.to_owned(), expires: self.expires };
        let issuer = Authority::open(&authority).with_context(|| format!("cannot use {}", own.key.display()))?;
        let issued = issuer.issue(&subject, hosts)?;
        write(&files.key, issued.key)?;
        write(&files.cert, issued.cert)?;
        Ok(check().map(|_| true)?)
    }

    fn user_config(&self, name: &str) -> PathBuf {
        self.root.join("users").join(name).join(CLIENT_CONFIG)
    }

    fn certify_user(&self, role: Role, name: &str, renew: bool) -> Result<bool> {
        let is_new = self.certify(&self.root.join("users").join(name).join(TLS_DIR), role, name, &[], renew)?;
        write_toml(&self.user_config(name), &self.plan.client).map(|()| is_new)
    }
}

/// A server that the description no longer has loses its file.
fn write_or_remove(path: &Path, config: Option<&impl Serialize>) -> Result<()> {
    match config {
        Some(config) => write_toml(path, config),
        None if path.exists() => Ok(fs::remove_file(path)?),
        None => Ok(()),
    }
}

pub fn init(source: &Source, renew: bool, out: Output) -> Result<()> {
    let workshop = Workshop::open(source)?;
    workshop.create_authority()?;
    let (hosts_dir, mut issued) = (workshop.root.join("hosts"), 0);
    for (name, host) in &workshop.plan.hosts {
        let dir = hosts_dir.join(name);
        if host.coordinator.is_some() || host.datanode.is_some() {
            issued +=
                u64::from(workshop.certify(&dir.join(TLS_DIR), Role::Node, name, std::slice::from_ref(name), renew)?);
        }
        if let Some(gateway) = &host.gateway {
            let before = ebb_net::config::read::<ebb_gateway::Config>(&dir.join("gateway.toml"));
            let renew = renew || !before.is_ok_and(|before| before.domains == gateway.domains);
            let below = gateway.domains.iter().flat_map(|domain| [domain.clone(), format!("*.{domain}")]);
            let names = Vec::from_iter(BTreeSet::from_iter(below.chain([name.clone()])));
            issued += u64::from(workshop.certify(&dir.join(GATEWAY_TLS_DIR), Role::Client, name, &names, renew)?);
        }
        write_or_remove(&dir.join("gateway.toml"), host.gateway.as_ref())?;
        write_or_remove(&dir.join("coordinator.toml"), host.coordinator.as_ref())?;
        write_or_remove(&dir.join("datanode.toml"), host.datanode.as_ref())?;
    }
    issued += u64::from(workshop.certify_user(Role::Admin, FIRST_ADMIN, renew)?);
    for user in fs::read_dir(workshop.root.join("users"))? {
        let config = user?.path().join(CLIENT_CONFIG);
        config.exists().then(|| write_toml(&config, &workshop.plan.client)).transpose()?;
    }

    let (hosts, config) = (Vec::from_iter(workshop.plan.hosts.keys()), workshop.user_config(FIRST_ADMIN));
    let nodes = &workshop.plan.nodes;
    out.print(&json!({ "hosts": hosts, "nodes": nodes, "config": config, "certificates": issued }), || {
        format!(
            "wrote {} in {}, with {}\ncopy each to its host's /etc/ebbstore and start the servers; then, for a new cluster:\n\
             ecadmin --config {} form {}",
            counted(hosts.len() as u64, "host directory"),
            hosts_dir.display(),
            counted(issued, "new certificate"),
            config.display(),
            nodes.join(" "),
        )
    })
}

pub fn issue_certificate(source: &Source, name: &str, role: Role, out: Output) -> Result<()> {
    ensure!(role != Role::Node, "a server gets its certificate from `ecadmin init`");
    ensure!(ebb_common::map::is_name(name), "{name:?} cannot name a user: use letters, digits, '.', '-' and '_'");
    let workshop = Workshop::open(source)?;
    workshop.certify_user(role, name, true)?;
    let (config, expires) = (workshop.user_config(name), workshop.expires.strftime("%FT%TZ").to_string());
    out.print(&json!({ "config": config, "expires": expires }), || {
        format!("{} and the {TLS_DIR}/ beside it have the role {role} until {expires}", config.display())
    })
}
