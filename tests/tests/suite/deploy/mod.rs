//! What is shipped beside the programs: the compose file, the dashboards and alerts, and the packages.

mod compose;
mod monitoring;
mod packages;

use std::path::Path;

use serde_json::Value as Json;
use slotwise_tests::http_get;

fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The series that a Prometheus gives for an expression now; none while it is starting.
fn query(port: u16, expression: &str) -> Vec<f64> {
    let escaped: String = expression.bytes().map(|byte| format!("%{byte:02x}")).collect();
    let answer = http_get(port, &format!("/api/v1/query?query={escaped}"));
    assert!(!answer.as_ref().is_err_and(|refusal| refusal.contains("bad_data")), "{expression}: {answer:?}");
    let answer: Json = serde_json::from_str(&answer.unwrap_or_default()).unwrap_or_default();
    let series = answer["data"]["result"].as_array().into_iter().flatten();
    series
        .map(|series| series["value"][1].as_str().unwrap().parse::<f64>().unwrap())
        .filter(|value| value.is_finite())
        .collect()
}
