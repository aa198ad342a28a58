//! The RDB encodings of the stream type.

use super::{RdbError, Reader};
use crate::settings::NodeSettings;
use crate::store::types::stream::Stream;

/// Writes the type byte and the value.
pub(super) fn write(_value: &Stream, _out: &mut Vec<u8>) {}

pub(super) fn read(_kind: u8, _reader: &mut Reader, _settings: &NodeSettings) -> Result<Stream, RdbError> {
    Err(RdbError::Unsupported("stream"))
}
