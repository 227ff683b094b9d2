//! Creates listening sockets.

use std::fs;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;
use std::time::{Duration, Instant};

use socket2::{Domain, SockAddr, Socket, Type};

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;

/// The kernel takes a killed server's ring down after the process has gone, and until then the ring
/// keeps its listeners. That takes some milliseconds, and more on a busy machine.
const IN_USE_PATIENCE: Duration = Duration::from_secs(1);

/// Repeats `bind` for a moment while the address is in use.
fn patiently<T>(mut bind: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let began = Instant::now();
    loop {
        match bind() {
            Err(error)
                if error.kind() == ErrorKind::AddrInUse && began.elapsed() < IN_USE_PATIENCE =>
            {
                std::thread::sleep(Duration::from_millis(10));
            }
            result => return result,
        }
    }
}

/// Binds the first socket of an address.
///
/// `SO_REUSEPORT` is set only once it listens. Until then the port is claimed exclusively, so a
/// second server fails here instead of silently taking a share of the connections.
pub(super) fn first_tcp(address: SocketAddr) -> io::Result<Socket> {
    let socket = patiently(|| tcp(address, false))?;
    socket.set_reuse_port(true)?;
    Ok(socket)
}

/// Binds a socket beside others of ours, among which the kernel spreads the connections.
pub(super) fn further_tcp(address: SocketAddr) -> io::Result<Socket> {
    tcp(address, true)
}

fn tcp(address: SocketAddr, shares_port: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_reuse_port(shares_port)?;
    if address.is_ipv6() {
        // So that `0.0.0.0` and `::` can both be listed, whatever the system's default.
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket)
}

/// Binds a UDP socket, which like [`first_tcp`] claims its port unless it `joins` others of ours.
/// One that `is_dual` takes both families.
pub(super) fn udp(address: SocketAddr, is_dual: bool, joins: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    socket.set_reuse_port(joins)?;
    if address.is_ipv6() {
        socket.set_only_v6(!is_dual)?;
    }
    patiently(|| socket.bind(&address.into()))?;
    socket.set_reuse_port(true)?;
    Ok(socket)
}

/// Lets the kernel choose a port that is free for both TCP and UDP, and gives their sockets.
pub(super) fn any_port_for_both(address: SocketAddr) -> io::Result<(Socket, Socket)> {
    patiently(|| {
        let udp = udp(address, false, false)?;
        let stream = tcp(udp.local_addr()?.as_socket().unwrap_or(address), false)?;
        stream.set_reuse_port(true)?;
        Ok((stream, udp))
    })
}

/// Binds a Unix socket, replacing only a socket file that nobody listens on.
pub(super) fn unix(path: &Path, mode: Option<u32>) -> io::Result<Socket> {
    let (socket, address) = (unix_socket()?, SockAddr::unix(path)?);
    patiently(|| match socket.bind(&address) {
        Err(error) if error.kind() == ErrorKind::AddrInUse && remove_if_dead(path)? => {
            socket.bind(&address)
        }
        result => result,
    })?;
    // Nobody can connect before `listen`, so the mode is in force from the first connection.
    set_mode(path, mode)?;
    socket.listen(BACKLOG)?;
    Ok(socket)
}

/// Removes a socket file if nobody listens on it, and says whether it did.
pub(super) fn remove_if_dead(path: &Path) -> io::Result<bool> {
    if !fs::symlink_metadata(path)?.file_type().is_socket() {
        return Err(io::Error::other("the path exists and is not a socket"));
    }
    match unix_socket()?.connect(&SockAddr::unix(path)?) {
        Err(refusal) if refusal.kind() == ErrorKind::ConnectionRefused => {
            fs::remove_file(path).map(|()| true)
        }
        _ => Ok(false),
    }
}

pub(super) fn set_mode(path: &Path, mode: Option<u32>) -> io::Result<()> {
    mode.map_or(Ok(()), |mode| {
        fs::set_permissions(path, fs::Permissions::from_mode(mode))
    })
}

fn unix_socket() -> io::Result<Socket> {
    Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)
}
