//! The records of commands that have run: MONITOR's stream and the slow log.

mod monitor;
mod redaction;
mod slowlog;

pub(crate) use monitor::Monitors;
pub(crate) use slowlog::SlowLog;
