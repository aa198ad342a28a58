//! The RDB encodings of the list type.

use super::{RdbError, Reader};
use crate::settings::NodeSettings;
use crate::store::types::list::List;

/// Writes the type byte and the value.
pub(super) fn write(_value: &List, _out: &mut Vec<u8>) {}

pub(super) fn read(_kind: u8, _reader: &mut Reader, _settings: &NodeSettings) -> Result<List, RdbError> {
    Err(RdbError::Unsupported("list"))
}
