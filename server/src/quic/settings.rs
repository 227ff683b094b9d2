//! Turns the config into what quinn-proto needs.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use aws_lc_rs::{hkdf, hmac};
use quinn_proto::crypto::rustls::QuicServerConfig;
use quinn_proto::{EndpointConfig, ServerConfig, TransportConfig, VarInt};

use super::congestion;
use super::ids::{self, Issuer};
use crate::config::Config;
use crate::setup_error::SetupError;

/// What a connection may have sent and not had acknowledged, before it draws on the body budget.
pub(crate) const MIN_SEND_WINDOW: usize = 256 * 1024;
/// quinn-proto keeps an entry for each stream that a client may open, from the first packet on.
const MAX_STREAMS: u32 = 1000;
/// Three are needed, and clients open more to see that those are ignored.
const MAX_UNIDIRECTIONAL_STREAMS: u32 = 16;

/// They last as long as the process, so that a reload spoils no Retry that is under way.
static TOKEN_KEY: LazyLock<Arc<hkdf::Prk>> = LazyLock::new(|| {
    Arc::new(hkdf::Salt::new(hkdf::HKDF_SHA256, &[]).extract(&ids::random::<64>()))
});
static RESET_KEY: LazyLock<Arc<hmac::Key>> =
    LazyLock::new(|| Arc::new(hmac::Key::new(hmac::HMAC_SHA256, &ids::random::<64>())));

/// What new connections start with.
#[derive(Clone)]
pub(crate) struct Settings(pub(super) Arc<ServerConfig>);

impl Settings {
    /// `tls` is what TCP uses. It accepts no early data, so there is no 0-RTT.
    pub(crate) fn new(config: &Config, tls: &rustls::ServerConfig) -> Result<Self, SetupError> {
        let mut tls = tls.clone();
        tls.alpn_protocols = vec![b"h3".to_vec()];
        let crypto = QuicServerConfig::try_from(tls).map_err(|it| SetupError::at("http3", it))?;
        let mut transport = TransportConfig::default();
        transport
            .max_concurrent_bidi_streams(max_streams(config).into())
            .max_concurrent_uni_streams(MAX_UNIDIRECTIONAL_STREAMS.into())
            .max_idle_timeout(longest_silence(config).try_into().ok())
            .stream_receive_window(config.http3.stream_window_size.into())
            .receive_window(receive_window(config.http3.stream_window_size, 0))
            .send_window(MIN_SEND_WINDOW as u64)
            .congestion_controller_factory(Arc::new(congestion::Factory))
            .datagram_receive_buffer_size(None);
        let mut server = ServerConfig::new(Arc::new(crypto), TOKEN_KEY.clone());
        server.transport_config(Arc::new(transport));
        Ok(Self(Arc::new(server)))
    }
}

pub(super) fn for_endpoint(issuer: Issuer) -> Arc<EndpointConfig> {
    let mut config = EndpointConfig::new(RESET_KEY.clone());
    config
        .cid_generator(move || Box::new(issuer))
        .supported_versions(vec![1]);
    Arc::new(config)
}

pub(crate) fn max_streams(config: &Config) -> u32 {
    config.http2.max_concurrent_streams.min(MAX_STREAMS)
}

/// A connection's window: room for two streams', so that one that is not read holds up no other.
pub(crate) fn receive_window(stream_window: u32, growth: usize) -> VarInt {
    VarInt::from_u64(2 * u64::from(stream_window) + growth as u64).unwrap_or(VarInt::MAX)
}

/// When a client that has vanished is given up. One that is there is sent GOAWAY before this, or
/// answers pings.
fn longest_silence(config: &Config) -> Duration {
    Duration::from_secs(match config.idle_timeout_sec {
        0 => 3600,
        seconds => seconds + 30,
    })
}
