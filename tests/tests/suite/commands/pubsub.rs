//! The pubsub commands.
