//! A HyperLogLog's string: `HYLL`, a byte for the form, three unused, the last count, and the registers.

use super::estimate::Histogram;
use super::sparse::Raise;
use super::{REGISTER_COUNT, Registers, dense, sparse};

const MAGIC: &[u8] = b"HYLL";
const FORM: usize = 4;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
/// Little-endian, and out of date while its sign bit is set.
const COUNT: std::ops::Range<usize> = 8..HEADER_LEN;
const HEADER_LEN: usize = 16;

/// Why a string is no HyperLogLog.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Invalid {
    Header,
    Registers,
}

pub(super) fn empty() -> Vec<u8> {
    let mut text = [MAGIC, &[SPARSE]].concat();
    text.resize(HEADER_LEN, 0);
    text.extend(sparse::all_zero());
    text
}

/// A string whose header has been checked.
pub(super) struct Sketch<Text>(Text);

impl<Text: AsRef<[u8]>> Sketch<Text> {
    pub(super) fn new(text: Text) -> Result<Self, Invalid> {
        let (header, body) = text.as_ref().split_at_checked(HEADER_LEN).ok_or(Invalid::Header)?;
        let has_a_form = header[FORM] == SPARSE || header[FORM] == DENSE && body.len() == dense::LEN;
        if header.starts_with(MAGIC) && has_a_form { Ok(Self(text)) } else { Err(Invalid::Header) }
    }

    pub(super) fn is_dense(&self) -> bool {
        self.0.as_ref()[FORM] == DENSE
    }

    pub(super) fn remembered_count(&self) -> Option<i64> {
        self.0.as_ref()[COUNT].try_into().ok().map(i64::from_le_bytes).filter(|&count| count >= 0)
    }

    /// Raises each of `registers` to this sketch's.
    pub(super) fn merge_into(&self, registers: &mut Registers) -> Result<(), Invalid> {
        let body = &self.0.as_ref()[HEADER_LEN..];
        if !self.is_dense() {
            return sparse::walk(body, |run, rank| {
                if rank > 0 {
                    registers[run].iter_mut().for_each(|register| *register = rank.max(*register));
                }
            });
        }
        dense::merge_into(body, registers);
        Ok(())
    }

    fn histogram(&self) -> Result<Histogram, Invalid> {
        if self.is_dense() {
            return Ok(Histogram::of(&self.registers()?));
        }
        let mut histogram = Histogram::empty();
        sparse::walk(&self.0.as_ref()[HEADER_LEN..], |run, rank| histogram.add(rank, run.len()))?;
        Ok(histogram)
    }

    fn registers(&self) -> Result<Registers, Invalid> {
        let mut registers = [0; REGISTER_COUNT];
        self.merge_into(&mut registers).map(|()| registers)
    }
}

impl Sketch<&mut Vec<u8>> {
    pub(super) fn forget_count(&mut self) {
        self.0[COUNT.end - 1] |= 0x80;
    }

    pub(super) fn recount(&mut self) -> Result<i64, Invalid> {
        let count = self.histogram()?.cardinality();
        self.0[COUNT].copy_from_slice(&count.to_le_bytes());
        Ok(count)
    }

    pub(super) fn make_dense(&mut self) -> Result<(), Invalid> {
        if !self.is_dense() {
            let registers = self.registers()?;
            self.0.truncate(HEADER_LEN);
            self.0.reserve_exact(dense::LEN);
            self.0.extend(dense::encode(&registers));
            self.0[FORM] = DENSE;
        }
        Ok(())
    }

    /// Returns whether the register was lower. The sketch turns dense rather than outgrow `max_sparse_len`.
    pub(super) fn raise(&mut self, index: usize, rank: u8, max_sparse_len: usize) -> Result<bool, Invalid> {
        if !self.is_dense() {
            match sparse::raise(self.0, HEADER_LEN, index, rank, max_sparse_len)? {
                Raise::Done => return Ok(true),
                Raise::Needless => return Ok(false),
                Raise::Impossible => self.make_dense()?,
            }
        }
        Ok(dense::raise(&mut self.0[HEADER_LEN..], index, rank))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_behave_like_an_array() {
        for seed in 0..40 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut text, mut model) = (empty(), [0; REGISTER_COUNT]);
            let mut sketch = Sketch::new(&mut text).unwrap();
            let (max_len, max_rank) = (random.usize(..900), [2, 32, 51][seed as usize % 3]);
            let crowded = random.usize(..REGISTER_COUNT - 40);
            for _ in 0..300 {
                let index =
                    if random.bool() { crowded + random.usize(..40) } else { random.usize(..REGISTER_COUNT) };
                let rank = random.u8(1..=max_rank);
                assert_eq!(sketch.raise(index, rank, max_len), Ok(model[index] < rank));
                model[index] = model[index].max(rank);
            }
            assert!(sketch.registers() == Ok(model));
            assert!(sketch.is_dense() || text.len() <= max_len);
        }
    }

    #[test]
    fn damaged_runs_are_noticed_and_never_panic() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let mut text = empty();
            text.splice(
                random.usize(HEADER_LEN..=text.len())..,
                (0..random.usize(1..6)).map(|_| random.u8(..)),
            );
            let mut sketch = Sketch::new(&mut text).unwrap();
            let was_sound = sketch.registers().is_ok();
            let raised = sketch.raise(random.usize(..REGISTER_COUNT), random.u8(1..40), 20);
            assert!(raised.is_ok() || !was_sound);
            assert_eq!(sketch.registers().is_ok(), was_sound);
        }
    }
}
