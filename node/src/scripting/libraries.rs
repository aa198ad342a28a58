//! The libraries that have been loaded, and their functions by name.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;
use smallvec::SmallVec;

use super::program::{Callee, Kind, Library};
use crate::request::Error;

/// What becomes of the libraries that are there when others are added.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OnConflict {
    Refuse,
    Replace,
    /// All of them go, whatever their names.
    Flush,
}

#[derive(Clone, Default)]
pub(crate) struct Libraries {
    by_name: BTreeMap<String, Arc<Library>>,
    /// By name in lower case: the library, and the function's place in it.
    functions: HashMap<Vec<u8>, (Arc<Library>, usize)>,
    bytes: usize,
}

impl Libraries {
    pub(crate) fn function(&self, name: &[u8]) -> Option<Callee> {
        let name: SmallVec<[u8; 64]> = name.iter().map(u8::to_ascii_lowercase).collect();
        let (library, index) = self.functions.get(&name[..])?;
        let (source, flags) = (Arc::clone(&library.source), Some(library.functions[*index].flags));
        Some(Callee { kind: Kind::Function, source, index: *index, flags })
    }

    /// Adds all of the libraries or none.
    pub(crate) fn add(
        &mut self,
        new: Vec<Library>,
        policy: OnConflict,
        max_bytes: usize,
    ) -> Result<(), Error> {
        let mut next = if policy == OnConflict::Flush { Self::default() } else { self.clone() };
        if policy == OnConflict::Replace {
            new.iter().for_each(|library| _ = next.remove(library.name.as_bytes()));
        }
        if let Some(taken) = new.iter().find(|library| next.contains(&library.name)) {
            return Err(format!("ERR Library {} already exists", taken.name).into());
        }
        new.into_iter().try_for_each(|library| next.insert(Arc::new(library)))?;
        if next.bytes > max_bytes {
            return Err("OOM the libraries' code would exceed 'lua-memory-limit'".into());
        }
        *self = next;
        Ok(())
    }

    fn insert(&mut self, library: Arc<Library>) -> Result<(), Error> {
        if self.by_name.insert(library.name.clone(), Arc::clone(&library)).is_some() {
            return Err(format!("ERR Library '{}' already exists", library.name).into());
        }
        for (index, function) in library.functions.iter().enumerate() {
            let name = function.name.to_ascii_lowercase().into_bytes();
            if self.functions.insert(name, (Arc::clone(&library), index)).is_some() {
                return Err(format!("ERR Function {} already exists", function.name).into());
            }
        }
        self.bytes += cost(&library);
        Ok(())
    }

    /// Returns whether there was such a library.
    pub(crate) fn remove(&mut self, name: &[u8]) -> bool {
        let Some(library) = str::from_utf8(name).ok().and_then(|name| self.by_name.remove(name)) else {
            return false;
        };
        for function in &library.functions {
            self.functions.remove(function.name.to_ascii_lowercase().as_bytes());
        }
        self.bytes -= cost(&library);
        true
    }

    pub(crate) fn contains(&self, name: &str) -> bool {
        self.by_name.contains_key(name)
    }

    pub(crate) fn all(&self) -> Vec<Arc<Library>> {
        self.by_name.values().cloned().collect()
    }

    pub(crate) fn len(&self) -> usize {
        self.by_name.len()
    }

    pub(crate) fn function_count(&self) -> usize {
        self.functions.len()
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }
}

fn cost(library: &Library) -> usize {
    library.source.text.len() + library.functions.iter().map(|function| function.bytes()).sum::<usize>()
}
