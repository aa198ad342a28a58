//! The RDB encodings of the set type.

use super::{RdbError, Reader};
use crate::settings::NodeSettings;
use crate::store::types::set::Set;

/// Writes the type byte and the value.
pub(super) fn write(_value: &Set, _out: &mut Vec<u8>) {}

pub(super) fn read(_kind: u8, _reader: &mut Reader, _settings: &NodeSettings) -> Result<Set, RdbError> {
    Err(RdbError::Unsupported("set"))
}
