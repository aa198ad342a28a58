//! `client-output-buffer-limit`: how much a client may leave unread.

use slotwise_common::settings::{Bytes, SettingValue};
use slotwise_common::text::Keyword;

/// The kinds of client that have limits of their own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Class {
    Normal,
    Replica,
    PubSub,
}

impl Class {
    pub(crate) fn named(name: &[u8]) -> Option<Self> {
        let names = [
            ("normal", Self::Normal),
            ("replica", Self::Replica),
            ("slave", Self::Replica),
            ("pubsub", Self::PubSub),
        ];
        names.into_iter().find(|(known, _)| name.is(known)).map(|(_, class)| class)
    }
}

/// A size of 0 is no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct OutputLimit {
    hard: usize,
    soft: usize,
    pub(crate) soft_seconds: u32,
}

impl OutputLimit {
    /// The most bytes that are below the hard limit.
    #[inline]
    pub(crate) fn room(self) -> usize {
        self.hard.wrapping_sub(1)
    }

    pub(super) fn is_soft_reached(self, unsent: usize) -> bool {
        self.soft != 0 && unsent >= self.soft
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct OutputLimits([OutputLimit; 3]);

impl OutputLimits {
    /// What holds for a class that a text does not name.
    const DEFAULT: Self = Self([
        OutputLimit { hard: 1 << 30, soft: 0, soft_seconds: 0 },
        OutputLimit { hard: 256 << 20, soft: 64 << 20, soft_seconds: 60 },
        OutputLimit { hard: 32 << 20, soft: 8 << 20, soft_seconds: 60 },
    ]);

    #[inline]
    pub(crate) fn of(&self, class: Class) -> OutputLimit {
        self.0[class as usize]
    }
}

impl SettingValue for OutputLimits {
    fn parse(text: &str) -> Result<Self, String> {
        let words: Vec<_> = text.split_whitespace().collect();
        let (groups, []) = words.as_chunks() else {
            return Err("Wrong number of arguments in buffer limit configuration.".to_owned());
        };
        let mut limits = Self::DEFAULT;
        for [class, hard, soft, seconds] in groups {
            let class = Class::named(class.as_bytes())
                .ok_or("Invalid client class specified in buffer limit configuration.")?;
            let (Ok(Bytes::<0>(hard)), Ok(Bytes::<0>(soft)), Ok(soft_seconds)) =
                (Bytes::parse(hard), Bytes::parse(soft), seconds.parse())
            else {
                return Err(
                    "Error in hard, soft or soft_seconds setting in buffer limit configuration.".to_owned()
                );
            };
            limits.0[class as usize] = OutputLimit { hard, soft, soft_seconds };
        }
        Ok(limits)
    }

    fn show(&self) -> String {
        let groups = ["normal", "slave", "pubsub"].iter().zip(self.0);
        let show =
            |(name, OutputLimit { hard, soft, soft_seconds })| format!("{name} {hard} {soft} {soft_seconds}");
        groups.map(show).collect::<Vec<_>>().join(" ")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::settings::NodeSettings;

    #[test]
    fn a_class_that_is_not_named_has_the_documented_default() {
        assert_eq!(OutputLimits::parse(""), Ok(NodeSettings::default().client_output_buffer_limit));
        assert_eq!(OutputLimits::parse("normal 0 0 0").unwrap().of(Class::Normal).room(), usize::MAX);
    }
}
