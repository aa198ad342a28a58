//! The command line.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, ValueEnum};
use slotwise_common::address::Address;
use slotwise_common::slot_set::SlotSet;

/// Creates, inspects, grows, shrinks and repairs a cluster of Slotwise, Valkey or Redis nodes.
///
/// A node is named by its address, or by the start of its id. If a command is interrupted, run it again.
#[derive(Parser)]
#[command(name = "slotwise cluster", after_help = EXIT_CODES)]
pub(super) struct Options {
    #[command(subcommand)]
    pub(super) action: Action,
    /// Print one JSON object instead of text
    #[arg(long, global = true)]
    pub(super) json: bool,
    /// Show the plan, and change nothing
    #[arg(long, global = true)]
    pub(super) dry_run: bool,
    /// Carry the plan out without asking
    #[arg(long, short, global = true)]
    pub(super) yes: bool,
    #[command(flatten)]
    pub(super) target: crate::target::Target,
}

const EXIT_CODES: &str = "Exit status: 0 done, 1 failed, 2 bad request, 3 problems found, 4 not confirmed, 5 a node is unreachable.";

#[derive(Subcommand)]
pub(super) enum Action {
    /// Make a cluster of empty nodes; the first ones become its primaries
    Create {
        #[arg(required = true, value_name = "HOST:PORT")]
        nodes: Vec<Address>,
        /// The number of replicas of each primary
        #[arg(long, default_value_t = 0)]
        replicas: u8,
    },
    /// Show the nodes and the slot map
    Status {
        /// Show them again twice a second, until Ctrl-C
        #[arg(long)]
        watch: bool,
    },
    /// List what is wrong
    Check,
    /// Join empty nodes to the cluster
    AddNode {
        #[arg(required = true, value_name = "HOST:PORT")]
        nodes: Vec<Address>,
        /// Make them replicas of this primary
        #[arg(long, value_name = "NODE")]
        replica_of: Option<String>,
        /// Give them their share of the slots
        #[arg(long, conflicts_with = "replica_of")]
        rebalance: bool,
        #[command(flatten)]
        how: How,
    },
    /// Have a running `slotwise up` start more shards, and give them their share of the slots
    Grow {
        /// The number of shards that there are to be
        #[arg(long, value_parser = clap::value_parser!(u16).range(1..=1000))]
        shards: u16,
        /// The folder of `slotwise up`
        #[arg(long, default_value = "slotwise-data")]
        dir: PathBuf,
        #[command(flatten)]
        how: How,
    },
    /// Move nodes' slots and replicas to the others, and take them out of the cluster
    RemoveNode {
        #[arg(required = true, value_name = "NODE")]
        nodes: Vec<String>,
        /// Also if one cannot be reached and has slots, whose keys are then lost
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        how: How,
    },
    /// Move slots to a node
    Move {
        /// Such as 0-99,200
        #[arg(long, value_name = "RANGES")]
        slots: SlotSet,
        #[arg(long, value_name = "NODE")]
        to: String,
        #[command(flatten)]
        how: How,
    },
    /// Even out the primaries, with the fewest moves
    Rebalance {
        #[arg(long, default_value = "slots")]
        by: Measure,
        /// A primary's share, if not 1
        #[arg(long, value_name = "NODE=WEIGHT", value_parser = parse_weight)]
        weight: Vec<(String, f64)>,
        #[command(flatten)]
        how: How,
    },
    /// List the migrations under way, and the latest atomic ones
    Migrations,
    /// Call off the atomic migrations of all nodes, or those that one is the source of
    Cancel { node: Option<String> },
    /// Have a replica take its primary's place
    Failover {
        replica: String,
        /// Without the primary's help
        #[arg(long)]
        force: bool,
        /// Without an election either
        #[arg(long, conflicts_with = "force")]
        takeover: bool,
    },
    /// Finish half-moved slots, give slots without an owner one, and bring stray keys to theirs
    Fix,
}

#[derive(Args)]
pub(super) struct How {
    /// How slots are moved; by default atomically where both ends can
    #[arg(long)]
    pub(super) method: Option<Method>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum Method {
    Atomic,
    Setslot,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum Measure {
    Slots,
    Keys,
}

fn parse_weight(text: &str) -> Result<(String, f64), &'static str> {
    let weighted =
        text.rsplit_once('=').and_then(|(node, weight)| Some((node.to_owned(), weight.parse().ok()?)));
    weighted
        .filter(|(_, weight)| (0.0..=1e9).contains(weight))
        .ok_or("expected NODE=WEIGHT, with a weight from 0 to a billion")
}
