//! Moving data to another node: keys by MIGRATE, and whole slots atomically.

mod authority;
pub(crate) mod export;
pub(crate) mod handoffs;
pub(crate) mod import;
mod job;
pub(crate) mod keys;
mod ledger;
mod outlet;
mod pieces;
mod progress;
pub(crate) mod settlement;
mod statement;
pub(crate) mod wire;

pub(crate) use self::authority::Authority;
pub(crate) use self::job::{Ending, Job, Operation, Ranges, State};
pub(crate) use self::ledger::Migrations;
pub(crate) use self::progress::Progress;
pub(crate) use self::statement::Statement;
