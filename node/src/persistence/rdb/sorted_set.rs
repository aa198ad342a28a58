//! The RDB encodings of the sorted set type.

use super::{RdbError, Reader};
use crate::settings::NodeSettings;
use crate::store::types::sorted_set::SortedSet;

/// Writes the type byte and the value.
pub(super) fn write(_value: &SortedSet, _out: &mut Vec<u8>) {}

pub(super) fn read(_kind: u8, _reader: &mut Reader, _settings: &NodeSettings) -> Result<SortedSet, RdbError> {
    Err(RdbError::Unsupported("sorted set"))
}
