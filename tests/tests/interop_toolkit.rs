//! The toolkit against curl, openssl and Chromium.
#![cfg(feature = "interop")]

use std::fs::{self, File};
use std::process::Command;
use std::time::Instant;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use reactor_server::auth::{Algorithm, Identity, Jwt, JwtSigner};
use reactor_tests::{Authority, Running, Setup, noise, output_of, repository};
use serde_json::{Value, json};

fn curl(server: &Running, arguments: &[&str], path: &str) -> String {
    let mut command = Command::new("curl");
    command.current_dir(server.dir()).args([
        "-sS",
        "--fail-with-body",
        "--noproxy",
        "*",
        "-m",
        "300",
    ]);
    output_of(command.args(arguments).arg(server.url(path)))
}

#[test]
fn chromium_logs_in_uploads_and_posts() {
    for is_tls in [false, true] {
        let mut setup =
            Setup::new("examples/notes").command(|it| _ = it.env("NOTES_PASSWORD", "sésame"));
        if is_tls {
            let config = Authority::new(setup.dir()).localhost().config();
            setup = setup.config(config);
        }
        let server = setup.start();
        let url = format!(
            "http{}://{}",
            if is_tls { "s" } else { "" },
            server.address()
        );
        let script = repository().join("tests/scripts/notes_browser.py");
        output_of(Command::new("python3").arg(script).args([&url, "sésame"]));
    }
}

#[test]
fn a_400_mb_upload_takes_little_memory_and_leaves_the_worker_free() {
    let config = json!({"worker_threads": 1, "request_timeout_sec": 300});
    for protocol in ["--http1.1", "--http2-prior-knowledge"] {
        let server = Setup::new("fixture_toolkit").config(config.clone()).start();
        File::create(server.dir().join("large"))
            .unwrap()
            .set_len(400_000_000)
            .unwrap();
        let (before, mut probe) = (server.memory(), server.connect());
        let (mut peak, mut waits) = (before, Vec::new());
        let form: Value = std::thread::scope(|scope| {
            let upload = scope.spawn(|| curl(&server, &[protocol, "-F", "f=@large"], "/form"));
            while !upload.is_finished() {
                let asked = Instant::now();
                assert_eq!(probe.get("/health").status, 200);
                waits.push(asked.elapsed());
                peak = peak.max(server.memory());
                std::thread::sleep(std::time::Duration::from_millis(2));
            }
            serde_json::from_str(&upload.join().unwrap()).unwrap()
        });
        waits.sort();
        let (grown, count) = ((peak - before) >> 10, waits.len());
        println!(
            "{protocol}: grew {grown} KiB; {count} probes, median {:?}, worst {:?}",
            waits[count / 2],
            waits[count - 1]
        );
        assert_eq!(form["files"][0][3], 400_000_000);
        let window = if protocol == "--http1.1" { 0 } else { 16 << 10 };
        // A worker that the upload held would have answered once before it and once after.
        assert!(grown < 16_000 + window && count > 10);
    }
}

#[test]
fn curl_s_forms_cookies_and_codings() {
    let server = Setup::new("fixture_toolkit").start();
    let content = noise(1, 200_000);
    fs::write(server.dir().join("source"), &content).unwrap();
    let fields = [
        "-F",
        "t=é \"x\"",
        "-F",
        "f=@source;filename=\"../é \\\"q\\\".bin\"",
    ];
    let form: Value = serde_json::from_str(&curl(&server, &fields, "/form?save")).unwrap();
    assert_eq!(form["fields"], json!([["t", "é \"x\""]]));
    assert!(fs::read(server.dir().join("é \"q\".bin")).unwrap() == content);

    curl(&server, &["-c", "jar", "-X", "POST"], "/session/login/ada");
    assert!(curl(&server, &["-b", "jar"], "/session/me").contains("ada"));
    assert!(curl(&server, &["--anyauth", "-u", "zoë:pä:ss"], "/basic").contains("zoë"));

    for coding in ["gzip", "br", "zstd"] {
        for path in ["/text/500", "/text/5000", "/text/60000"] {
            let accept = format!("Accept-Encoding: {coding}");
            let text = curl(
                &server,
                &[
                    "--compressed",
                    "-H",
                    &accept,
                    "-w",
                    "%header{content-encoding}",
                ],
                path,
            );
            assert!(text == server.get(path).text() + coding, "{coding} {path}");
        }
    }
}

