//! `init` and `issue-certificate`: write configuration and certificates beside a cluster's description.
//!
//! They write `authority/`, a folder in `hosts/` for each host, and a folder in `users/` for each user.
//! `docs/deployment.md` says what to do with those.

mod address;
mod certificates;
mod description;

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use certificates::{Issuer, Owner, Renewal};
use clap::Args;
use description::{Description, GATEWAY_TLS_DIR, Host, Plan, TLS_DIR};
use ebb_common::settings::parse_duration;
use ebb_net::tls::Role;
use ebbd::files::write_toml;
use jiff::Timestamp;
use serde::Serialize;
use serde_json::json;

use crate::dev::CLIENT_CONFIG;
use crate::output::{Output, counted};

/// The name of the user that `init` makes.
const FIRST_ADMIN: &str = "admin";
const GATEWAY_CONFIG: &str = "gateway.toml";

/// The arguments that both commands take.
#[derive(Args)]
pub struct Source {
    /// The cluster's description. All that is written goes beside it
    #[arg(value_name = "DESCRIPTION")]
    description: PathBuf,
    /// How long new certificates last
    #[arg(long, default_value = "730d", value_parser = parse_duration, value_name = "T")]
    valid_for: Duration,
}

/// `init`: brings the files of every host and of the first admin into line with the description.
pub fn init(source: &Source, renew: bool, out: Output) -> Result<()> {
    let renewal = if renew { Renewal::Always } else { Renewal::IfUnusable };
    let mut deployment = Deployment::open(source)?;
    deployment.create_authority_if_missing()?;

    let hosts_dir = deployment.hosts_dir();
    for (name, host) in &deployment.plan.hosts {
        write_host(&mut deployment.issuer, &hosts_dir.join(name), name, host, renewal)?;
    }
    deployment.write_user(FIRST_ADMIN, Role::Admin, renewal)?;
    deployment.update_user_configs()?;

    let hosts: Vec<&String> = deployment.plan.hosts.keys().collect();
    let nodes = &deployment.plan.nodes;
    let config = deployment.user_config(FIRST_ADMIN);
    let issued = deployment.issuer.issued;
    out.print(&json!({ "hosts": hosts, "nodes": nodes, "config": config, "certificates": issued }), || {
        let directories = counted(hosts.len() as u64, "host directory");
        let certificates = counted(issued, "new certificate");
        let lines = [
            format!("wrote {directories} in {}, with {certificates}", hosts_dir.display()),
            "copy each to its host's /etc/ebbstore and start the servers; then, for a new cluster:".to_owned(),
            format!("ecadmin --config {} form {}", config.display(), nodes.join(" ")),
        ];
        lines.join("\n")
    })
}

/// `issue-certificate`: writes a user's `client.toml`, with a new certificate.
pub fn issue_certificate(source: &Source, name: &str, role: Role, out: Output) -> Result<()> {
    ensure!(role != Role::Node, "a server gets its certificate from `ecadmin init`");
    ensure!(ebb_common::map::is_name(name), "{name:?} cannot name a user: use letters, digits, '.', '-' and '_'");

    let mut deployment = Deployment::open(source)?;
    deployment.write_user(name, role, Renewal::Always)?;

    let config = deployment.user_config(name);
    let expires = deployment.issuer.expires.strftime("%FT%TZ").to_string();
    out.print(&json!({ "config": config, "expires": expires }), || {
        format!("{} and the {TLS_DIR}/ beside it have the role {role} until {expires}", config.display())
    })
}

/// The directory that holds a cluster's description, and everything that is made from it.
struct Deployment {
    root: PathBuf,
    plan: Plan,
    issuer: Issuer,
}

impl Deployment {
    /// Reads and checks the description. It writes nothing.
    fn open(source: &Source) -> Result<Deployment> {
        let description: Description = ebb_net::config::read(&source.description)?;
        let plan = description.plan().with_context(|| format!("cannot use {}", source.description.display()))?;
        let expires = Timestamp::now().checked_add(source.valid_for).context("--valid-for is too long")?;

        let root = source.description.parent().unwrap_or(Path::new("")).to_owned();
        let issuer = Issuer::new(description.cluster, root.join("authority"), expires);
        Ok(Deployment { root, plan, issuer })
    }

