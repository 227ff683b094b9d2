//! What a service manager hears, on a real socket.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::Duration;

use reactor_tests::until;
use rustix::process::Signal;
use rustix::time::{ClockId, clock_gettime};

use crate::site::{Client, Manager, Site, finish, signal};

#[test]
fn each_change_of_state_is_reported_in_order() {
    let site = Site::new();
    let mut command = site.command("start");
    let manager = Manager::listen(&site, &mut command);
    site.hold("routes");
    let server = command.spawn().unwrap();
    site.reached("routes");
    assert_eq!(manager.next_within(Duration::from_millis(100)), None);
    site.release("routes");
    manager.expect("READY=1\nSTATUS=Serving on ");

    let now = || {
        Duration::try_from(clock_gettime(ClockId::Monotonic))
            .unwrap()
            .as_micros()
    };
    let before = now();
    signal(server.id(), Signal::HUP);
    let reloading = manager.expect("RELOADING=1\nMONOTONIC_USEC=");
    let stamp = reloading
        .split(['=', '\n'])
        .nth(3)
        .unwrap()
        .parse()
        .unwrap();
    assert!((before..=now()).contains(&stamp));
    manager.expect("READY=1\n");

    let config = site.read("c.json");
    site.write("c.json", r#"{"bind_port": -1, "user": 0}"#);
    site.run("reload --wait").fails_with("bind_port");
    manager.expect("RELOADING=1\n");
    let ready = manager.expect("READY=1\n");
    assert!(
        ready.contains("the last reload failed") && ready.lines().count() == 2,
        "{ready}"
    );
    site.write("c.json", config);

    site.run("upgrade").ok();
    manager.expect(&format!("MAINPID={}\n", site.pid()));
    manager.expect("READY=1\n");
    site.run("stop --wait").ok();
    manager.expect("STOPPING=1\n");
    finish(server).ok();
    assert_eq!(manager.next_within(Duration::from_millis(1)), None);
}

#[test]
fn an_abstract_socket_is_reached() {
    let site = Site::new();
    let name = site.path("notify").display().to_string();
    let manager =
        Manager(UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap());
    let server = site
        .command("start")
        .env("NOTIFY_SOCKET", format!("@{name}"))
        .spawn()
        .unwrap();
    manager.expect("READY=1\n");
    signal(server.id(), Signal::TERM);
    finish(server).ok();
}

#[test]
fn the_watchdog_is_fed_only_while_every_worker_answers() {
    let site = Site::new();
    let mut command = site.command("start");
    let manager = Manager::listen(&site, &mut command);
    let server = command.env("WATCHDOG_USEC", "300000").spawn().unwrap();
    manager.expect("READY=1\n");
    manager.expect("WATCHDOG=1\n");

    let mut client = Client::connect(site.address()).unwrap();
    site.hold("block");
    client.send("/block").unwrap();
    site.reached("block");
    until("the feeding stops", || {
        manager.next_within(Duration::from_secs(1)).is_none()
    });
    site.release("block");
    manager.expect("WATCHDOG=1\n");
    signal(server.id(), Signal::KILL);
    finish(server);
}
