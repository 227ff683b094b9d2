//! Which key exchange group a client gets.

use rustls::NamedGroup;
use rustls::crypto::aws_lc_rs;

use super::*;

#[test]
fn the_best_group_that_both_sides_allow_is_chosen() {
    for (allowed, is_post_quantum, expected) in [
        (json!([]), true, NamedGroup::X25519MLKEM768),
        (json!([]), false, NamedGroup::secp384r1),
        (
            json!(["X25519MLKEM768", "X25519"]),
            false,
            NamedGroup::X25519,
        ),
    ] {
        let (setup, authority) = setup();
        let server = setup
            .config(json!({"tls": {"key_exchange_groups": allowed}}))
            .start();
        let mut provider = aws_lc_rs::default_provider();
        provider
            .kx_groups
            .retain(|group| is_post_quantum || group.name() != NamedGroup::X25519MLKEM768);
        let builder = ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions();
        let config = builder
            .unwrap()
            .with_root_certificates(authority.roots())
            .with_no_client_auth();
        let mut client = connect(&server, &Arc::new(config));
        assert_eq!(client.get("/health").status, 200);
        assert_eq!(
            client
                .stream()
                .conn
                .negotiated_key_exchange_group()
                .unwrap()
                .name(),
            expected
        );
    }
}

#[test]
fn outgoing_connections_use_only_the_allowed_groups() {
    let (setup, authority) = setup();
    let groups = |names: &[&str]| json!({"key_exchange_groups": names});
    let upstream = setup.config(json!({"tls": groups(&["secp256r1"])})).start();
    let reach = |names| crate::self_signed::reach(&upstream, &authority.ca_file, groups(names));
    assert_eq!(reach(&[]), (200, true));
    assert_eq!(reach(&["x25519", "secp256r1"]), (200, true));
    assert_eq!(reach(&["x25519mlkem768"]), (502, false));
}
