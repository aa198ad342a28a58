//! Membership, slot states and the tools that drive them.
