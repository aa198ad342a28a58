//! What a key can hold.

use super::types::{hash::Hash, list::List, set::Set, sorted_set::SortedSet, stream::Stream};

/// Freeing more allocations or bytes than this would be felt by other clients.
const HEAVY_ELEMENTS: usize = 1024;
const HEAVY_BYTES: usize = 4 * 1024 * 1024;

/// What every type but the string has to tell the keyspace.
pub(crate) trait Collection: Clone + Default {
    fn len(&self) -> usize;

    /// What OBJECT ENCODING calls its present form.
    fn encoding(&self) -> &'static str;

    /// Its bytes on the heap, estimated from at most `samples` of its parts.
    fn memory_usage(&self, samples: usize) -> usize;

    /// Lets its clones have its parts in common, each until it is changed. A packed form has only one.
    fn share_parts(&mut self);

    /// Whether its key should go.
    fn is_vacant(&self) -> bool {
        self.len() == 0
    }
}

/// Ties a collection to its variant of `Value`.
pub(crate) trait Typed: Collection + Into<Value> {
    const TYPE_NAME: &'static str;

    fn within(value: &Value) -> Option<&Self>;

    fn within_mut(value: &mut Value) -> Option<&mut Self>;
}

macro_rules! value_types {
    ($($kind:ident = $name:literal,)+) => {
        #[derive(Clone)]
        pub(crate) enum Value {
            String(Vec<u8>),
            $($kind($kind),)+
        }

        impl Value {
            pub(crate) const TYPE_NAMES: &[&str] = &["string", $($name),+];

            pub(crate) fn type_name(&self) -> &'static str {
                match self {
                    Self::String(_) => "string",
                    $(Self::$kind(_) => $name,)+
                }
            }

            pub(crate) fn encoding(&self) -> &'static str {
                match self {
                    Self::String(_) => "raw",
                    $(Self::$kind(collection) => collection.encoding(),)+
                }
            }

            pub(crate) fn memory_usage(&self, samples: usize) -> usize {
                match self {
                    Self::String(text) => text.capacity(),
                    $(Self::$kind(collection) => collection.memory_usage(samples),)+
                }
            }

            pub(crate) fn is_vacant(&self) -> bool {
                match self {
                    Self::String(_) => false,
                    $(Self::$kind(collection) => collection.is_vacant(),)+
                }
            }

            pub(super) fn share_parts(&mut self) {
                match self {
                    Self::String(_) => {}
                    $(Self::$kind(collection) => collection.share_parts(),)+
                }
            }

            /// Whether it should be freed off the request path.
            pub(super) fn is_heavy(&self) -> bool {
                match self {
                    Self::String(text) => text.capacity() > HEAVY_BYTES,
                    $(Self::$kind(collection) => collection.len() > HEAVY_ELEMENTS,)+
                }
            }
        }

        $(
            impl From<$kind> for Value {
                fn from(collection: $kind) -> Self {
                    Self::$kind(collection)
                }
            }

            impl Typed for $kind {
                const TYPE_NAME: &'static str = $name;

                #[inline]
                fn within(value: &Value) -> Option<&Self> {
                    if let Value::$kind(collection) = value { Some(collection) } else { None }
                }

                #[inline]
                fn within_mut(value: &mut Value) -> Option<&mut Self> {
                    if let Value::$kind(collection) = value { Some(collection) } else { None }
                }
            }
        )+
    };
}

value_types! {
    List = "list",
    Set = "set",
    SortedSet = "zset",
    Hash = "hash",
    Stream = "stream",
}

// A value sits inside its entry, so the largest type sets the price of all.
const _: () = assert!(size_of::<Value>() <= 40);

impl Default for Value {
    fn default() -> Self {
        Self::String(Vec::new())
    }
}
