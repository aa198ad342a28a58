//! What a node keeps, and journals, of transactions that span slots. `commands::spanning` runs them;
//! docs/transactions.md has the protocol.

mod agenda;
mod ledger;
mod record;

pub(crate) use agenda::{Item, ItemKind};
pub(crate) use ledger::{Case, Knowledge, Ledger};
pub(crate) use record::{Intent, Party, Record, TAG, TransactionId, read_slots, write_slots};
