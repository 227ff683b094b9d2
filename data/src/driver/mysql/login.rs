//! From a socket to a session: the greeting, TLS and authentication.

use mysql_common::auth::plugins::{AuthProc, ChallengeResponsePlugin, Context};
use mysql_common::constants::CapabilityFlags;
use mysql_common::io::ParseBuf;
use mysql_common::packets::{
    AuthPlugin, AuthSwitchRequest, HandshakePacket, HandshakeResponse, SslRequest,
};

use super::packet::{self, CAPABILITIES, Wire, malformed, serialized};
use super::{EOF, ERROR, OK};
use crate::driver::{dial, secure};
use crate::error::{Error, Result};
use crate::settings::{Place, Server};

const UTF8MB4: u8 = 45;
const MAX_PACKET: u32 = 1 << 30;
const MORE_DATA: u8 = 1;
const NONCE_BYTES: usize = 20;
/// More steps than any scheme takes.
const MAX_STEPS: usize = 8;

struct Credentials<'s> {
    server: &'s Server,
    is_tls: bool,
    nonce: Vec<u8>,
}

impl Context for &Credentials<'_> {
    fn pass(&self) -> &[u8] {
        self.server.password.expose().as_bytes()
    }

    fn is_ipc_transport(&self) -> bool {
        matches!(self.server.place, Place::Unix(_))
    }

    fn is_tls_transport(&self) -> bool {
        self.is_tls
    }

    fn scramble(&self) -> &[u8] {
        &self.nonce
    }

    fn server_key_pem(&self) -> Option<&[u8]> {
        None
    }
}

impl Credentials<'_> {
    /// The scheme, and its answer to the nonce.
    fn begin(&self, plugin: &AuthPlugin<'_>) -> Result<(AuthProc, Option<Vec<u8>>)> {
        let is_supported = match plugin {
            AuthPlugin::MysqlNativePassword
            | AuthPlugin::CachingSha2Password
            | AuthPlugin::Sha256Password => true,
            AuthPlugin::MysqlClearPassword => self.is_tls || self.is_ipc_transport(),
            _ => false,
        };
        let Some(mut scheme) = plugin.init().ok().filter(|_| is_supported) else {
            let name = String::from_utf8_lossy(plugin.as_bytes());
            return Err(Error::unavailable(format_args!(
                "the server wants {name}, which is not supported on this connection"
            )));
        };
        let answer = self.answer(&mut scheme, &self.nonce)?;
        Ok((scheme, answer))
    }

    fn answer(&self, scheme: &mut AuthProc, challenge: &[u8]) -> Result<Option<Vec<u8>>> {
        let failed = |cause| Error::unavailable(format_args!("authentication failed: {cause}"));
        Ok(scheme
            .run(self, challenge)
            .map_err(failed)?
            .data()
            .map(Vec::from))
    }
}

/// Gives the wire, and the number by which its statements are killed.
pub(super) async fn log_in(server: &Server) -> Result<(Wire, u32)> {
    let mut wire = Wire::new(dial(server).await?, 0);
    let greeting = receive(&mut wire).await?;
    let greeting: HandshakePacket<'_> = ParseBuf(&greeting).parse(()).map_err(malformed)?;
    let offered = greeting.capabilities();
    let (mut capabilities, mut sequence) = (CAPABILITIES & offered, wire.sequence);
    let stream = secure(wire.stream, server, async |stream| {
        if offered.contains(CapabilityFlags::CLIENT_SSL) {
            capabilities |= CapabilityFlags::CLIENT_SSL;
            // The flags must be those of the response that follows.
            capabilities.set(
                CapabilityFlags::CLIENT_CONNECT_WITH_DB,
                !server.database.is_empty(),
            );
            sequence = packet::send(
                stream,
                sequence,
                &serialized(&SslRequest::new(capabilities, MAX_PACKET, UTF8MB4)),
            );
        }
        Ok(offered.contains(CapabilityFlags::CLIENT_SSL))
    });
    let mut wire = Wire::new(stream.await?, sequence);

    let mut credentials = Credentials {
        server,
        is_tls: wire.stream.is_tls(),
        nonce: greeting.nonce(),
    };
    // The server asks again if the user has another scheme.
    let plugin = match greeting.auth_plugin() {
        Some(plugin @ AuthPlugin::CachingSha2Password) => plugin,
        _ => AuthPlugin::MysqlNativePassword,
    };
    let (mut scheme, answer) = credentials.begin(&plugin)?;
    let version = greeting
        .server_version_parsed()
        .unwrap_or((8, 0, 0))
        .max((5, 7, 0));
    let (user, database) = (
        server.user.as_bytes(),
        Some(server.database.as_bytes()).filter(|it| !it.is_empty()),
    );
    wire.send(&serialized(&HandshakeResponse::new(
        answer,
        version,
        Some(user),
        database,
        Some(plugin),
        capabilities,
        None,
        MAX_PACKET,
    )));
    for _ in 0..MAX_STEPS {
        let packet = receive(&mut wire).await?;
        let answer = match &packet[..] {
            [OK, ..] => return Ok((wire, greeting.connection_id())),
            [MORE_DATA, challenge @ ..] => credentials.answer(&mut scheme, challenge)?,
            [EOF, ..] => {
                let switch: AuthSwitchRequest<'_> =
                    ParseBuf(&packet).parse(()).map_err(malformed)?;
                credentials.nonce = switch.plugin_data().into();
                // A nonce may end in a zero, which is taken for the one after it.
                credentials.nonce.resize(NONCE_BYTES, 0);
                let answer;
                (scheme, answer) = credentials.begin(&switch.auth_plugin())?;
                answer
            }
            _ => break,
        };
        answer.into_iter().for_each(|answer| wire.send(&answer));
    }
    Err(malformed(()))
}

async fn receive(wire: &mut Wire) -> Result<Vec<u8>> {
    match wire.receive(0).await? {
        packet if packet.first() == Some(&ERROR) => Err(packet::error(&packet)),
        packet => Ok(packet),
    }
}
