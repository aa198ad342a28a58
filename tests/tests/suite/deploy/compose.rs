//! The shipped Dockerfile and compose file, on the real engine, with stand-ins for the images that they name.

use std::collections::BTreeMap;
use std::process::Command;

use serde_json::Value as Json;
use slotwise_tests::{Client, Ports, output_of, wait_until};

use super::{checkout, query};

const PASSWORD: &str = "compose-test";
const KEYS: i64 = 5000;

/// Taken down when dropped, with its volumes and its image.
struct Stack {
    name: String,
    variables: Vec<(String, String)>,
    ports: Ports,
}

fn docker(args: &str) -> String {
    output_of(Command::new("docker").args(args.split_whitespace())).trim_end().to_owned()
}

impl Stack {
    fn new() -> Self {
        let (ports, images) =
            (Ports::reserve(), output_of(&mut Command::new(checkout().join("scripts/stand-ins"))));
        let (port, name) = (ports.first, format!("slotwise-test-{}", ports.first));
        let own = format!(
            "CLUSTER_IMAGE={name} BUILD_PROFILE=quick CLUSTER_PASSWORD={PASSWORD} PROXY_PORT={port} PROMETHEUS_PORT={} \
             DEMO_KEYS={KEYS} DEMO_DELAY=1",
            port + 1
        );
        let pairs = images.lines().chain(own.split(' ')).map(|pair| pair.split_once('=').unwrap());
        Self {
            variables: pairs.map(|(name, value)| (name.to_owned(), value.to_owned())).collect(),
            name,
            ports,
        }
    }

    fn command(&self, args: &str) -> Command {
        let mut command = Command::new("docker-compose");
        command.current_dir(checkout()).envs(self.variables.iter().cloned());
        command.args(["--project-name", &self.name, "--profile", "demo"]).args(args.split(' '));
        command
    }

    fn compose(&self, args: &str) -> String {
        output_of(&mut self.command(args))
    }

    fn container(&self, service: &str) -> String {
        format!("{}_{service}_1", self.name)
    }

    fn inspect(&self, service: &str) -> Json {
        serde_json::from_str::<Json>(&docker(&format!("inspect {}", self.container(service)))).unwrap()[0]
            .take()
    }

    fn addresses(&self) -> BTreeMap<String, String> {
        let address = |service: &str| {
            self.inspect(service)["NetworkSettings"]["Networks"][format!("{}_default", self.name)]["IPAddress"].to_string()
        };
        (1..=8)
            .map(|number| format!("node-{number}"))
            .chain(["proxy".to_owned()])
            .map(|service| (service.clone(), address(&service)))
            .collect()
    }

    /// Runs the tool in the proxy's container.
    fn tool(&self, args: &str) -> std::process::Output {
        let args =
            format!("exec -e SLOTWISECLI_PASSWORD={PASSWORD} {} slotwise {args}", self.container("proxy"));
        Command::new("docker").args(args.split(' ')).output().unwrap()
    }

    fn client(&self) -> Client {
        wait_until("the proxy to be ready", || {
            self.inspect("proxy")["State"]["Health"]["Status"] == "healthy"
        });
        let mut client = Client::connect(self.ports.first);
        client.ok(&format!("AUTH {PASSWORD}"));
        client
    }

    fn wait_until_whole(&self) -> Json {
        wait_until("the cluster to be whole", || {
            self.tool("cluster check --seed node-2:6379").status.success()
        });
        serde_json::from_slice(&self.tool("cluster status --json --seed node-2:6379").stdout).unwrap()
    }
}

impl Drop for Stack {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", String::from_utf8_lossy(&self.command("logs --tail 8").output().unwrap().stdout));
        }
        let _ = self.command("down --volumes --remove-orphans --timeout 1").output();
        let _ = Command::new("docker").args(["rmi", &self.name]).output();
        let _ = Command::new("docker")
            .args("image prune --force --filter label=stage=slotwise-build".split(' '))
            .output();
    }
}

#[test]
#[ignore = "needs docker, docker-compose, busybox and prometheus"]
fn the_stack_grows_under_load_fails_over_and_comes_back_on_new_addresses() {
    let stack = Stack::new();
    let config = stack.compose("config");
    assert!(
        config
            .lines()
            .filter(|line| line.ends_with("/tcp"))
            .map(|port| port.contains("127.0.0.1:"))
            .eq([true; 3]),
        "{config}"
    );
    stack.compose("build --force-rm proxy");
    stack.compose("up --detach prometheus load grow");
    let mut client = stack.client();
    let keys = || (0..1000).map(|number| format!("own:{number}"));
    client.call_words(&keys().fold("MSET".to_owned(), |words, key| words + &format!(" {key} {key}")));
    assert_eq!(docker(&format!("wait {}", stack.container("grow"))), "0");
    let status = stack.wait_until_whole();
    let counts: Vec<_> =
        status["nodes"].as_array().unwrap().iter().map(|node| node["slot_count"].as_u64().unwrap()).collect();
    assert_eq!(counts, [4096, 0].repeat(4));
    wait_until("Prometheus to see it", || {
        query(stack.ports.first + 1, "sum(slotwise_node_migrations_total{outcome='success'})") == [3.0]
    });
    assert_eq!(stack.inspect("node-1")["Config"]["User"], "10001:10001");

    // From another container, a node without a password is an outsider's.
    docker(&format!(
        "exec -d -e SLOTWISE_REQUIREPASS= -e SLOTWISE_PROTECTED_MODE=yes {} slotwise node --port 7000 --metrics-port 0 --dir open",
        stack.container("node-3")
    ));
    wait_until("protected mode", || {
        String::from_utf8_lossy(&stack.tool("cluster status --seed node-3:7000").stderr).contains("DENIED")
    });

    stack.compose("stop load");
    assert_eq!(stack.inspect("load")["State"]["ExitCode"], 0);
    assert!(docker(&format!("logs {}", stack.container("load"))).lines().count() == 1);
    assert_eq!(client.call("WAIT 1 0"), 1);
    docker(&format!("kill {}", stack.container("node-1")));
    wait_until("writes to resume", || client.call("SET b after") == "OK");

    let before = stack.addresses();
    stack.compose("down");
    // On another subnet, since the old one is taken.
    let squatter = docker(&format!("network create {}-squatter", stack.name));
    let outcome = std::panic::catch_unwind(|| stack.compose("up --detach proxy node-7 node-8"));
    docker(&format!("network rm {squatter}"));
    assert!(
        outcome.is_ok() && stack.addresses().iter().all(|(service, address)| before[service] != *address)
    );
    stack.wait_until_whole();
    let mut client = stack.client();
    assert_eq!(client.pipeline("DBSIZE\nGET b"), format!("[{}, after]", KEYS + 1001));
    assert!(
        client
            .call_words(&keys().fold("MGET".to_owned(), |words, key| words + " " + &key))
            .items()
            .iter()
            .map(ToString::to_string)
            .eq(keys())
    );
}
