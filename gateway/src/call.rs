//! One request: who makes it, and whether they may.

use std::io;
use std::ops::Deref;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use async_trait::async_trait;
use ebb_common::Key;
use ebb_objects::{AccessKey, Right};
use ebb_router::AccessKeys;
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};
use s3s::host::{S3Host, VirtualHost};
use s3s::validation::NameValidation;
use s3s::{S3Error, S3Result, s3_error};

use crate::Gateway;
use crate::errors::ToS3;
use crate::head::Head;
use crate::support::Operation;

pub struct State {
    pub gateway: Arc<Gateway>,
    pub head: Head,
    pub operation: OnceLock<&'static str>,
    /// The key that the request names. It has been proved by the time that `check` is called.
    key: OnceLock<AccessKey>,
    /// Why the body was cut off.
    refusal: Mutex<Option<S3Error>>,
}

/// It plays every part that `s3s` asks for.
#[derive(Clone)]
pub struct Call(Arc<State>);

impl Deref for Call {
    type Target = State;

    fn deref(&self) -> &State {
        &self.0
    }
}

impl Call {
    pub fn new(gateway: Arc<Gateway>, head: Head) -> Call {
        Call(Arc::new(State {
            gateway,
            head,
            operation: OnceLock::new(),
            key: OnceLock::new(),
            refusal: Mutex::default(),
        }))
    }

    pub fn demand(&self, right: Right, bucket: &str) -> S3Result<()> {
        match self.key.get().is_some_and(|key| right.is_held(key, bucket)) {
            true => Ok(()),
            false if right == Right::Read => {
                Err(s3_error!(AccessDenied, "the access key may not read the bucket {bucket}"))
            }
            false => Err(s3_error!(AccessDenied, "the access key may not write to the bucket {bucket}")),
        }
    }

    /// Ends a body with this as the answer, whatever the layers above make of the error that they get.
    pub fn cut_off(&self, refusal: S3Error) -> io::Error {
        self.refusal.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert(refusal);
        io::Error::other("the body is refused")
    }

    pub fn take_refusal(&self) -> Option<S3Error> {
        self.refusal.lock().unwrap_or_else(PoisonError::into_inner).take()
    }
}

#[async_trait]
impl S3Auth for Call {
    async fn get_secret_key(&self, id: &str) -> S3Result<SecretKey> {
        let key = AccessKeys::new(&self.gateway.client).get(id).await.s3()?;
        let key = key.ok_or_else(|| s3_error!(InvalidAccessKeyId, "the access key is unknown or revoked"))?;
        Ok(self.key.get_or_init(|| key).secret.as_str().into())
    }
}

#[async_trait]
impl S3Access for Call {
    async fn check(&self, context: &mut S3AccessContext<'_>) -> S3Result<()> {
        context.credentials().ok_or_else(|| s3_error!(AccessDenied, "the request is not signed"))?;
        let operation = Operation::named(context.s3_op().name())?;
        self.operation.get_or_init(|| operation.name);
        context.s3_path().get_bucket_name().map_or(Ok(()), |bucket| self.demand(operation.right, bucket))?;
        operation.check(&self.head)
    }
}

impl S3Host for Call {
    /// A host that is below none of the domains is addressed by path.
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        let name = host.rsplit_once(':').map_or(host, |(name, _)| name).to_ascii_lowercase();
        let below = self.gateway.domains.iter().filter_map(|domain| name.strip_suffix(domain));
        Ok(match below.min_by_key(|rest| rest.len()).and_then(|rest| rest.strip_suffix('.')) {
            Some(bucket) => VirtualHost::new(host).with_bucket(bucket.to_owned()),
            None => VirtualHost::new(host),
        })
    }
}

/// Wider than S3's rule, so that every bucket that `ecadmin` can write to can be read.
impl NameValidation for Call {
    fn validate_bucket_name(&self, name: &str) -> bool {
        Key::check_bucket(name).is_ok()
    }
}