#[test]
fn tokens_that_openssl_signed() {
    let dir = tempfile::tempdir().unwrap();
    let openssl = |arguments: &str| {
        output_of(
            Command::new("openssl")
                .current_dir(&dir)
                .args(arguments.split(' ')),
        )
    };
    let secret = "s".repeat(64);
    for (key, options) in [
        ("rsa", "RSA"),
        ("ed", "ED25519"),
        ("ec256", "EC -pkeyopt ec_paramgen_curve:P-256"),
        ("ec384", "EC -pkeyopt ec_paramgen_curve:P-384"),
        ("ec512", "EC -pkeyopt ec_paramgen_curve:P-521"),
    ] {
        openssl(&format!("genpkey -out {key} -algorithm {options}"));
    }
    use Algorithm::*;
    for algorithm in [
        Hs256, Hs384, Hs512, Rs256, Rs384, Rs512, Ps256, Ps384, Ps512, Es256, Es384, Es512, EdDsa,
    ] {
        let name = format!("{algorithm:?}")
            .to_uppercase()
            .replace("EDDSA", "EdDSA");
        let parts = [
            json!({"alg": name}),
            json!({"sub": "ada", "exp": 1u64 << 40}),
        ];
        let signed = parts
            .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()))
            .join(".");
        fs::write(dir.path().join("signed"), &signed).unwrap();
        let (family, bits) = name.split_at(2);
        let digest = |how: &str| format!("dgst -sha{bits} -binary -out signature {how} signed");
        let public = |key: &str| openssl(&format!("pkey -pubout -in {key}"));
        let (command, key) = match family {
            "HS" => (digest(&format!("-hmac {secret}")), secret.clone()),
            "RS" => (digest("-sign rsa"), public("rsa")),
            "PS" => (
                digest("-sign rsa -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:digest"),
                public("rsa"),
            ),
            "ES" => (
                digest(&format!("-sign ec{bits}")),
                public(&format!("ec{bits}")),
            ),
            _ => (
                "pkeyutl -sign -rawin -inkey ed -in signed -out signature".into(),
                public("ed"),
            ),
        };
        openssl(&command);
        let mut signature = fs::read(dir.path().join("signature")).unwrap();
        if family == "ES" {
            signature = side_by_side(
                &signature,
                bits.replace("512", "528").parse::<usize>().unwrap() / 8,
            );
        }
        let jwt = Jwt::new(algorithm, &key).unwrap();
        let verify = |signature: &[u8]| {
            jwt.verify(&format!(
                "{signed}.{}",
                BASE64_URL_SAFE_NO_PAD.encode(signature)
            ))
        };
        assert_eq!(verify(&signature).expect(&name).id(), "ada");
        signature[5] ^= 1;
        assert!(
            verify(&signature).is_err() && verify(b"").is_err(),
            "{name}"
        );
        assert_eq!(Jwt::new(Hs256, &key).is_ok(), family == "HS");

        // The verifier has just been shown right, so it can judge the signer.
        let private = |name: &str| {
            [
                openssl(&format!("pkey -in {name}")),
                openssl(&format!(
                    "pkey -in {name}{}",
                    if name == "ed" { "" } else { " -traditional" }
                )),
            ]
        };
        let keys = match family {
            "HS" => [key.clone(), key],
            "RS" | "PS" => private("rsa"),
            "ES" => private(&format!("ec{bits}")),
            _ => private("ed"),
        };
        for key in keys {
            let signer = JwtSigner::new(algorithm, key).expect(&name);
            let token = signer
                .sign(&Identity::new("bob"), reactor_tests::PATIENCE)
                .unwrap();
            assert_eq!(jwt.verify(&token).expect(&name).id(), "bob");
        }
    }
}

/// The two integers of a DER signature, each `width` bytes long, as a token has them.
fn side_by_side(der: &[u8], width: usize) -> Vec<u8> {
    let integers = &der[if der[1] == 0x81 { 3 } else { 2 }..];
    let (r, rest) = integers[2..].split_at(integers[1].into());
    let padded = [r, &rest[2..]].map(|integer| [&vec![0; width], integer].concat());
    padded
        .iter()
        .flat_map(|integer| &integer[integer.len() - width..])
        .copied()
        .collect()
}
