//! Unpacks LZF, with which Redis compresses longer strings.

/// No string that Slotwise stores is longer.
const MAX_BYTES: u64 = u32::MAX as u64;

/// The output grows as the input earns it, and has to end at exactly `len` bytes.
pub(super) fn decompress(mut input: &[u8], len: u64) -> Option<Vec<u8>> {
    let len = (len <= MAX_BYTES).then_some(len as usize)?;
    let mut output = Vec::with_capacity(len.min(input.len() * 4));
    while let Some(&control) = input.split_off_first() {
        let (run, low) = (usize::from(control >> 5), usize::from(control & 0x1F));
        if run == 0 {
            output.extend_from_slice(input.split_off(..=low)?);
        } else {
            let run = 2 + run + if run == 7 { usize::from(*input.split_off_first()?) } else { 0 };
            let start = output.len().checked_sub(1 + (low << 8) + usize::from(*input.split_off_first()?))?;
            // The source may overlap what is being written, which is how runs repeat.
            (start..start + run).for_each(|index| output.push(output[index]));
        }
        if output.len() > len {
            return None;
        }
    }
    output.shrink_to_fit();
    (output.len() == len).then_some(output)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn literals_and_overlapping_references() {
        assert_eq!(decompress(b"\x01ab\xe0\x01\x01", 12).unwrap(), b"abababababab");
        assert_eq!(decompress(b"\x01ab\xe0\x01\x01", 11), None);
        assert_eq!(decompress(b"\x01ab\x20\x02", 5), None, "a reference before the start");
        assert_eq!(decompress(b"\x05ab", 6), None, "a literal past the end");
    }
}
