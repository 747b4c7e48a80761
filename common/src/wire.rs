//! Decodes the model's messages into checked types.
//!
//! prost keeps an enum field as an `i32`, and reads a value that it does not know as the first variant. Here such a
//! field has the enum as its type, and a value that this release does not know fails the decoding. The bytes on the
//! wire are those of ordinary protobuf.

use ::prost::Message;
use bytes::Bytes;

/// Bytes that hold something which this release does not know. A later release has most likely written them.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unknown {
    #[error("it has a field that this release does not know")]
    Field,
    #[error("this release cannot read it ({0})")]
    Content(::prost::DecodeError),
}

/// Decodes a message that an Ebbstore server has encoded, and fails if any part of it would be dropped.
///
/// Protobuf skips unknown fields. That suits a request, but a server that skipped part of its replicated state would
/// go on with a different state than its peers.
pub fn decode_whole<M: Message + Default>(bytes: Bytes) -> Result<M, Unknown> {
    let length = bytes.len();
    let message = M::decode(bytes).map_err(Unknown::Content)?;
    // Every release writes each field in its shortest form, so only a skipped field makes the message shorter.
    if message.encoded_len() < length {
        return Err(Unknown::Field);
    }
    Ok(message)
}

/// What the generated code uses in place of the `prost` crate.
///
/// `build.rs` declares enum fields to prost as message fields, whose type it leaves alone. This module is prost with
/// the functions for such fields replaced by ones that take an enum as well.
pub(crate) mod prost {
    pub use ::prost::*;

    pub mod encoding {
        pub use ::prost::encoding::*;

        pub mod message {
            pub use ::prost::encoding::message::{encoded_len_repeated, merge_repeated};
            use ::prost::encoding::{DecodeContext, WireType};
            use ::prost::{DecodeError, Message};
            use bytes::{Buf, BufMut};

            /// A message or an enum, as a field of another message.
            pub trait Field {
                fn encode_field(&self, tag: u32, buf: &mut impl BufMut);
                fn merge_field(&mut self, wire: WireType, buf: &mut impl Buf, cx: DecodeContext) -> Merged;
                fn field_len(&self, tag: u32) -> usize;
            }

            pub type Merged = Result<(), DecodeError>;

            impl<M: Message> Field for M {
                fn encode_field(&self, tag: u32, buf: &mut impl BufMut) {
                    ::prost::encoding::message::encode(tag, self, buf);
                }

                fn merge_field(&mut self, wire: WireType, buf: &mut impl Buf, cx: DecodeContext) -> Merged {
                    ::prost::encoding::message::merge(wire, self, buf, cx)
                }

                fn field_len(&self, tag: u32) -> usize {
                    ::prost::encoding::message::encoded_len(tag, self)
                }
            }

            pub fn encode(tag: u32, field: &impl Field, buf: &mut impl BufMut) {
                field.encode_field(tag, buf);
            }

            pub fn merge(wire: WireType, field: &mut impl Field, buf: &mut impl Buf, cx: DecodeContext) -> Merged {
                field.merge_field(wire, buf, cx)
            }

            pub fn encoded_len(tag: u32, field: &impl Field) -> usize {
                field.field_len(tag)
            }
        }
    }
}

#[allow(deprecated, reason = "prost has no other way to fail a decoding with a cause")]
pub(crate) fn unknown_value(enum_name: &str, number: i32) -> ::prost::DecodeError {
    ::prost::DecodeError::new(format!("{number} is not a {enum_name} that this release knows"))
}

/// Lets a generated enum be the type of a field. It is encoded as its number.
macro_rules! checked_enum {
    ($name:ident) => {
        impl $name {
            /// The generated code calls this on a required field.
            #[allow(dead_code, reason = "some enums are only ever optional fields")]
            fn clear(&mut self) {
                *self = $name::default();
            }
        }

        impl crate::wire::prost::encoding::message::Field for $name {
            fn encode_field(&self, tag: u32, buf: &mut impl bytes::BufMut) {
                ::prost::encoding::int32::encode(tag, &i32::from(*self), buf);
            }

            fn merge_field(
                &mut self,
                wire: ::prost::encoding::WireType,
                buf: &mut impl bytes::Buf,
                cx: ::prost::encoding::DecodeContext,
            ) -> Result<(), ::prost::DecodeError> {
                let mut number = 0;
                ::prost::encoding::int32::merge(wire, &mut number, buf, cx)?;
                *self = $name::try_from(number).map_err(|_| crate::wire::unknown_value(stringify!($name), number))?;
                Ok(())
            }

            fn field_len(&self, tag: u32) -> usize {
                ::prost::encoding::int32::encoded_len(tag, &i32::from(*self))
            }
        }
    };
}
pub(crate) use checked_enum;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Member, NodeState};

    /// A `Member` named "a", up to the number of its state.
    const START: [u8; 4] = [0x0a, 1, b'a', 0x10];

    fn decode(end: &[u8]) -> Result<Member, Unknown> {
        decode_whole([&START, end].concat().into())
    }

    #[test]
    fn an_enum_is_encoded_as_its_number() {
        let member = Member { name: "a".into(), state: NodeState::Off };
        assert_eq!(member.encode_to_vec(), [&START[..], &[3]].concat());
        assert_eq!(decode(&[3]), Ok(member));
    }

    #[test]
    fn an_unknown_state_is_refused_and_named() {
        let error = decode(&[99]).unwrap_err().to_string();
        assert!(error.contains("Member.state: 99 is not a NodeState that this release knows"), "{error}");
    }

    #[test]
    fn an_unknown_field_is_refused() {
        let state_and_field_15 = [3, 0x78, 1];
        assert_eq!(decode(&state_and_field_15), Err(Unknown::Field));
    }
}
