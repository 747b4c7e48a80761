//! Converts between openraft's types and the protobuf ones that are stored and sent.

use std::collections::BTreeMap;
use std::io;

use ebb_proto::raft as pb;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest, VoteResponse};
use openraft::{BasicNode, EntryPayload};
use pb::append_response::Result as AppendResult;
use pb::entry::Payload;
use prost::Message;

use super::unknown::decode_entry;
use super::{Proposal, Types};

pub(super) type LeaderId = openraft::impls::leader_id_adv::LeaderId<u64, u64>;
pub(super) type LogId = openraft::LogId<LeaderId>;
pub(super) type Vote = openraft::Vote<LeaderId>;
pub(super) type Entry = openraft::Entry<LeaderId, EntryPayload<Proposal, u64, BasicNode>>;
pub(super) type SnapshotMeta = openraft::SnapshotMeta<LeaderId, u64, BasicNode>;
pub(super) type StoredMembership = openraft::StoredMembership<LeaderId, u64, BasicNode>;
type Membership = openraft::Membership<u64, BasicNode>;

/// One of openraft's types that has a protobuf form. Only that form is stored or sent, so that a new release of
/// openraft changes no format.
pub(super) trait Wire: Sized {
    type Proto;

    fn to_wire(self) -> Self::Proto;

    /// Fails on a message that is not valid, or that this release does not know.
    fn from_wire(proto: Self::Proto) -> io::Result<Self>;
}

impl<T: Wire> Wire for Option<T> {
    type Proto = Option<T::Proto>;

    fn to_wire(self) -> Self::Proto {
        self.map(T::to_wire)
    }

    fn from_wire(proto: Self::Proto) -> io::Result<Self> {
        proto.map(T::from_wire).transpose()
    }
}

impl Wire for LogId {
    type Proto = pb::LogId;

    fn to_wire(self) -> pb::LogId {
        pb::LogId { term: self.leader_id.term, leader: self.leader_id.node_id, index: self.index }
    }

    fn from_wire(id: pb::LogId) -> io::Result<Self> {
        Ok(LogId::new(LeaderId { term: id.term, node_id: id.leader }, id.index))
    }
}

impl Wire for Vote {
    type Proto = pb::Vote;

    fn to_wire(self) -> pb::Vote {
        pb::Vote { term: self.leader_id.term, leader: self.leader_id.node_id, committed: self.committed }
    }

    fn from_wire(vote: pb::Vote) -> io::Result<Self> {
        Ok(Vote { leader_id: LeaderId { term: vote.term, node_id: vote.leader }, committed: vote.committed })
    }
}

impl Wire for Membership {
    type Proto = pb::Membership;

    fn to_wire(self) -> pb::Membership {
        let voter_sets = self.get_joint_config().iter();
        let configs = voter_sets.map(|ids| pb::Voters { ids: ids.iter().copied().collect() }).collect();
        let addresses = self.nodes().map(|(&id, node)| (id, node.addr.clone())).collect();
        pb::Membership { configs, addresses }
    }

    fn from_wire(membership: pb::Membership) -> io::Result<Self> {
        // A coordinator that has never been in a group has an empty membership, which is not put through the checks.
        if membership == pb::Membership::default() {
            return Ok(Membership::default());
        }
        let configs = membership.configs.into_iter().map(|voters| voters.ids.into_iter().collect()).collect();
        let nodes: BTreeMap<_, _> =
            membership.addresses.into_iter().map(|(id, address)| (id, BasicNode::new(address))).collect();
        Membership::new(configs, nodes).map_err(io::Error::other)
    }
}

impl Wire for Entry {
    type Proto = pb::Entry;

    fn to_wire(self) -> pb::Entry {
        let payload = match self.payload {
            EntryPayload::Blank => None,
            EntryPayload::Normal(Proposal(command)) => Some(Payload::Command(command)),
            EntryPayload::Membership(membership) => Some(Payload::Membership(membership.to_wire())),
        };
        pb::Entry { id: self.log_id.to_wire(), payload }
    }

    fn from_wire(entry: pb::Entry) -> io::Result<Self> {
        let payload = match entry.payload {
            None => EntryPayload::Blank,
            Some(Payload::Command(command)) => EntryPayload::Normal(Proposal(command)),
            Some(Payload::Membership(membership)) => EntryPayload::Membership(Wire::from_wire(membership)?),
        };
        Ok(Entry { log_id: Wire::from_wire(entry.id)?, payload })
    }
}

impl Wire for SnapshotMeta {
    type Proto = pb::SnapshotMeta;

