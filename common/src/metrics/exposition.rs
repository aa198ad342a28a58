//! Prometheus's text format.

use std::fmt::{Display, Write};

use super::{BOUNDED_BUCKETS, Counter, Histogram};

#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Counter,
    Gauge,
}

/// The answer to one scrape.
pub struct Exposition {
    prefix: &'static str,
    text: String,
}

impl Exposition {
    /// `prefix` starts every metric's name.
    pub fn new(prefix: &'static str) -> Self {
        Self { prefix, text: String::new() }
    }

    /// A metric without labels.
    pub fn single(&mut self, name: &str, kind: Kind, help: &str, value: impl Display) {
        self.describe(name, kind.name(), help);
        self.sample(name, "", &[], value);
    }

    /// A metric with one sample for each value of `label`.
    pub fn labelled<L: AsRef<str>>(
        &mut self,
        name: &str,
        kind: Kind,
        help: &str,
        label: &str,
        samples: impl IntoIterator<Item = (L, impl Display)>,
    ) {
        self.describe(name, kind.name(), help);
        for (label_value, value) in samples {
            self.sample(name, "", &[(label, label_value.as_ref())], value);
        }
    }

    /// A metric with several labels.
    pub fn table<L: AsRef<str>, const N: usize>(
        &mut self,
        name: &str,
        kind: Kind,
        help: &str,
        labels: [&str; N],
        samples: impl IntoIterator<Item = ([L; N], impl Display)>,
    ) {
        self.describe(name, kind.name(), help);
        for (values, value) in samples {
            self.sample(
                name,
                "",
                &std::array::from_fn::<_, N, _>(|place| (labels[place], values[place].as_ref())),
                value,
            );
        }
    }

    /// The sum of the workers' histograms, in seconds.
    pub fn histogram<'a>(
        &mut self,
        name: &str,
        help: &str,
        shares: impl Iterator<Item = &'a Histogram> + Clone,
    ) {
        self.describe(name, "histogram", help);
        let mut count = 0;
        for bucket in 0..=BOUNDED_BUCKETS {
            count += Counter::total(shares.clone().map(|share| &share.buckets[bucket]));
            let bound = match bucket {
                BOUNDED_BUCKETS => "+Inf".to_owned(),
                _ => (f64::from(1u32 << bucket) / 1e6).to_string(),
            };
            self.sample(name, "_bucket", &[("le", &bound)], count);
        }
        self.sample(name, "_sum", &[], shares.map(|share| share.total_nanos.get() as f64 / 1e9).sum::<f64>());
        self.sample(name, "_count", &[], count);
    }

    fn describe(&mut self, name: &str, kind: &str, help: &str) {
        let prefix = self.prefix;
        let _ = writeln!(self.text, "# HELP {prefix}_{name} {help}\n# TYPE {prefix}_{name} {kind}");
    }

    fn sample(&mut self, name: &str, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        let _ = write!(self.text, "{}_{name}{suffix}", self.prefix);
        for (place, (label, text)) in labels.iter().enumerate() {
            let text = text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
            let _ = write!(self.text, "{}{label}=\"{text}\"", if place == 0 { '{' } else { ',' });
        }
        self.text.extend((!labels.is_empty()).then_some('}'));
        let _ = writeln!(self.text, " {value}");
    }

    pub fn finish(self) -> String {
        self.text
    }
}

impl Kind {
    fn name(self) -> &'static str {
        match self {
            Self::Counter => "counter",
            Self::Gauge => "gauge",
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn label_values_stay_text() {
        let mut page = Exposition::new("app");
        page.labelled("up", Kind::Gauge, "Up.", "node", [("a\"}\n\\", 1)]);
        assert_eq!(
            page.finish(),
            "# HELP app_up Up.\n# TYPE app_up gauge\napp_up{node=\"a\\\"}\\n\\\\\"} 1\n"
        );
    }

    #[test]
    fn buckets_are_cumulative_and_include_their_bound() {
        let shares = [Histogram::default(), Histogram::default()];
        shares[0].record(Duration::from_micros(2));
        shares[1].record(Duration::from_nanos(2001));
        shares[1].record(Duration::from_secs(60));
        let mut page = Exposition::new("app");
        page.histogram("wait", "Wait.", shares.iter());
        let text = page.finish();
        for line in
            [r#""0.000001"} 0"#, r#""0.000002"} 1"#, r#""0.000004"} 2"#, r#""16.777216"} 2"#, r#""+Inf"} 3"#]
        {
            assert!(text.contains(line), "{line} in {text}");
        }
        assert!(text.ends_with("app_wait_count 3\n"));
    }
}
