//! A whole RDB file: a header, items that each start with an opcode or a type, and a checksum.

use std::io::{self, Read, Write};

use crc::{Digest, Table};
use slotwise_common::number::parse_u64;
use slotwise_common::text::excerpt;

use super::libraries::LIBRARY;
use super::reader::{Reader, TRUNCATED};
use super::{
    CHECKSUM, NEWEST_REDIS_VERSION, RdbError, VALKEY_9_VERSION, WRITTEN_VERSION, kind_of, read_value,
    write_value, writer,
};
use crate::persistence::window::Window;
use crate::settings::NodeSettings;
use crate::store::table::Keyed;
use crate::store::{DbIndex, Entry};

const HEADER_LEN: usize = 9;
const FIRST_VERSION_WITH_CHECKSUM: u64 = 5;
const SPILL_BYTES: usize = 256 * 1024;

mod opcode {
    pub(super) const SLOT_IMPORT: u8 = 243;
    pub(super) const SLOT_SIZES: u8 = 244;
    pub(super) const MODULE_DATA: u8 = 247;
    pub(super) const IDLE: u8 = 248;
    pub(super) const FREQUENCY: u8 = 249;
    pub(super) const NOTE: u8 = 250;
    pub(super) const DB_SIZES: u8 = 251;
    pub(super) const DEADLINE_MILLIS: u8 = 252;
    pub(super) const DEADLINE_SECONDS: u8 = 253;
    pub(super) const SELECT: u8 = 254;
    pub(super) const END: u8 = 255;
}

/// Only `spill`, `large_key` and `finish` touch the output, so the rest may be called under a lock.
pub(crate) struct FileWriter<W> {
    output: W,
    buffer: Vec<u8>,
    checksum: Digest<'static, u64, Table<16>>,
    db: Option<DbIndex>,
}

impl<W: Write> FileWriter<W> {
    pub(crate) fn new(output: W) -> Self {
        let buffer = format!("REDIS{WRITTEN_VERSION:04}").into_bytes();
        Self { output, buffer, checksum: CHECKSUM.digest(), db: None }
    }

    /// What Redis calls an auxiliary field. Readers skip those that they do not know.
    pub(crate) fn note(&mut self, name: &str, value: impl ToString) {
        self.binary_note(name, value.to_string().as_bytes());
    }

    pub(crate) fn binary_note(&mut self, name: &str, value: &[u8]) {
        self.buffer.push(opcode::NOTE);
        writer::string(&mut self.buffer, name.as_bytes());
        writer::string(&mut self.buffer, value);
    }

    pub(crate) fn library(&mut self, code: &[u8]) {
        self.buffer.push(LIBRARY);
        writer::string(&mut self.buffer, code);
    }

    fn begin_key(&mut self, db: DbIndex, entry: &Entry) {
        if self.db.replace(db) != Some(db) {
            self.buffer.extend([opcode::SELECT, db.index() as u8]);
        }
        if let Some(deadline) = entry.deadline() {
            self.buffer.push(opcode::DEADLINE_MILLIS);
            self.buffer.extend(deadline.to_le_bytes());
        }
        self.buffer.push(kind_of(entry));
        writer::string(&mut self.buffer, entry.key());
    }

    pub(crate) fn key(&mut self, db: DbIndex, entry: &Entry) {
        self.begin_key(db, entry);
        write_value(entry, &mut self.buffer, &mut |_| {});
    }

    pub(crate) fn large_key(&mut self, db: DbIndex, entry: &Entry) -> io::Result<()> {
        self.begin_key(db, entry);
        let (Self { output, buffer, checksum, .. }, mut outcome) = (&mut *self, Ok(()));
        write_value(entry, buffer, &mut |buffer| {
            if buffer.len() >= SPILL_BYTES {
                checksum.update(buffer);
                if outcome.is_ok() {
                    outcome = output.write_all(buffer);
                }
                buffer.clear();
            }
        });
        outcome.and_then(|()| self.spill())
    }

    pub(crate) fn spill(&mut self) -> io::Result<()> {
        if self.buffer.len() >= SPILL_BYTES {
            self.checksum.update(&self.buffer);
            self.output.write_all(&self.buffer)?;
            self.buffer.clear();
        }
        Ok(())
    }

