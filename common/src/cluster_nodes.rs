//! The reply to CLUSTER NODES, from any kind of node.

use crate::address::Address;
use crate::slot::Slot;
use crate::slot_set::{Run, SlotSet};

/// One node, as the node that was asked sees it.
#[derive(Clone, Debug)]
pub struct NodeLine {
    pub id: String,
    /// `None` while it is not known, or not known to be that node's.
    pub address: Option<Address>,
    flags: String,
    /// The id of its primary, or `-`.
    pub follows: String,
    pub epoch: u64,
    pub slots: SlotSet,
    /// Slots that SETSLOT has opened, each with the other node's id. A node only shows its own.
    pub migrating: Vec<(Slot, String)>,
    pub importing: Vec<(Slot, String)>,
}

impl NodeLine {
    pub fn has_flag(&self, wanted: &str) -> bool {
        self.flags.split(',').any(|flag| flag == wanted)
    }

    pub fn has_failed(&self) -> bool {
        self.has_flag("fail") || self.has_flag("fail?")
    }

    fn parse(line: &str) -> Option<Self> {
        let [id, endpoint, flags, follows, _, _, epoch, _, slots @ ..] =
            &line.split(' ').collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let mut node = Self {
            id: (*id).to_owned(),
            address: Address::from_redirect(endpoint.split(['@', ',']).next()?)
                .filter(|address| !address.host.is_empty()),
            flags: (*flags).to_owned(),
            follows: (*follows).to_owned(),
            epoch: epoch.parse().ok()?,
            slots: SlotSet::default(),
            migrating: Vec::new(),
            importing: Vec::new(),
        };
        let open =
            |(slot, peer): (&str, &str)| Some((Slot::new(slot.parse::<u16>().ok()?)?, peer.to_owned()));
        for field in slots {
            match field.strip_prefix('[').and_then(|open| open.strip_suffix(']')) {
                Some(mark) if mark.contains("->-") => node.migrating.push(open(mark.split_once("->-")?)?),
                Some(mark) => node.importing.push(open(mark.split_once("-<-")?)?),
                None => node.slots.insert_run(field.parse::<Run>().ok()?),
            }
        }
        Some(node)
    }
}

/// The node that was asked comes first, and handshakes are left out. `asked` stands in for its own address, which it
/// does not know until it has met another.
pub fn parse(text: &[u8], asked: &Address) -> Option<Vec<NodeLine>> {
    let lines = str::from_utf8(text).ok()?.trim_start_matches("txt:").lines().map(NodeLine::parse);
    let mut nodes: Vec<_> = lines.collect::<Option<_>>()?;
    nodes.retain(|node| !node.has_flag("handshake"));
    let myself = nodes.iter().position(|node| node.has_flag("myself"))?;
    nodes.swap(0, myself);
    nodes[0].address.get_or_insert_with(|| asked.clone());
    Some(nodes)
}
