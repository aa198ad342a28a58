//! Who may do what, on a node and through the proxy.

use slotwise_common::command::{Command, Flags, table};
use slotwise_tests::{Client, Kind, Server, slotwise};

use super::{PASSWORD, node_and_proxy};

fn guarded() -> [Server; 2] {
    node_and_proxy(&format!("--requirepass {PASSWORD}"), &format!("--backend-password {PASSWORD}"))
}

fn as_user(server: &Server, rules: &str) -> Client {
    server.client().ok(&format!("ACL SETUSER ann reset on >pw {rules}"));
    let mut client = Client::connect(server.port);
    client.ok("AUTH ann pw");
    client
}

/// A request that fits the arity, with `key` wherever a key can stand.
fn sample(command: &Command, key: &str) -> Vec<String> {
    let rest = match command.name {
        "xread" => "STREAMS KEY 0",
        "xreadgroup" => "GROUP g c STREAMS KEY >",
        "migrate" => "127.0.0.1 1 KEY 0 1",
        name if name.starts_with("eval") || name.starts_with("fcall") => "return(1) 1 KEY",
        "blmpop" | "bzmpop" => "1 1 KEY LEFT",
        "zunionstore" | "zinterstore" | "zdiffstore" => "{a}own 1 KEY",
        _ if command.flags.contains(Flags::MOVABLEKEYS)
            && command.key_args(&[&b"x"[..], b"1", b"KEY", b"KEY"]).eq([b"KEY"]) =>
        {
            "1 KEY"
        }
        _ => "",
    };
    let mut words: Vec<_> =
        command.name.split('|').chain(rest.split_whitespace()).map(|word| word.replace("KEY", key)).collect();
    words.resize(words.len().max(command.arity.unsigned_abs() as usize), key.to_owned());
    words
}

fn runnable() -> impl Iterator<Item = &'static Command> {
    table().all().iter().filter(|command| command.subcommands.is_empty() || command.name == "command")
}

#[test]
fn nothing_but_auth_hello_quit_and_reset_works_before_login() {
    for server in &guarded() {
        let works = |command: &&Command| {
            let reply = Client::connect(server.port).call_args(&sample(command, "k"));
            !reply.to_string().contains("NOAUTH Authentication required.")
        };
        assert_eq!(
            runnable().filter(works).map(|command| command.name).collect::<Vec<_>>(),
            ["auth", "hello", "quit", "reset"]
        );
        let mut client = Client::connect(server.port);
        let replies = client.pipeline(&format!(
            "HELLO 3\nAUTH wrong\nHELLO 2 AUTH default {PASSWORD}\nGET ready\nRESET\nGET ready"
        ));
        let codes: Vec<_> = replies
            .items()
            .iter()
            .map(|reply| reply.to_string().split([' ', ',']).next().unwrap().to_owned())
            .collect();
        assert_eq!(codes, ["-NOAUTH", "-WRONGPASS", "[server", "1", "RESET", "-NOAUTH"]);
        assert!(!server.process.output().contains(PASSWORD));
    }
}

