//! Adds, replaces and removes nodes. See `docs/resizing.md`.

use super::Rejection;
use crate::limits::MAX_NODES;
use crate::settings::PowerBy;
use crate::{AddNode, ClusterMap, Epoch, Move, Node, NodeClass, NodeId, NodeState, Operation, OperationKind};

impl ClusterMap {
    /// Makes a node a member. A ranked one takes the last rank before those that are leaving, and begins its bootstrap.
    /// Where ranks go by machine, a further disk of a machine takes that machine's rank.
    pub(super) fn add_node(&mut self, added: &AddNode) -> Result<(), Rejection> {
        let member = self.new_member(&added.node)?;
        if self.node_named(&member.name).is_ok() {
            return Err(Rejection::NameTaken(member.name));
        }

        if member.class != NodeClass::Ranked {
            self.extra_nodes.push(member);
            return Ok(());
        }

        let was_at_full_power = self.power_level == self.shape().nodes;
        self.nodes.insert(self.place_for(&member), member);
        if was_at_full_power {
            self.power_level = self.shape().nodes;
        }

        self.operations.push(Operation {
            id: self.epoch,
            kind: OperationKind::Bootstrap,
            node: Some(added.node.id),
            urgent: added.urgent.iter().map(|&planned| Move { operation: self.epoch, ..planned }).collect(),
            ..Operation::default()
        });
        Ok(())
    }

    /// The index in `nodes` at which a new node belongs.
    fn place_for(&self, member: &Node) -> usize {
        let stays = |node: &Node| !self.is_leaving(node.id);
        let shares_its_rank =
            |node: &Node| self.settings.power_by() == PowerBy::Machine && node.machine_name() == member.machine_name();

        let last_of_its_rank = self.nodes.iter().rposition(|node| stays(node) && shares_its_rank(node));
        let last_before = last_of_its_rank.or_else(|| self.nodes.iter().rposition(stays));
        last_before.map_or(0, |last| last + 1)
    }

    /// Makes the map's entry for a node that asks to join. It is down until it has shown that it reaches the others.
    fn new_member(&self, node: &Node) -> Result<Node, Rejection> {
        let has_been_a_member = node.since != Epoch::ZERO || self.node(node.id).is_some();
        if has_been_a_member {
            return Err(Rejection::NotEmpty(node.name.clone()));
        }

        if self.members().count() >= MAX_NODES {
            return Err(Rejection::NodeCount { nodes: MAX_NODES + 1, replicas: self.replicas });
        }

        Ok(Node { state: NodeState::Down, since: self.epoch, owed: false, spared: false, ..node.clone() })
    }

    /// Gives an empty node the name, the class and the rank of the member that has its name.
    ///
    /// An old member with a rank leaves as any dead node does, so the map goes on naming it, as `former-ID`, for as
    /// long as it may hold what no other node has.
    pub(super) fn replace(&mut self, replacement: &Node) -> Result<(), Rejection> {
        let &Node { id: old_id, class, .. } = self.node_named(&replacement.name)?;
        let member = Node { class, ..self.new_member(replacement)? };

        if self.is_extra(old_id) {
            *self.node_mut(old_id)? = member;
            return Ok(());
        }

        let former_name = format!("former-{old_id}");
        let was_replaced_before = replacement.name == former_name;
        if self.is_leaving(old_id) || was_replaced_before {
            return Err(Rejection::Leaving(replacement.name.clone()));
        }

        let place = self.rank_index(old_id)?;
        let machine = self.nodes[place].machine_name().to_owned();
        if member.machine_name() != machine {
            return Err(Rejection::OtherMachine { name: member.name, machine });
        }
        let has_neighbours = self.nodes_of_machine(&machine).count() > 1;

        let old = &mut self.nodes[place];
        // A node that has given its name to a machine stays on that machine without the name.
        if has_neighbours {
            old.machine = Some(machine);
        }
        old.name = former_name;
        old.state = NodeState::Down;
        old.since = self.epoch;
        self.nodes.insert(place, member);
        self.begin_decommission(old_id)?;

        // The new member gets the old one's homes, and those that the old one was itself to take over.
        for operation in &mut self.operations {
            if operation.is_decommission_of(old_id) || operation.heir == Some(old_id) {
                operation.heir = Some(replacement.id);
            }
        }
        Ok(())
    }

    /// Removes an extra node at once, or begins to empty a ranked one if enough others would be left.
    pub(super) fn decommission(&mut self, id: NodeId) -> Result<(), Rejection> {
        // An extra node holds nothing that the homes lack.
        if self.is_extra(id) {
            self.extra_nodes.retain(|node| node.id != id);
            return Ok(());
        }

        let staying = || self.nodes.iter().filter(|node| node.id != id && !self.is_leaving(node.id));
        let too_few = |left, needed, hint| Rejection::TooFewLeft { name: self.name(id), left, needed, hint };

        let replicas = self.replicas as usize;
        let working = self.ranks_of(staying().filter(|node| !node.state.is_down())).len();
        if working < replicas {
            let counts_machines = self.ranks().len() < self.nodes.len();
            let hint =
                if counts_machines { "; the disks of a machine count as one unless power_by is disk" } else { "" };
            return Err(too_few(working, replicas, hint));
        }

        // Besides the primaries, there must be a secondary for each of a partition's other homes.
        let needed = self.settings.primaries as usize + replicas - 1;
        let left = self.ranks_of(staying()).len();
        if left < needed {
            return Err(too_few(left, needed, "; lower primaries first"));
        }

        self.begin_decommission(id)
    }

    /// Records that a ranked node is leaving. It drops to the last rank at once, so that the others have their final
    /// quotas.
    pub(super) fn begin_decommission(&mut self, id: NodeId) -> Result<(), Rejection> {
        let index = self.rank_index(id)?;
        self.nodes[index..].rotate_left(1);
        self.begin_operation(OperationKind::Decommission, Some(id));
        self.abort_moves(|moving| moving.to == id);
        Ok(())
    }

    /// The place of a ranked node in `nodes`.
    fn rank_index(&self, id: NodeId) -> Result<usize, Rejection> {
        self.nodes.iter().position(|node| node.id == id).ok_or(Rejection::UnknownNode(id))
    }
}
