//! Host names that move or have a bad IP address, and forward proxies.

use std::collections::BTreeSet;
use std::fs::{self, Permissions};
use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use crate::harness::signing::Draft;
use crate::harness::workload::Host;
use crate::harness::{
    BANK, Backend, Deposit, Load, Node, Sandbox, free_address, rows, run, self_signed, text,
    wait_until,
};

/// Unused loopback addresses with one port. They differ only in the last byte, so the system's
/// resolver keeps their order.
fn neighbours<const N: usize>() -> [SocketAddr; N] {
    let free = free_address();
    let IpAddr::V4(ip) = free.ip() else { unreachable!() };
    let [a, b, c, _] = ip.octets();
    std::array::from_fn(|n| ([a, b, c, 100 + u8::try_from(n).unwrap()], free.port()).into())
}

fn point_name_at(sandbox: &Sandbox, addresses: &[SocketAddr]) {
    let lines: Vec<_> = addresses.iter().map(|it| format!("{} bank.test\n", it.ip())).collect();
    fs::write(sandbox.path("hosts"), lines.concat()).unwrap();
}

/// Restarts the relay in its own mount namespace. There, names come only from the sandbox's
/// `hosts`.
fn use_own_hosts(sandbox: &mut Sandbox, settings: &Value) {
    sandbox.edit("relay.toml", |config| {
        let bank = config["providers"][BANK].as_object_mut().unwrap();
        bank.extend(settings.as_object().unwrap().clone());
    });
    fs::write(sandbox.path("nsswitch.conf"), "hosts: files\n").unwrap();
    let script = r#"for file in hosts nsswitch.conf; do mount --bind "$0/$file" "/etc/$file" || exit; done
        RESOLV_MULTI=on exec "$@""#;
    let folder = sandbox.path("").display().to_string();
    sandbox.restart_through(&[
        "unshare",
        "--map-root-user",
        "--mount",
        "sh",
        "-c",
        script,
        &folder,
    ]);
}

/// An address that drops connection attempts, because its queue of connections is full.
fn silent(address: SocketAddr) -> (TcpListener, TcpStream) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build().unwrap();
    let (_context, socket) = (runtime.enter(), tokio::net::TcpSocket::new_v4().unwrap());
    socket.bind(address).unwrap();
    (socket.listen(0).unwrap().into_std().unwrap(), TcpStream::connect(address).unwrap())
}

#[test]
fn busy_connections_follow_a_name_that_moves_and_no_call_fails() {
    let mut sandbox = Sandbox::start();
    let deposit = Deposit::new(&sandbox, &[]);
    let [old, new] = neighbours().map(|address| Node::start_at(address, json!({})));
    point_name_at(&sandbox, &[old.address]);
    let url = format!("http://bank.test:{}", old.address.port());
    use_own_hosts(&mut sandbox, &json!({ "data_endpoints": [url] }));
    Load::during(&deposit, |_| {
        point_name_at(&sandbox, &[new.address]);
        wait_until("calls reach the new address", || !new.events("request").is_empty());
    });
    let before = old.events("request").len();
    (0..10).for_each(|_| _ = deposit.call().send().data());
    assert_eq!(old.events("request").len(), before);
}