#[test]
fn a_restricted_user_reaches_no_forbidden_key_by_any_route() {
    for server in &guarded() {
        let mut admin = server.client();
        admin.pipeline("SET {a}secret 7\nRPUSH {a}own secret");
        admin.call_args(&["FUNCTION", "LOAD", "REPLACE", "#!lua name=lib\nredis.register_function('peek', function() return redis.call('GET', '{a}secret') end)"]);
        let sha = admin.call("SCRIPT LOAD \"return redis.call('GET', '{a}secret')\"");
        let mut client = as_user(server, "+@all -@admin ~{a}own* &news");
        for command in runnable().filter(|command| command.takes_keys() && command.name != "sunsubscribe") {
            let request = sample(command, "{a}secret");
            let direct = client.call_args(&request);
            client.ok("MULTI");
            let queued = client.call_args(&request);
            let script = ["EVAL", "return redis.call(unpack(ARGV))", "1", "{a}own"].map(str::to_owned);
            assert!(client.call("EXEC").to_string().starts_with("-EXECABORT"), "{request:?}");
            let scripted = client.call_args(&[&script[..], &request].concat()).to_string();
            assert!(
                [direct, queued].iter().all(|reply| reply.to_string().starts_with("-NOPERM")),
                "{request:?}"
            );
            assert!(
                scripted.contains("ACL failure in script") || command.flags.contains(Flags::NOSCRIPT),
                "{request:?}: {scripted}"
            );
        }
        for route in [
            "MGET {a}own b {a}secret",
            "SORT {a}own BY nosort GET {a}*",
            "SORT {a}own ALPHA STORE {a}secret",
            "COPY {a}secret {a}own2",
            "GEORADIUS {a}own 0 0 1 m STORE {a}secret",
            "FCALL peek 1 {a}own",
            &format!("EVALSHA {sha} 0"),
            &format!("MULTI\nEVALSHA {sha} 1 {{a}}own\nEXEC"),
            &format!("WATCH {{a}}own\nMULTI\nEVALSHA {sha} 1 {{a}}own\nEXEC"),
            "PUBLISH other x",
            "PSUBSCRIBE n*",
            "SUBSCRIBE __keyspace@0__:{a}secret",
        ] {
            let replies = client.pipeline(route).to_string();
            assert!(replies.contains("No permissions to access"), "{route}: {replies}");
        }
        assert_eq!(
            client
                .call(
                    "EVAL \"return {redis.call('LLEN', KEYS[1]), redis.acl_check_cmd('GET', 'x')}\" 1 {a}own"
                )
                .items()[1]
                .to_string(),
            "(nil)"
        );
        assert_eq!(admin.pipeline("GET {a}secret\nDEL {a}own"), "[7, 1]");
    }
}

#[test]
fn changed_rules_reach_open_connections() {
    for server in &guarded() {
        let (mut admin, mut client) = (server.client(), as_user(server, "+@all ~* &*"));
        let mut listener = as_user(server, "+@all ~* &*");
        listener.call("SUBSCRIBE news");
        client.pipeline("MULTI\nSET a 1");
        assert!(admin.call("CLIENT LIST").to_string().contains("user=ann"));
        admin.ok("ACL SETUSER ann resetkeys resetchannels");
        assert!(client.call("EXEC").to_string().contains("NOPERM"));
        assert_eq!(listener.try_receive(), None);
        assert_eq!(admin.pipeline("GET a\nACL DELUSER ann"), "[(nil), 1]");
        assert_eq!(client.try_receive(), None);
    }
}

#[test]
#[ignore = "needs valkey-server"]
fn replies_are_valkeys() {
    let script = "ACL WHOAMI; AUTH x; AUTH default x; AUTH a b c; ACL SETUSER ann on >pw +@read +set -get %R~r* %W~w* ~b* &news; ACL USERS; \
        ACL SETUSER ann nonsense; ACL SETUSER ann +nothing; ACL SETUSER ann +@nothing; ACL SETUSER ann #12; ACL SETUSER bob ~* ~a; \
        ACL SETUSER bob (+get; ACL SETUSER ann (+get ~g*) +publish +eval; ACL DELUSER default; ACL DELUSER bob; ACL GETUSER bob; \
        ACL DRYRUN ann get g1; ACL DRYRUN ann get b; ACL DRYRUN ann strlen w; ACL DRYRUN ann set w 1; ACL DRYRUN ann set w 1 get; \
        ACL DRYRUN ann del b; ACL DRYRUN ann publish other x; ACL DRYRUN ann nothing; ACL DRYRUN ann get; ACL DRYRUN bob get a; \
        ACL CAT nothing; ACL CAT a b; ACL GENPASS 0; ACL LOG x; ACL LOG; AUTH ann no; AUTH ann pw; ACL WHOAMI; SET r 1; SET w 1; \
        PUBLISH other x; MULTI; RESET; ACL WHOAMI; ACL SETUSER ann off; AUTH ann pw";
    let oracle = Server::standalone(Kind::Valkey, "");
    let replies = |server: &Server| {
        let mut client = server.client();
        let mut replies: Vec<_> =
            script.split("; ").map(|command| format!("{command}: {}", client.call(command))).collect();
        let (user, log) = (client.call("ACL GETUSER ann"), client.call("ACL LOG"));
        replies
            .extend(["passwords", "commands", "keys", "channels"].map(|name| user.field(name).to_string()));
        replies.extend(log.items().iter().map(|entry| {
            ["count", "reason", "context", "object", "username"]
                .map(|name| entry.field(name).to_string())
                .join(" ")
        }));
        replies
    };
    let expected = replies(&oracle);
    for server in &node_and_proxy("", "") {
        let differences: Vec<_> =
            replies(server).into_iter().zip(&expected).filter(|(ours, theirs)| ours != *theirs).collect();
        assert_eq!(differences, []);
    }
}