    fn to_wire(self) -> pb::SnapshotMeta {
        pb::SnapshotMeta {
            last: self.last_log_id.to_wire(),
            membership_id: self.last_membership.log_id().to_wire(),
            membership: self.last_membership.membership().clone().to_wire(),
        }
    }

    fn from_wire(meta: pb::SnapshotMeta) -> io::Result<Self> {
        let last_membership =
            StoredMembership::new(Wire::from_wire(meta.membership_id)?, Wire::from_wire(meta.membership)?);
        Ok(SnapshotMeta { last_log_id: Wire::from_wire(meta.last)?, last_membership })
    }
}

impl Wire for AppendEntriesRequest<Types> {
    type Proto = pb::AppendRequest;

    fn to_wire(self) -> pb::AppendRequest {
        pb::AppendRequest {
            vote: self.vote.to_wire(),
            previous: self.prev_log_id.to_wire(),
            entries: self.entries.into_iter().map(|entry| entry.to_wire().encode_to_vec().into()).collect(),
            committed: self.leader_commit.to_wire(),
        }
    }

    fn from_wire(request: pb::AppendRequest) -> io::Result<Self> {
        let mut entries = Vec::new();
        for encoded in request.entries {
            entries.push(Entry::from_wire(decode_entry(encoded)?)?);
        }
        Ok(AppendEntriesRequest {
            vote: Wire::from_wire(request.vote)?,
            prev_log_id: Wire::from_wire(request.previous)?,
            entries,
            leader_commit: Wire::from_wire(request.committed)?,
        })
    }
}

impl Wire for AppendEntriesResponse<Types> {
    type Proto = pb::AppendResponse;

    fn to_wire(self) -> pb::AppendResponse {
        let result = match self {
            Self::Success => None,
            Self::PartialSuccess(matched) => {
                Some(AppendResult::Partial(pb::PartialSuccess { matched: matched.to_wire() }))
            }
            Self::Conflict => Some(AppendResult::Conflict(pb::Conflict {})),
            Self::HigherVote(vote) => Some(AppendResult::HigherVote(vote.to_wire())),
        };
        pb::AppendResponse { result }
    }

    fn from_wire(response: pb::AppendResponse) -> io::Result<Self> {
        Ok(match response.result {
            None => Self::Success,
            Some(AppendResult::Partial(partial)) => Self::PartialSuccess(Wire::from_wire(partial.matched)?),
            Some(AppendResult::Conflict(_)) => Self::Conflict,
            Some(AppendResult::HigherVote(vote)) => Self::HigherVote(Wire::from_wire(vote)?),
        })
    }
}

impl Wire for VoteRequest<Types> {
    type Proto = pb::VoteRequest;

    fn to_wire(self) -> pb::VoteRequest {
        pb::VoteRequest {
            vote: self.vote.to_wire(),
            last: self.last_log_id.to_wire(),
            leadership_transfer: self.leadership_transfer,
        }
    }

    fn from_wire(request: pb::VoteRequest) -> io::Result<Self> {
        Ok(VoteRequest {
            vote: Wire::from_wire(request.vote)?,
            last_log_id: Wire::from_wire(request.last)?,
            leadership_transfer: request.leadership_transfer,
        })
    }
}

impl Wire for VoteResponse<Types> {
    type Proto = pb::VoteResponse;

    fn to_wire(self) -> pb::VoteResponse {
        pb::VoteResponse { vote: self.vote.to_wire(), granted: self.vote_granted, last: self.last_log_id.to_wire() }
    }

    fn from_wire(response: pb::VoteResponse) -> io::Result<Self> {
        Ok(VoteResponse::new(Vote::from_wire(response.vote)?, Wire::from_wire(response.last)?, response.granted))
    }
}

impl Wire for TransferLeaderRequest<Types> {
    type Proto = pb::TransferRequest;

    fn to_wire(self) -> pb::TransferRequest {
        let last = self.last_log_id().copied().to_wire();
        pb::TransferRequest { vote: self.from_leader().to_wire(), to: *self.to_node_id(), last }
    }

    fn from_wire(request: pb::TransferRequest) -> io::Result<Self> {
        Ok(TransferLeaderRequest::new(Wire::from_wire(request.vote)?, request.to, Wire::from_wire(request.last)?))
    }
}

/// A transfer that is declined needs no answer: an election follows either way.
impl Wire for () {
    type Proto = pb::TransferResponse;

    fn to_wire(self) -> pb::TransferResponse {
        pb::TransferResponse {}
    }

    fn from_wire(_: pb::TransferResponse) -> io::Result<()> {
        Ok(())
    }
}
