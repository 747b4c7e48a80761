//! Checks a client's request on one key, and turns it into a request for the state machine.

use ebb_common::{InvalidInput, Key, RequestId, Value, Version};
use ebb_proto::v1;
use ebb_proto::v1::request::Operation;
use ebb_replication::{Change, Condition, Request};

/// Why a request can never succeed, on any node.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum InvalidRequest {
    /// The key or the value is not valid.
    #[error(transparent)]
    Input(#[from] InvalidInput),
    #[error("the request has no operation that this release knows")]
    NoOperation,
    #[error("the put has no value")]
    NoValue,
    #[error("in the guard, {0}")]
    GuardKey(InvalidInput),
    #[error("the guard's key has another token than the key")]
    GuardAtOtherToken,
}

/// What to read from the store, once the state machine says that it may be read.
#[derive(Clone)]
pub(crate) enum Read {
    /// The whole record.
    Get(Key),
    /// The record without its value.
    Stat(Key),
}

impl Read {
    pub fn key(&self) -> &Key {
        match self {
            Read::Get(key) | Read::Stat(key) => key,
        }
    }
}

/// A request that has passed its checks.
pub(crate) struct Parsed {
    pub request: Request,
    /// `None` for a put or a delete.
    pub read: Option<Read>,
}

/// The id that names a request in the logs. A client that sends zero leaves the choice to the node.
pub(crate) fn request_id(sent: u64) -> RequestId {
    RequestId(if sent == 0 { rand::random() } else { sent })
}

pub(crate) fn parse(request: v1::Request) -> Result<Parsed, InvalidRequest> {
    let key = Key::new(&request.bucket, &request.key)?;
    match request.operation.ok_or(InvalidRequest::NoOperation)? {
        Operation::Get(_) => Ok(Parsed { request: Request::Read(key.clone()), read: Some(Read::Get(key)) }),
        Operation::Stat(_) => Ok(Parsed { request: Request::Read(key.clone()), read: Some(Read::Stat(key)) }),
        Operation::Delete(delete) => parse_write(key, None, delete.condition, request.guard),
        Operation::Put(put) => {
            let value = put.value.ok_or(InvalidRequest::NoValue)?;
            value.check()?;
            parse_write(key, Some(value), put.condition, request.guard)
        }
    }
}

fn parse_write(
    key: Key,
    value: Option<Value>,
    condition: Option<v1::Condition>,
    guard: Option<v1::Guard>,
) -> Result<Parsed, InvalidRequest> {
    let condition = match condition {
        Some(condition) => Condition::At(condition.version),
        None => Condition::Always,
    };
    let guard = match guard {
        Some(guard) => Some(parse_guard(guard, &key)?),
        None => None,
    };
    Ok(Parsed { request: Request::Write(Change { key, value, condition, guard }), read: None })
}

/// A guard's key must have the token of the key that is written, so that one leader decides about both.
fn parse_guard(guard: v1::Guard, written: &Key) -> Result<(Key, Option<Version>), InvalidRequest> {
    let key = Key::new(&guard.bucket, &guard.key).map_err(InvalidRequest::GuardKey)?;
    if key.token() != written.token() {
        return Err(InvalidRequest::GuardAtOtherToken);
    }
    Ok((key, guard.version))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_names_its_request_or_leaves_that_to_the_node() {
        assert_eq!(request_id(7), RequestId(7));
        assert_ne!(request_id(0), request_id(0));
    }
}