#[test]
fn no_silent_or_refusing_address_hides_a_good_address() {
    let mut sandbox = Sandbox::start();
    let (deposit, identity) = (Deposit::new(&sandbox, &[]), self_signed(&sandbox, &[]));
    let all @ [drops, mute, _closed, refuses, good] = neighbours();
    let (_drops, mute) = (silent(drops), TcpListener::bind(mute).unwrap());
    let mut demanding = identity.clone();
    demanding["ca"] = identity["cert"].clone();
    let refuses = Node::start_at(refuses, json!({ "tls": demanding }));
    let good = Node::start_at(good, json!({ "tls": identity, "keepAlive": "max=0" }));
    point_name_at(&sandbox, &all);
    let url = format!("https://bank.test:{}", good.address.port());
    let settings = json!({ "data_endpoints": [url], "tls": { "ca_file": identity["cert"] } });
    use_own_hosts(&mut sandbox, &settings);
    (0..3).for_each(|_| _ = deposit.call().send().data());
    assert_eq!([&refuses, &good].map(|node| node.events("request").len()), [0, 3]);
    mute.set_nonblocking(true).unwrap();
    assert!(mute.accept().is_ok(), "the bad addresses came first");

    // The same holds for a list of endpoints, even with a timeout below the time to connect.
    let backend = Backend::start(rows);
    let endpoints = [format!("http://{drops}"), backend.url()];
    sandbox.set_provider(BANK, &json!({ "data_endpoints": endpoints, "timeout": "3s" }));
    deposit.call().send().data();
    sandbox.wait_for_log("no answer within 1.5s");
}

#[test]
fn every_party_is_reached_through_its_forward_proxy_with_tls_end_to_end() {
    let mut sandbox = Sandbox::start();
    let proxy = Node::start(json!({ "role": "proxy", "credentials": "relay:open sesame" }));
    let table =
        json!({ "url": proxy.url("http"), "user": "relay", "password_file": "secrets/proxy" });
    fs::write(sandbox.path("secrets/proxy"), "open sesame\n").unwrap();
    fs::set_permissions(sandbox.path("secrets/proxy"), Permissions::from_mode(0o600)).unwrap();
    let (telegram, mut expected) = (Host::Telegram.org_code(), BTreeSet::new());
    sandbox.reconfigure(|config| {
        // Only the proxy can resolve this name.
        let bank = &mut config["providers"][BANK]["endpoints"][0];
        *bank = text(bank).replace("127.0.0.1", "bank.test").into();
        for (party, address) in [
            (format!("/providers/{BANK}"), "/endpoints/0"),
            (format!("/providers/{telegram}"), "/data_endpoints/0"),
            ("/providers/INVEST0001".to_owned(), "/endpoints/0"),
            ("/portal".to_owned(), "/url"),
            ("/signatures/simple_cas/SIMPLECA01".to_owned(), "/endpoint"),
            ("/signatures/joint_cas/JOINTCA001".to_owned(), "/ucpid/address"),
        ] {
            let party = config.pointer_mut(&party).unwrap();
            party["proxy"] = table.clone();
            let address = text(party.pointer(address).unwrap());
            expected.insert(address.split('/').nth(2).unwrap().to_owned());
        }
    });
    let deposit = Deposit::new(&sandbox, &[]);
    deposit.call().send().data();
    // The second provider demands the relay's own client certificate.
    for provider in [telegram, "INVEST0001"] {
        sandbox.tokens(provider, &[]);
    }
    Draft::to(&sandbox, "CARD000001", "card").sign(&sandbox).granted(&sandbox);
    assert!(run(&mut sandbox.command(&["doctor"])).contains("ok    CA SIMPLECA01"));
    sandbox.operate(&["registry", "sync"]);
    let tunnels = proxy.events("tunnel");
    let targets: BTreeSet<_> = tunnels.iter().map(|it| text(&it["target"]).to_owned()).collect();
    assert!(targets.is_superset(&expected), "{targets:?} lacks one of {expected:?}");
    assert!(targets.len() > expected.len(), "the OCSP responder is missing in {targets:?}");

    fs::write(sandbox.path("secrets/proxy"), "wrong").unwrap();
    sandbox.operate(&["reload"]);
    deposit.call().send().expect(500, "50005");
    sandbox.wait_for_log("got HTTP 407");
    let said = String::from_utf8(sandbox.command(&["doctor"]).output().unwrap().stdout).unwrap();
    assert!(said.contains("-> check `proxy.user`"), "{said}");
    sandbox.edit("relay.toml", |config| {
        config["portal"]["proxy"]["url"] = "tcp://proxy.test:1".into();
    });
    assert!(sandbox.refused(&["check"]).contains("`proxy.url` must be http://host:port"));
}