    pub(crate) fn finish(mut self) -> io::Result<()> {
        self.buffer.push(opcode::END);
        self.checksum.update(&self.buffer);
        self.buffer.extend(self.checksum.finalize().to_le_bytes());
        self.output.write_all(&self.buffer)
    }
}

pub(crate) enum Item {
    Note(Vec<u8>, Vec<u8>),
    Library(Vec<u8>),
    Key { db: DbIndex, entry: Entry, idle_seconds: Option<i64>, frequency: Option<u8> },
}

/// Reads the files of Redis 2 to 7.4 and of Valkey, and leaves the window behind the checksum.
pub(crate) struct FileReader<'a, R> {
    window: &'a mut Window<R>,
    settings: &'a NodeSettings,
    has_checksum: bool,
    checksum: Digest<'static, u64, Table<16>>,
    db: DbIndex,
}

impl<'a, R: Read> FileReader<'a, R> {
    pub(crate) fn is_next_in(window: &mut Window<R>) -> io::Result<bool> {
        window.fill(HEADER_LEN)?;
        Ok(window.pending().starts_with(b"REDIS") || window.pending().starts_with(b"VALKEY"))
    }

    pub(crate) fn new(window: &'a mut Window<R>, settings: &'a NodeSettings) -> io::Result<Self> {
        if !Self::is_next_in(window)? || window.pending().len() < HEADER_LEN {
            return Err(window.fault("it is not an RDB file"));
        }
        let header = &window.pending()[..HEADER_LEN];
        let digits =
            header.iter().position(|byte| (b'1'..=b'9').contains(byte)).map(|start| &header[start..]);
        let version = match digits.and_then(parse_u64) {
            Some(version)
                if version <= NEWEST_REDIS_VERSION.into() || version == u64::from(VALKEY_9_VERSION) =>
            {
                version
            }
            _ => return Err(window.fault(format!("its format, {:?}, is not known", excerpt(header)))),
        };
        let mut checksum = CHECKSUM.digest();
        checksum.update(header);
        window.consume(HEADER_LEN);
        let has_checksum = version >= FIRST_VERSION_WITH_CHECKSUM;
        Ok(Self { window, settings, has_checksum, checksum, db: DbIndex::default() })
    }

    pub(crate) fn offset(&self) -> u64 {
        self.window.offset()
    }

    /// `None` once the end has been read, and the checksum found right.
    pub(crate) fn next(&mut self) -> io::Result<Option<Item>> {
        loop {
            let (mut reader, mut key) = (Reader::new(self.window.pending()), None);
            let item = match read_item(&mut reader, &mut self.db, &mut key, self.settings) {
                Ok(item) => item,
                Err(error) => {
                    if error == TRUNCATED && self.window.grow()? {
                        continue;
                    }
                    let key = key.map(|key| format!(" (key {:?})", excerpt(&key))).unwrap_or_default();
                    return Err(self.window.fault(format!("{error}{key}")));
                }
            };
            let len = self.window.pending().len() - reader.len();
            self.checksum.update(&self.window.pending()[..len]);
            self.window.consume(len);
            match item {
                // Old versions of Redis could be left with empty collections.
                Some(Item::Key { entry, .. }) if entry.value().is_some_and(|value| value.is_vacant()) => {}
                Some(item) => return Ok(Some(item)),
                None => return self.check_sum().map(|()| None),
            }
        }
    }

    fn check_sum(&mut self) -> io::Result<()> {
        if self.has_checksum {
            self.window.fill(size_of::<u64>())?;
            // Zero is what `rdbchecksum no` leaves.
            match self.window.pending().first_chunk().copied().map(u64::from_le_bytes) {
                Some(stored) if stored == 0 || stored == self.checksum.clone().finalize() => {}
                Some(_) => return Err(self.window.fault("the checksum does not match what comes before it")),
                None => return Err(self.window.fault("the checksum is cut short")),
            }
            self.window.consume(size_of::<u64>());
        }
        Ok(())
    }
}

