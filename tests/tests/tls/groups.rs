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
