//! Keyspace notifications: which events are wanted, and the messages that they become.

use std::sync::atomic::Ordering::Relaxed;

use slotwise_common::settings::SettingValue;

use super::Broker;
use crate::settings::NodeSettings;
use crate::store::{Event, EventClass};

/// The classes that `A` stands for.
const USUAL_CLASSES: [(char, EventClass); 10] = [
    ('g', EventClass::GENERIC),
    ('$', EventClass::STRING),
    ('l', EventClass::LIST),
    ('s', EventClass::SET),
    ('h', EventClass::HASH),
    ('z', EventClass::SORTED_SET),
    ('x', EventClass::EXPIRED),
    ('e', EventClass::EVICTED),
    ('t', EventClass::STREAM),
    ('d', EventClass::MODULE),
];

/// The value of `notify-keyspace-events`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Notifications {
    classes: EventClass,
    /// Publish the event's name on a channel for the key.
    by_key: bool,
    /// Publish the key on a channel for the event's name.
    by_event: bool,
}

impl Notifications {
    /// The classes of event that lead to a message.
    #[inline]
    pub(crate) fn published(self) -> EventClass {
        if self.by_key || self.by_event { self.classes } else { EventClass::empty() }
    }
}

impl SettingValue for Notifications {
    fn parse(text: &str) -> Result<Self, String> {
        let mut parsed = Self::default();
        for letter in text.chars() {
            match letter {
                'K' => parsed.by_key = true,
                'E' => parsed.by_event = true,
                'A' => parsed.classes.extend(USUAL_CLASSES.map(|(_, class)| class)),
                'n' => parsed.classes |= EventClass::NEW,
                'm' => parsed.classes |= EventClass::KEY_MISS,
                _ => {
                    let usual = USUAL_CLASSES.iter().find(|(known, _)| *known == letter);
                    parsed.classes |= usual.ok_or("Invalid event class character. Use 'Ag$lshzxeKEtmdn'.")?.1;
                }
            }
        }
        Ok(parsed)
    }

    fn show(&self) -> String {
        let chosen = USUAL_CLASSES.iter().filter(|(_, class)| self.classes.contains(*class));
        let mut text: String = chosen.map(|(letter, _)| letter).collect();
        if text.len() == USUAL_CLASSES.len() {
            text = "A".to_owned();
        }
        let others = [
            ('n', self.classes.contains(EventClass::NEW)),
            ('K', self.by_key),
            ('E', self.by_event),
            ('m', self.classes.contains(EventClass::KEY_MISS)),
        ];
        text.extend(others.iter().filter(|(_, is_on)| *is_on).map(|(letter, _)| letter));
        text
    }
}

impl Broker {
    /// Publishes and forgets the events. Notifications stay on their node.
    pub(crate) fn notify(&self, events: &mut Vec<Event>, settings: &NodeSettings) {
        let (wanted, limits) = (settings.notify_keyspace_events, &settings.client_output_buffer_limit);
        for Event { name, db, key, .. } in events.drain(..).filter(|_| self.has_topics.load(Relaxed)) {
            let publish = |family: &str, subject: &[u8], message: &[u8]| {
                let channel = [format!("__{family}@{db}__:").as_bytes(), subject].concat();
                self.publish(false, &channel, message, limits);
            };
            if wanted.by_key {
                publish("keyspace", &key, name.as_bytes());
            }
            if wanted.by_event {
                publish("keyevent", name.as_bytes(), &key);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn letters_are_shown_in_valkeys_order() {
        let cases = [("KA", "AK"), ("EKgnm$xd", "g$xdnKEm"), ("g$lshzxetdKE", "AKE"), ("nA", "An"), ("", "")];
        for (given, shown) in cases {
            assert_eq!(Notifications::parse(given).unwrap().show(), shown);
        }
        assert!(Notifications::parse("Kq").is_err());
        assert_eq!(Notifications::parse("A").unwrap().published(), EventClass::empty());
    }
}
