//! The dense form: six bits for each register, lowest bits first, so four registers to three bytes.

use super::{REGISTER_COUNT, Registers};

pub(super) const LEN: usize = REGISTER_COUNT / 4 * 3;

fn unpack([low, middle, high]: [u8; 3]) -> [u8; 4] {
    let bits = u32::from_le_bytes([low, middle, high, 0]);
    [0, 6, 12, 18].map(|shift| (bits >> shift) as u8 & 0x3F)
}

fn pack(ranks: [u8; 4]) -> [u8; 3] {
    let [low, middle, high, _] =
        ranks.iter().rfold(0, |bits, &rank| bits << 6 | u32::from(rank)).to_le_bytes();
    [low, middle, high]
}

pub(super) fn encode(registers: &Registers) -> impl Iterator<Item = u8> {
    registers.as_chunks().0.iter().copied().flat_map(pack)
}

pub(super) fn merge_into(body: &[u8], registers: &mut Registers) {
    for (packed, four) in body.as_chunks().0.iter().zip(registers.as_chunks_mut::<4>().0) {
        four.iter_mut().zip(unpack(*packed)).for_each(|(register, rank)| *register = rank.max(*register));
    }
}

/// Returns whether the register was lower.
pub(super) fn raise(body: &mut [u8], index: usize, rank: u8) -> bool {
    let packed = &mut body.as_chunks_mut().0[index / 4];
    let mut ranks = unpack(*packed);
    let is_lower = ranks[index % 4] < rank;
    if is_lower {
        ranks[index % 4] = rank;
        *packed = pack(ranks);
    }
    is_lower
}