    fn hosts_dir(&self) -> PathBuf {
        self.root.join("hosts")
    }

    fn users_dir(&self) -> PathBuf {
        self.root.join("users")
    }

    fn user_config(&self, name: &str) -> PathBuf {
        self.users_dir().join(name).join(CLIENT_CONFIG)
    }

    fn create_authority_if_missing(&self) -> Result<()> {
        let certificate = self.issuer.authority_files().ca;
        if certificate.exists() {
            return Ok(());
        }

        let had_an_authority = self.hosts_dir().exists();
        ensure!(!had_an_authority, "{} is gone, and the hosts would not trust a new authority", certificate.display());

        self.issuer.create_authority()
    }

    /// Writes a user's certificate and `client.toml`.
    fn write_user(&mut self, name: &str, role: Role, renewal: Renewal) -> Result<()> {
        let tls_dir = self.users_dir().join(name).join(TLS_DIR);
        self.issuer.certify(&tls_dir, Owner { role, name, hosts: &[] }, renewal)?;
        write_toml(&self.user_config(name), &self.plan.client)
    }

    /// Rewrites the `client.toml` of every user who has one, since the coordinators may have changed.
    fn update_user_configs(&self) -> Result<()> {
        for user in fs::read_dir(self.users_dir())? {
            let config = user?.path().join(CLIENT_CONFIG);
            if config.exists() {
                write_toml(&config, &self.plan.client)?;
            }
        }
        Ok(())
    }
}

/// Writes into `dir` the certificates and the configuration of the servers on the host `name`.
fn write_host(issuer: &mut Issuer, dir: &Path, name: &str, host: &Host, renewal: Renewal) -> Result<()> {
    if host.coordinator.is_some() || host.datanode.is_some() || !host.disks.is_empty() {
        let owner = Owner { role: Role::Node, name, hosts: &[name.to_owned()] };
        issuer.certify(&dir.join(TLS_DIR), owner, renewal)?;
    }

    if let Some(gateway) = &host.gateway {
        // The certificate lists the gateway's domains, so other domains need another certificate.
        let old_config = ebb_net::config::read::<ebb_gateway::Config>(&dir.join(GATEWAY_CONFIG));
        let has_same_domains = old_config.is_ok_and(|old| old.domains == gateway.domains);
        let renewal = if has_same_domains { renewal } else { Renewal::Always };

        let owner = Owner { role: Role::Client, name, hosts: &gateway_names(name, &gateway.domains) };
        issuer.certify(&dir.join(GATEWAY_TLS_DIR), owner, renewal)?;
    }

    write_or_remove(&dir.join(GATEWAY_CONFIG), host.gateway.as_ref())?;
    write_or_remove(&dir.join("coordinator.toml"), host.coordinator.as_ref())?;
    let machine = if host.disks.is_empty() { None } else { Some(ebbd::machine::file_for(&host.disks)?) };
    write_or_remove(&dir.join("machine.toml"), machine.as_ref())?;
    write_or_remove(&dir.join("datanode.toml"), host.datanode.as_ref())
}

/// The names in a gateway's certificate: its host, each of its domains, and the buckets below each domain.
fn gateway_names(host: &str, domains: &[String]) -> Vec<String> {
    let mut names = BTreeSet::from([host.to_owned()]);
    for domain in domains {
        names.insert(domain.clone());
        names.insert(format!("*.{domain}"));
    }
    names.into_iter().collect()
}

/// Writes a server's configuration, or removes its file if the description does not have that server.
fn write_or_remove(path: &Path, config: Option<&impl Serialize>) -> Result<()> {
    match config {
        Some(config) => write_toml(path, config),
        None if path.exists() => Ok(fs::remove_file(path)?),
        None => Ok(()),
    }
}
