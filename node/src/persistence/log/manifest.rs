//! The list of the log's files, in Redis 7's format: a base, and the increments that follow it.

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;

use slotwise_common::settings::SettingValue;

use crate::persistence::folder::{Draft, FileName, create_lasting, file_names, remove_files};
use crate::settings::NodeSettings;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Part {
    name: String,
    number: u64,
}

#[derive(Clone, Debug)]
pub(crate) struct Manifest {
    pub(super) folder: PathBuf,
    /// What all the files' names start with.
    stem: String,
    pub(super) base: Option<Part>,
    pub(super) increments: Vec<Part>,
}

impl Manifest {
    pub(crate) fn empty(settings: &NodeSettings) -> Self {
        let folder = settings.dir.join(&settings.appenddirname.0);
        Self { folder, stem: settings.appendfilename.0.clone(), base: None, increments: Vec::new() }
    }

    pub(crate) fn path(&self) -> PathBuf {
        self.folder.join(format!("{}.manifest", self.stem))
    }

    pub(super) fn path_of(&self, part: &Part) -> PathBuf {
        self.folder.join(&part.name)
    }

    /// In the order in which they are read. The base comes with `true`.
    pub(crate) fn files(&self) -> Vec<(PathBuf, bool)> {
        let base = self.base.iter().map(|part| (self.path_of(part), true));
        base.chain(self.increments.iter().map(|part| (self.path_of(part), false))).collect()
    }

    /// It is empty if there has never been a log.
    pub(crate) fn load(settings: &NodeSettings) -> io::Result<Self> {
        let mut manifest = Self::empty(settings);
        match fs::read(manifest.path()) {
            Ok(text) => manifest.parse(&String::from_utf8_lossy(&text)).map_err(io::Error::other)?,
            Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
            Err(_) => {
                // A first start that was interrupted leaves a first base, and nothing after it.
                let has_data =
                    |name: &String| fs::metadata(manifest.folder.join(name)).is_ok_and(|file| file.len() > 0);
                let first_base = manifest.next_base().name;
                let mut orphans =
                    file_names(&manifest.folder).filter(|name| manifest.is_own(name) && *name != first_base);
                if let Some(name) = orphans.find(has_data) {
                    return Err(io::Error::other(format!("it is missing, but {name} is there")));
                }
            }
        }
        Ok(manifest)
    }

    fn parse(&mut self, text: &str) -> Result<(), String> {
        let mut offset = 0;
        for line in text.split_inclusive('\n') {
            if !line.starts_with('#') {
                self.parse_line(line)
                    .ok_or(format!("at offset {offset}: the line does not name a next file"))?;
            }
            offset += line.len();
        }
        if self.files().is_empty() { Err("at offset 0: it names no file".to_owned()) } else { Ok(()) }
    }

    fn parse_line(&mut self, line: &str) -> Option<()> {
        let words: Vec<_> = line.strip_suffix('\n')?.split_ascii_whitespace().collect();
        let field =
            |name| words.as_chunks().0.iter().find(|[found, _]| *found == name).map(|[_, value]| *value);
        let part = Part {
            name: FileName::parse(field("file")?).ok()?.0,
            number: field("seq")?.parse::<u32>().ok()?.into(),
        };
        match field("type")? {
            "b" if self.base.is_none() => self.base = Some(part),
            "i" if self.increments.last().is_none_or(|last| last.number < part.number) => {
                self.increments.push(part)
            }
            // A file that is only waiting to be deleted.
            "h" => {}
            _ => return None,
        }
        Some(())
    }

    pub(super) fn next_base(&self) -> Part {
        let number = self.base.as_ref().map_or(1, |base| base.number + 1);
        Part { name: format!("{}.{number}.base.rdb", self.stem), number }
    }

    pub(super) fn next_increment(&self) -> Part {
        let number = self.increments.last().map_or(1, |last| last.number + 1);
        Part { name: format!("{}.{number}.incr.aof", self.stem), number }
    }

    pub(super) fn draft(&self) -> io::Result<Draft> {
        create_lasting(&self.folder)?;
        Draft::create(&self.folder)
    }

    /// Saves the new list, and then deletes the files that are no longer on it.
    pub(super) fn replace(&mut self, base: Option<Part>, increments: Vec<Part>) -> io::Result<()> {
        let (next, mut draft) = (Self { base, increments, ..self.clone() }, self.draft()?);
        let parts =
            || next.base.iter().map(|part| (part, 'b')).chain(next.increments.iter().map(|part| (part, 'i')));
        let line =
            |(part, kind): (&Part, char)| format!("file {} seq {} type {kind}\n", part.name, part.number);
        draft.write_all(parts().map(line).collect::<String>().as_bytes())?;
        draft.publish(&next.path())?;
        remove_files(&next.folder, |name| next.is_own(name) && parts().all(|(part, _)| part.name != name));
        *self = next;
        Ok(())
    }

    /// A log's first files could not be listed. Left there, they would pass for a log that has lost its manifest.
    pub(super) fn clear_unlisted_start(&self) {
        if !self.path().exists() {
            remove_files(&self.folder, |name| self.is_own(name));
        }
    }

    fn is_own(&self, name: &str) -> bool {
        let parts = name.strip_prefix(&self.stem).and_then(|rest| rest.strip_prefix('.')?.split_once('.'));
        parts.is_some_and(|(number, kind)| {
            number.parse::<u64>().is_ok() && matches!(kind, "base.rdb" | "base.aof" | "incr.aof")
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> Result<Vec<String>, String> {
        let mut manifest = Manifest::empty(&NodeSettings::default());
        manifest.parse(text)?;
        Ok(manifest.base.into_iter().chain(manifest.increments).map(|part| part.name).collect())
    }

    #[test]
    fn reads_valkeys_lists_and_names_the_offset_of_damage() {
        let text = "file a seq 2 type b\nfile old seq 1 type h\nfile b seq 3 type i startoffset 9\nfile c seq 4 type i\n";
        assert_eq!(parse(text).unwrap(), ["a", "b", "c"]);
        for line in [
            "file ../b seq 3 type i\n",
            "file b seq 3 type b\n",
            "file b seq 3 type i",
            "file b seq x type i\n",
        ] {
            assert!(
                parse(&format!("file a seq 2 type b\n{line}")).unwrap_err().starts_with("at offset 20:"),
                "{line}"
            );
        }
        assert!(parse("").is_err());
    }
}
