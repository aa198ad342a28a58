//! The RDB encodings of the hash type.

use super::{RdbError, Reader};
use crate::settings::NodeSettings;
use crate::store::types::hash::Hash;

/// Writes the type byte and the value.
pub(super) fn write(_value: &Hash, _out: &mut Vec<u8>) {}

pub(super) fn read(_kind: u8, _reader: &mut Reader, _settings: &NodeSettings) -> Result<Hash, RdbError> {
    Err(RdbError::Unsupported("hash"))
}
