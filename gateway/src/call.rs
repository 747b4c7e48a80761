//! One S3 request while it is served: who makes it, and whether they may. See "Access keys" in `docs/s3.md`.

use std::io;
use std::ops::Deref;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use async_trait::async_trait;
use ebb_common::{Key, RequestId};
use ebb_objects::{AccessKey, Right};
use ebb_router::{AccessKeys, Client};
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};
use s3s::host::{S3Host, VirtualHost};
use s3s::validation::NameValidation;
use s3s::{S3Error, S3Result, s3_error};

use crate::Gateway;
use crate::errors::ToS3;
use crate::head::Head;
use crate::support::Operation;

/// One request. A service of `s3s` is built for each, and this is its every hook: it finds the secret key, checks
/// access, reads the host name and runs the operation. Clones share their state.
#[derive(Clone)]
pub struct Call(Arc<State>);

/// What is known of a request.
pub struct State {
    pub gateway: Arc<Gateway>,
    /// Names the request in its reply, and in the logs of the gateway and of the data nodes.
    pub id: RequestId,
    /// The way to the cluster for all of this request's work. Every call that is made through it carries `id`.
    pub client: Client,
    pub head: Head,
    /// The name of the operation. It is set once the signature is proved and the operation is found to be supported.
    operation: OnceLock<&'static str>,
    /// The access key that the request names. It is set when `s3s` asks for the secret, and the signature has been
    /// proved by the time that `check` is called.
    key: OnceLock<AccessKey>,
    /// Why the body was cut off, if it was.
    refusal: Mutex<Option<S3Error>>,
}

impl Deref for Call {
    type Target = State;

    fn deref(&self) -> &State {
        &self.0
    }
}

impl Call {
    pub fn new(gateway: Arc<Gateway>, id: RequestId, head: Head) -> Call {
        let client = gateway.client.with_request_id(id);
        Call(Arc::new(State {
            gateway,
            id,
            client,
            head,
            operation: OnceLock::new(),
            key: OnceLock::new(),
            refusal: Mutex::default(),
        }))
    }

    /// The name of the operation, unless the request was refused before that was known.
    pub fn operation(&self) -> Option<&'static str> {
        self.operation.get().copied()
    }

    /// Whether the request's access key has this right in the bucket.
    pub fn has_right(&self, right: Right, bucket: &str) -> bool {
        self.key.get().is_some_and(|key| right.is_held(key, bucket))
    }

    /// Refuses the request unless its access key has this right in the bucket.
    pub fn require_right(&self, right: Right, bucket: &str) -> S3Result<()> {
        if self.has_right(right, bucket) {
            return Ok(());
        }
        match right {
            Right::Read => Err(s3_error!(AccessDenied, "the access key may not read the bucket {bucket}")),
            Right::Write => Err(s3_error!(AccessDenied, "the access key may not write to the bucket {bucket}")),
        }
    }

    /// Returns an error to end the body with. The request is then answered with `refusal`, whatever the readers of
    /// the body make of that error. Only the first refusal is kept.
    pub fn cut_off(&self, refusal: S3Error) -> io::Error {
        self.refusal.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert(refusal);
        io::Error::other("the body is refused")
    }

    /// The refusal that was given to [`Call::cut_off`], if any.
    pub fn take_refusal(&self) -> Option<S3Error> {
        self.refusal.lock().unwrap_or_else(PoisonError::into_inner).take()
    }
}

#[async_trait]
impl S3Auth for Call {
    async fn get_secret_key(&self, id: &str) -> S3Result<SecretKey> {
        let Some(key) = AccessKeys::new(&self.client).get(id).await.s3()? else {
            return Err(s3_error!(InvalidAccessKeyId, "the access key is unknown or revoked"));
        };
        let key = self.key.get_or_init(|| key);
        Ok(key.secret.as_str().into())
    }
}

#[async_trait]
impl S3Access for Call {
    async fn check(&self, context: &mut S3AccessContext<'_>) -> S3Result<()> {
        if context.credentials().is_none() {
            return Err(s3_error!(AccessDenied, "the request is not signed"));
        }

        let operation = Operation::named(context.s3_op().name())?;
        self.operation.get_or_init(|| operation.name);

        if let Some(bucket) = context.s3_path().get_bucket_name() {
            self.require_right(operation.right, bucket)?;
        }
        operation.check(&self.head)
    }
}

impl S3Host for Call {
    /// A request to a host that is below none of the domains names its bucket in the path.
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        let without_port = host.rsplit_once(':').map_or(host, |(name, _port)| name);
        let name = without_port.to_ascii_lowercase();
        match bucket_in_host(&name, &self.gateway.domains) {
            Some(bucket) => Ok(VirtualHost::new(host).with_bucket(bucket.to_owned())),
            None => Ok(VirtualHost::new(host)),
        }
    }
}

/// The bucket of a host name of the form `BUCKET.DOMAIN`. If the name ends in several domains, the longest counts.
fn bucket_in_host<'a>(host: &'a str, domains: &[String]) -> Option<&'a str> {
    let before_domains = domains.iter().filter_map(|domain| host.strip_suffix(domain.as_str()));
    let before_domains = before_domains.filter(|before| before.is_empty() || before.ends_with('.'));
    let before_longest = before_domains.min_by_key(|before| before.len())?;
    before_longest.strip_suffix('.')
}

/// This rule is wider than S3's, so that every bucket that `ecadmin` can write to can be read.
impl NameValidation for Call {
    fn validate_bucket_name(&self, name: &str) -> bool {
        Key::check_bucket(name).is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_domain_counts_only_from_the_start_of_a_label() {
        let domains = ["example.com", "s3.example.com"].map(String::from);
        assert_eq!(bucket_in_host("mys3.example.com", &domains), Some("mys3"));
        assert_eq!(bucket_in_host("films.s3.example.com", &domains), Some("films"));
        assert_eq!(bucket_in_host("s3.example.com", &domains), None);
    }
}
