//! The payload of FUNCTION DUMP and FUNCTION RESTORE: each library's code, behind an opcode.

use std::borrow::Cow;

use super::{RdbError, seal, unseal, writer};

pub(super) const LIBRARY: u8 = 245;

pub(crate) fn write_libraries<'a>(codes: impl Iterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut payload = Vec::new();
    for code in codes {
        payload.push(LIBRARY);
        writer::string(&mut payload, code);
    }
    seal(&mut payload, 0);
    payload
}

pub(crate) fn read_libraries(payload: &[u8]) -> Result<Vec<Cow<'_, [u8]>>, RdbError> {
    let (mut reader, mut codes) = (unseal(payload)?, Vec::new());
    while !reader.is_empty() {
        if reader.byte()? != LIBRARY {
            return Err(RdbError::Damaged("something other than a library"));
        }
        codes.push(reader.string()?);
    }
    Ok(codes)
}
