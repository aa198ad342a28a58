//! Scripts and functions, which a node must have before it can be asked to run them by name.

use std::collections::VecDeque;
use std::sync::Arc;

use hashbrown::HashMap;
use parking_lot::RwLock;
use slotwise_common::text::Keyword;

/// The proxy forgets the oldest scripts when they take more than this.
const MAX_SCRIPT_BYTES: usize = 64 * 1024 * 1024;
/// What keeping a script costs besides its text.
const SCRIPT_OVERHEAD: usize = 256;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Program<'a> {
    /// By its SHA-1 in hex.
    Script(&'a [u8]),
    Function(&'a [u8]),
}

impl<'a> Program<'a> {
    /// Those that the requests in `frames` call.
    pub(crate) fn called_in(frames: &'a [u8]) -> impl Iterator<Item = Self> {
        super::requests(frames).filter_map(|args| match args[..] {
            [name, sha, ..] if name.is("evalsha") || name.is("evalsha_ro") => Some(Self::Script(sha)),
            [name, function, ..] if name.is("fcall") || name.is("fcall_ro") => Some(Self::Function(function)),
            _ => None,
        })
    }

    pub(crate) fn name(self) -> &'a [u8] {
        let (Self::Script(name) | Self::Function(name)) = self;
        name
    }

    /// Whether the reply says that the node has no such program.
    pub(crate) fn is_missed_by(reply: &[u8]) -> bool {
        reply.starts_with(b"-NOSCRIPT No matching script") || reply == b"-ERR Function not found\r\n"
    }
}

/// The scripts that have passed through this proxy, for nodes that join later.
#[derive(Default)]
pub(crate) struct ScriptCache(RwLock<Scripts>);

#[derive(Default)]
struct Scripts {
    by_sha: HashMap<Vec<u8>, Arc<[u8]>>,
    bodies: hashbrown::HashSet<Arc<[u8]>>,
    oldest_first: VecDeque<Vec<u8>>,
    bytes: usize,
}

impl ScriptCache {
    pub(crate) fn remember(&self, body: &[u8]) {
        if self.0.read().bodies.contains(body) {
            return;
        }
        let (sha, body) = (sha1_smol::Sha1::from(body).hexdigest().into_bytes(), Arc::<[u8]>::from(body));
        let scripts = &mut *self.0.write();
        if scripts.bodies.insert(Arc::clone(&body)) {
            scripts.bytes += body.len() + SCRIPT_OVERHEAD;
            scripts.by_sha.insert(sha.clone(), body);
            scripts.oldest_first.push_back(sha);
        }
        while scripts.bytes > MAX_SCRIPT_BYTES
            && let Some(body) = scripts.oldest_first.pop_front().and_then(|sha| scripts.by_sha.remove(&sha))
        {
            scripts.bytes -= body.len() + SCRIPT_OVERHEAD;
            scripts.bodies.remove(&body);
        }
    }

    pub(crate) fn body(&self, sha: &[u8]) -> Option<Arc<[u8]>> {
        self.0.read().by_sha.get(&sha.to_ascii_lowercase()).cloned()
    }

    pub(crate) fn clear(&self) {
        *self.0.write() = Scripts::default();
    }
}
