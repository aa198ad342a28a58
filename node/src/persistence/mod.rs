//! Data at rest: snapshots, the append-only log, and the formats of both.

mod attempts;
mod errand;
pub(crate) mod folder;
pub(crate) mod image;
pub(crate) mod keeper;
pub(crate) mod log;
pub(crate) mod rdb;
mod saves;
pub(crate) mod window;

pub(crate) use attempts::Attempts;
pub(crate) use errand::Errand;
pub(crate) use saves::{SavePoints, Saves};
