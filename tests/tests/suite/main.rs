//! Every test with real processes, in one binary so that it is linked once.

mod cluster;
mod commands;
mod differential;
