//! From a socket to a session: TLS, start-up and authentication.

use aws_lc_rs::digest;
use bytes::BytesMut;
use fallible_iterator::FallibleIterator;
use postgres_protocol::authentication::{self, sasl};
use postgres_protocol::message::backend::{self, AuthenticationSaslBody, Message};
use postgres_protocol::message::frontend;
use reactor_server::net::Stream;

use super::message;
use crate::driver::{dial, secure};
use crate::error::{Error, Result};
use crate::settings::{Demand, Server};

pub(super) async fn connect(server: &Server) -> Result<Stream> {
    secure(dial(server).await?, server, async |stream| {
        send(stream, |out| {
            frontend::ssl_request(out);
            Ok(())
        })?;
        stream.fill().await.map_err(Error::broken)?;
        let answer = stream.buffered()[0];
        stream.consume(1);
        match answer {
            b'S' | b'N' => Ok(answer == b'S'),
            _ => Err(message::malformed()),
        }
    })
    .await
}

/// Gives the stream, and the key by which its statements are cancelled.
pub(super) async fn log_in(server: &Server, is_read_only: bool) -> Result<(Stream, (i32, i32))> {
    let mut stream = connect(server).await?;
    let mut parameters = vec![
        ("user", &*server.user),
        ("database", &*server.database),
        ("client_encoding", "UTF8"),
        ("DateStyle", "ISO"),
        ("TimeZone", "UTC"),
        ("standard_conforming_strings", "on"),
    ];
    parameters.extend(
        server
            .parameters
            .iter()
            .map(|(name, value)| (&**name, &**value)),
    );
    parameters.extend(is_read_only.then_some(("default_transaction_read_only", "on")));
    send(&mut stream, |out| {
        frontend::startup_message(parameters, out)
    })?;
    authenticate(&mut stream, server).await?;
    let mut key = (0, 0);
    loop {
        match receive(&mut stream).await? {
            Message::BackendKeyData(body) => key = (body.process_id(), body.secret_key()),
            Message::ReadyForQuery(_) => return Ok((stream, key)),
            _ => {}
        }
    }
}

async fn authenticate(stream: &mut Stream, server: &Server) -> Result<()> {
    let password = server.password.expose().as_bytes();
    match receive(stream).await? {
        Message::AuthenticationSasl(offer) => scram(stream, server, &offer).await?,
        _ if server.channel_binding == Some(Demand::Required) => return Err(no_binding()),
        Message::AuthenticationOk => return Ok(()),
        Message::AuthenticationCleartextPassword => {
            send(stream, |out| frontend::password_message(password, out))?
        }
        Message::AuthenticationMd5Password(body) => {
            let hash = authentication::md5_hash(server.user.as_bytes(), password, body.salt());
            send(stream, |out| {
                frontend::password_message(hash.as_bytes(), out)
            })?;
        }
        _ => {
            return Err(Error::unavailable(
                "the server wants GSSAPI or SSPI, which are not supported",
            ));
        }
    }
    match receive(stream).await? {
        Message::AuthenticationOk => Ok(()),
        _ => Err(message::malformed()),
    }
}

async fn scram(stream: &mut Stream, server: &Server, offer: &AuthenticationSaslBody) -> Result<()> {
    let is_offered = offer
        .mechanisms()
        .any(|it| Ok(it == sasl::SCRAM_SHA_256_PLUS))
        .unwrap_or(false);
    let hash = server
        .channel_binding
        .and(stream.peer_certificate())
        .and_then(end_point);
    let (mechanism, binding) = match (hash, is_offered) {
        (Some(hash), true) => (
            sasl::SCRAM_SHA_256_PLUS,
            sasl::ChannelBinding::tls_server_end_point(hash),
        ),
        _ if server.channel_binding == Some(Demand::Required) => return Err(no_binding()),
        (Some(_), false) => (sasl::SCRAM_SHA_256, sasl::ChannelBinding::unrequested()),
        (None, _) => (sasl::SCRAM_SHA_256, sasl::ChannelBinding::unsupported()),
    };
    let failed = |cause| Error::unavailable(format_args!("SCRAM failed: {cause}"));
    let mut scram = sasl::ScramSha256::new(server.password.expose().as_bytes(), binding);
    send(stream, |out| {
        frontend::sasl_initial_response(mechanism, scram.message(), out)
    })?;
    let Message::AuthenticationSaslContinue(challenge) = receive(stream).await? else {
        return Err(message::malformed());
    };
    // Thousands of rounds of hashing.
    let hashed = reactor_server::blocking(move || scram.update(challenge.data()).map(|()| scram));
    let mut scram = hashed.await.map_err(Error::unavailable)?.map_err(failed)?;
    send(stream, |out| frontend::sasl_response(scram.message(), out))?;
    match receive(stream).await? {
        Message::AuthenticationSaslFinal(proof) => scram.finish(proof.data()).map_err(failed),
        _ => Err(message::malformed()),
    }
}

/// RFC 5929 §4.1: the certificate's hash by the function of its own signature, or by SHA-256 in
/// place of MD5 and SHA-1.
fn end_point(certificate: &[u8]) -> Option<Vec<u8>> {
    let (_, parsed) = x509_parser::parse_x509_certificate(certificate).ok()?;
    let function = match &*parsed.signature_algorithm.algorithm.to_id_string() {
        "1.2.840.113549.1.1.4"
        | "1.2.840.113549.1.1.5"
        | "1.2.840.113549.1.1.11"
        | "1.2.840.10045.4.1"
        | "1.2.840.10045.4.3.2" => &digest::SHA256,
        "1.2.840.113549.1.1.12" | "1.2.840.10045.4.3.3" => &digest::SHA384,
        "1.2.840.113549.1.1.13" | "1.2.840.10045.4.3.4" => &digest::SHA512,
        _ => return None,
    };
    Some(digest::digest(function, certificate).as_ref().into())
}

fn no_binding() -> Error {
    Error::unavailable("channel_binding is required, and the server does not offer it")
}

fn send(
    stream: &mut Stream,
    write: impl FnOnce(&mut BytesMut) -> std::io::Result<()>,
) -> Result<()> {
    let mut out = BytesMut::new();
    write(&mut out).map_err(Error::unavailable)?;
    stream.send(&out);
    Ok(())
}

async fn receive(stream: &mut Stream) -> Result<Message> {
    loop {
        let Some(whole) = message::first(stream.buffered(), 0).map_err(|_| message::malformed())?
        else {
            stream.fill().await.map_err(Error::broken)?;
            continue;
        };
        let (len, received) = match whole[0] {
            backend::ERROR_RESPONSE_TAG => return Err(message::error(whole).0),
            backend::NOTICE_RESPONSE_TAG => (whole.len(), None),
            _ => (whole.len(), Some(message::parse(whole)?)),
        };
        stream.consume(len);
        if let Some(received) = received {
            return Ok(received);
        }
    }
}
