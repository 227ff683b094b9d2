//! Creates listening sockets.

use std::fs;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::Path;

use socket2::{Domain, SockAddr, Socket, Type};

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;

/// Binds the first socket of an address.
///
/// `SO_REUSEPORT` is set only once it listens. Until then the port is claimed exclusively, so a
/// second server fails here instead of silently taking a share of the connections.
pub(super) fn first_tcp(address: SocketAddr) -> io::Result<Socket> {
    let socket = tcp(address, false)?;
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

/// Binds a Unix socket, replacing only a socket file that nobody listens on.
pub(super) fn unix(path: &Path, mode: Option<u32>) -> io::Result<Socket> {
    let (socket, address) = (unix_socket()?, SockAddr::unix(path)?);
    match socket.bind(&address) {
        Err(error) if error.kind() == ErrorKind::AddrInUse => {
            if !remove_if_dead(path)? {
                return Err(error);
            }
            socket.bind(&address)?;
        }
        result => result?,
    }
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
