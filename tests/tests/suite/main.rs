//! Every test with real processes, in one binary so that it is linked once.

mod admin;
mod atomic;
mod campaign;
mod cli;
mod cluster;
mod commands;
mod deploy;
mod differential;
mod isolation;
mod migrate;
mod persistence;
mod proxy;
mod replication;
mod security;
mod spanning;
