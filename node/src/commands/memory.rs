//! MEMORY, and the figures that it shares with INFO.

use slotwise_common::resp::{Protocol, encode};
use slotwise_common::{allocator, usage};

use super::prelude::*;
use crate::clients::Client;
use crate::node::Node;
use crate::store::DbIndex;

const DEFAULT_SAMPLES: usize = 5;
/// MEMORY DOCTOR passes over amounts below this, whatever their ratio.
const NOTABLE_BYTES: usize = 64 << 20;

pub(super) const HANDLERS: Handlers =
    &[("memory|doctor", doctor), ("memory|stats", stats), ("memory|usage", usage)];

/// The node's use of memory at one moment, in bytes.
pub(super) struct Figures {
    pub(super) used: usize,
    pub(super) peak: usize,
    pub(super) startup: usize,
    pub(super) clients: usize,
    pub(super) resident: Option<usize>,
}

impl Figures {
    pub(super) fn of(node: &Node) -> Self {
        let used = allocator::used_bytes();
        Self {
            used,
            peak: allocator::peak_bytes().max(used),
            startup: node.startup_bytes,
            clients: node.clients.total(Client::buffered_bytes),
            resident: usage::resident_bytes(),
        }
    }

    pub(super) fn percent_of_peak(&self) -> f64 {
        100.0 * self.used as f64 / self.peak.max(1) as f64
    }

    /// Resident memory against used memory, as a ratio and as a difference.
    pub(super) fn fragmentation(&self) -> Option<(f64, i64)> {
        let resident = self.resident?;
        Some((resident as f64 / self.used.max(1) as f64, resident as i64 - self.used as i64))
    }
}

fn usage(call: &mut Call) -> Outcome {
    let ([key], mut options) = call.leading()?;
    let mut samples = DEFAULT_SAMPLES;
    while let Some(option) = options.next() {
        if !option.is("samples") {
            return Err(Error::SYNTAX);
        }
        samples = match parse::integer(options.value()?)? {
            0 => usize::MAX,
            count => count.try_into().map_err(|_| Error::SYNTAX)?,
        };
    }
    match call.db.peek(key) {
        Some(entry) => call.reply.count(entry.memory_usage(samples)),
        None => call.reply.null(),
    }
}

fn stats(call: &mut Call) -> Outcome {
    let figures = Figures::of(call.node);
    let keys: usize = DbIndex::all().map(|db| call.node.keyspace.key_count(db)).sum();
    let sizes = [
        ("peak.allocated", figures.peak),
        ("total.allocated", figures.used),
        ("startup.allocated", figures.startup),
        ("clients.normal", figures.clients),
        ("keys.count", keys),
        ("keys.bytes-per-key", figures.used.saturating_sub(figures.startup).checked_div(keys).unwrap_or(0)),
    ];
    let (mut integers, mut ratios) = (
        sizes.map(|(name, size)| (name, size as i64)).to_vec(),
        vec![("peak.percentage", figures.percent_of_peak())],
    );
    if let Some((ratio, bytes)) = figures.fragmentation() {
        ratios.push(("fragmentation", ratio));
        integers.push(("fragmentation.bytes", bytes));
    }
    call.reply.map(integers.len() + ratios.len())?;
    for (name, value) in integers {
        call.reply.bulk(name)?;
        call.reply.integer(value)?;
    }
    ratios.into_iter().try_for_each(|(name, ratio)| {
        call.reply.bulk(name)?;
        call.reply.encode(|out, protocol| match protocol {
            Protocol::Resp2 => encode::bulk(out, ratio.to_string()),
            Protocol::Resp3 => encode::line(out, b',', ratio.to_string().as_bytes()),
        })
    })
}

fn doctor(call: &mut Call) -> Outcome {
    call.reply.verbatim(diagnose(&Figures::of(call.node), call.settings.maxmemory.0))
}

fn diagnose(figures: &Figures, limit: usize) -> String {
    let Figures { used, peak, clients, .. } = *figures;
    let resident = figures.resident.unwrap_or(0);
    let is_far_above_use = |bytes: usize| bytes > used + NOTABLE_BYTES.max(used / 2);
    let findings = [
        (limit != 0 && used > limit).then(|| format!("{used} bytes are in use, more than maxmemory ({limit}).\n")),
        is_far_above_use(peak).then(|| format!("The peak was {peak} bytes, far above the {used} now in use.\n")),
        is_far_above_use(resident).then(|| {
            format!("The process holds {resident} bytes for {used} in use: the rest is fragmented or not yet returned.\n")
        }),
        (clients > NOTABLE_BYTES)
            .then(|| format!("Clients' buffers take {clients} bytes. See tot-mem in CLIENT LIST.\n")),
    ];
    findings
        .into_iter()
        .flatten()
        .reduce(|all, next| all + &next)
        .unwrap_or_else(|| "Nothing looks wrong.\n".to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_doctor_names_what_stands_out() {
        let sound = Figures { used: 1 << 30, peak: 1 << 30, startup: 0, clients: 0, resident: Some(1 << 30) };
        assert_eq!(diagnose(&sound, 0), "Nothing looks wrong.\n");
        assert!(diagnose(&sound, 1 << 20).contains("maxmemory"));
        let ailing = Figures { peak: 2 << 30, clients: 1 << 29, resident: Some(2 << 30), ..sound };
        assert_eq!(diagnose(&ailing, 0).lines().count(), 3);
    }
}
