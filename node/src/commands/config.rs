//! CONFIG.

use std::sync::Arc;

use slotwise_common::settings::{SettingValue, Settings, matching_settings};
use slotwise_common::text::excerpt;

use super::prelude::*;
use crate::settings::NodeSettings;

pub(super) const HANDLERS: Handlers =
    &[("config|get", get), ("config|resetstat", resetstat), ("config|set", set)];

fn get(call: &mut Call) -> Outcome {
    let found = matching_settings(&**call.node.settings.load(), call.args);
    call.reply.map(found.len())?;
    found.iter().try_for_each(|(name, value)| call.reply.bulk(name).and_then(|()| call.reply.bulk(value)))
}

fn set(call: &mut Call) -> Outcome {
    let (pairs, []) = call.args.as_chunks() else { return Err(Error::SYNTAX) };
    let failure = |name: &[u8], reason: &str| -> Error {
        format!("ERR CONFIG SET failed (possibly related to argument '{}') - {reason}", excerpt(name)).into()
    };
    let _turn = call.node.settings_turn.lock();
    let mut settings = NodeSettings::clone(&call.node.settings.load());
    let mut changed = Vec::new();
    for [name, value] in pairs {
        let Some(spec) = NodeSettings::SPECS.iter().find(|spec| spec.names().any(|known| name.is(known)))
        else {
            return Err(format!(
                "ERR Unknown option or number of arguments for CONFIG SET - '{}'",
                excerpt(name)
            )
            .into());
        };
        if !spec.live {
            return Err(failure(name, "can't set immutable config"));
        }
        if changed.contains(&spec.name) {
            return Err(failure(name, "duplicate parameter"));
        }
        changed.push(spec.name);
        let mut value = String::from_utf8_lossy(value);
        if spec.name == "client-output-buffer-limit" {
            // The classes that are not named keep their limits.
            value = format!("{} {value}", settings.client_output_buffer_limit.show()).into();
        }
        settings.set(spec.name, &value).map_err(|reason| failure(name, &reason))?;
    }
    settings.configure(call.db);
    call.node.slowlog.truncate(settings.slowlog_max_len.0 as usize);
    if changed.contains(&"requirepass") {
        call.node.security.users.set_default_password(&settings.requirepass);
    }
    call.node.settings.store(Arc::new(settings));
    call.reply.ok()
}

fn resetstat(call: &mut Call) -> Outcome {
    call.node.stats.reset();
    call.node.scripts.cache.lock().reset_evictions();
    call.db.activity = Default::default();
    call.reply.ok()
}