/// `None` is the end. `key` is for the message if its value cannot be read.
fn read_item(
    reader: &mut Reader,
    db: &mut DbIndex,
    key: &mut Option<Vec<u8>>,
    settings: &NodeSettings,
) -> Result<Option<Item>, RdbError> {
    let (mut deadline, mut idle_seconds, mut frequency) = (None, None, None);
    loop {
        match reader.byte()? {
            opcode::END => return Ok(None),
            opcode::SELECT => {
                let index = reader.number()?.try_into().ok().and_then(DbIndex::new);
                *db = index.ok_or(RdbError::Damaged("a database beyond the 16 that a node has"))?;
            }
            opcode::DEADLINE_SECONDS => {
                deadline = Some(i64::from(i32::from_le_bytes(reader.array()?)) * 1000)
            }
            opcode::DEADLINE_MILLIS => deadline = Some(i64::from_le_bytes(reader.array()?)),
            opcode::IDLE => idle_seconds = reader.number()?.try_into().ok(),
            opcode::FREQUENCY => frequency = Some(reader.byte()?),
            opcode::DB_SIZES => (0..2).try_for_each(|_| reader.number().map(drop))?,
            opcode::SLOT_SIZES => (0..3).try_for_each(|_| reader.number().map(drop))?,
            opcode::NOTE => return Ok(Some(Item::Note(reader.string()?.into(), reader.string()?.into()))),
            LIBRARY => return Ok(Some(Item::Library(reader.string()?.into()))),
            opcode::MODULE_DATA => return Err(RdbError::Unsupported("module")),
            opcode::SLOT_IMPORT => {
                return Err(RdbError::Damaged("an atomic slot import of Valkey's is under way in it"));
            }
            kind => {
                let name = reader.string()?;
                let value = read_value(kind, reader, settings).inspect_err(|_| *key = Some(name.to_vec()))?;
                let entry = Entry::new(&name, value, deadline);
                return Ok(Some(Item::Key { db: *db, entry, idle_seconds, frequency }));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The database, the name, the length of the string, and the deadline.
    type Key = (usize, Vec<u8>, usize, Option<i64>);

    fn read(file: &[u8]) -> io::Result<Vec<Key>> {
        let (mut window, settings, mut keys) = (Window::over(file), NodeSettings::default(), Vec::new());
        let mut reader = FileReader::new(&mut window, &settings)?;
        while let Some(item) = reader.next()? {
            if let Item::Key { db, entry, .. } = item {
                keys.push((
                    db.index(),
                    entry.key().to_vec(),
                    entry.as_string().unwrap().len(),
                    entry.deadline(),
                ));
            }
        }
        Ok(keys)
    }

    fn write(keys: &[Key]) -> Vec<u8> {
        let mut file = Vec::new();
        let mut writer = FileWriter::new(&mut file);
        writer.note("ctime", 1);
        for (db, key, len, deadline) in keys {
            let entry = Entry::string(key, &vec![b'x'; *len], *deadline);
            writer.large_key(DbIndex::new(*db as i64).unwrap(), &entry).unwrap();
        }
        writer.finish().unwrap();
        file
    }

    #[test]
    fn keys_of_any_size_read_back() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut key = |number: u32| {
            let len = random.usize(..2_000_000) >> random.u32(..20);
            (random.usize(..16), number.to_string().into_bytes(), len, random.bool().then(|| random.i64(..)))
        };
        let keys: Vec<_> = (0..100).map(&mut key).collect();
        assert_eq!(read(&write(&keys)).unwrap(), keys);
    }

    #[test]
    fn any_cut_or_changed_byte_is_refused_with_an_offset() {
        let file = write(&[(0, b"a".to_vec(), 70, None), (3, b"b".to_vec(), 2, Some(5))]);
        let mut random = fastrand::Rng::with_seed(2);
        for place in 0..file.len() {
            let mut changed = file.clone();
            changed[place] ^= random.u8(1..);
            for damaged in [&file[..place], &changed] {
                assert!(read(damaged).unwrap_err().to_string().starts_with("at offset "), "byte {place}");
            }
        }
    }
}
