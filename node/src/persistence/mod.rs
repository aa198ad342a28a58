//! Data at rest: the data folder, and Redis's RDB format.

pub(crate) mod folder;
pub(crate) mod rdb;
