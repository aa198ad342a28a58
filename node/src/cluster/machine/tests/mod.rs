//! Whole clusters of state machines on a simulated network, and single ones given made-up messages.

mod chaos;
mod failovers;
mod handovers;
mod membership;
mod network;
mod replicas;
mod traffic;

use slotwise_common::slot::Slot;

fn slot(number: usize) -> Slot {
    Slot::new(number).unwrap()
}