#[test]
#[ignore = "needs valkey-server"]
fn valkey_nodes_run_no_script_of_a_restricted_user_and_show_no_password() {
    let node = Server::owning_all_slots(Kind::Valkey, "--primaryauth hidden");
    node.client().ok("ACL SETUSER proxy on >p@ss ~* &* +@all");
    let proxy = Server::proxy(node.port, &format!("--seed redis://proxy:p%40ss@{}", node.address()));
    let mut client = as_user(&proxy, "+@all ~own");
    assert!(
        client
            .call("EVAL \"return redis.call('SET', 'other', 1)\" 0")
            .to_string()
            .contains("only run on Slotwise nodes")
    );
    assert!(client.call("HGETEX own FIELDS 1 f").to_string().starts_with("-NOPERM"));
    assert_eq!(proxy.client().pipeline("GET other\nCONFIG GET primaryauth"), "[(nil), [primaryauth, ]]");
    assert!(node.client().call("CLIENT LIST").to_string().contains("user=proxy"));
}

#[test]
fn users_and_passwords_come_from_files() {
    let folder = tempfile::tempdir().unwrap();
    let [users, password] = ["users.acl", "password"].map(|name| folder.path().join(name));
    std::fs::write(&users, "\u{feff}# Readers\r\nuser ann on >pw +@read ~*\r\n").unwrap();
    std::fs::write(&password, format!("{PASSWORD}\r\n")).unwrap();
    let flags =
        format!("--aclfile {} --requirepass-file {} --log-format json", users.display(), password.display());
    let [mut node, proxy] =
        node_and_proxy(&flags, &format!("--backend-password-file {}", password.display()));
    assert_eq!(Client::connect(proxy.port).pipeline("AUTH ann pw\nGET ready"), "[OK, 1]");
    assert_eq!(node.client().pipeline("ACL SETUSER bob on >other +ping\nACL SAVE"), "[OK, OK]");
    assert!(!std::fs::read_to_string(&users).unwrap().contains("other"));
    proxy.client().ok("ACL LOAD");
    node.recover();
    for server in [&node, &proxy] {
        assert_eq!(Client::connect(server.port).pipeline("AUTH bob other\nPING"), "[OK, PONG]");
        assert!(
            server
                .process
                .output()
                .lines()
                .all(|line| serde_json::from_str::<serde_json::Value>(line).unwrap()["level"].is_string())
        );
    }

    std::fs::write(&users, "user ann on\nuser bob <mistyped").unwrap();
    assert!(
        node.client().call("ACL LOAD").is_error()
            && Client::connect(node.port).call("AUTH bob other") == "OK"
    );
    let refusal = node.fail_to_restart();
    assert!(refusal.contains("line 2") && !refusal.contains("mistyped"), "{refusal}");
    let refusal =
        slotwise().args(["proxy", "--seed", "redis://ann:mistyped@no where"]).output().unwrap().stderr;
    assert!(!String::from_utf8(refusal).unwrap().contains("mistyped"));
}
