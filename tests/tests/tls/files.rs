//! Certificate and key files, as people have them.

use std::fs;

use super::*;

/// The exit status of `validate` for these file contents, and what it printed.
fn validate(cert: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> (bool, String) {
    let tls = json!({"enabled": true, "cert_file": "cért.pem", "key_file": "key.pem"});
    let setup = Setup::runner().config(json!({"tls": tls}));
    fs::write(setup.dir().join("cért.pem"), cert).unwrap();
    if !key.as_ref().is_empty() {
        fs::write(setup.dir().join("key.pem"), key).unwrap();
    }
    let output = setup.validate();
    (
        output.status.success(),
        String::from_utf8(output.stderr).unwrap(),
    )
}

fn pair(change: impl FnOnce(&mut rcgen::CertificateParams)) -> [String; 2] {
    let dir = tempfile::tempdir().unwrap();
    let identity = Authority::new(dir.path()).issue(&["localhost"], change);
    [identity.cert_file, identity.key_file].map(|path| fs::read_to_string(path).unwrap())
}

#[test]
fn untidy_files_load() {
    let [cert, key] = pair(|_| {});
    let forms: [fn(&str) -> Vec<u8>; 5] = [
        |text| text.replace('\n', "\r\n").into(),
        |text| format!("\u{feff}{text}").into(),
        |text| format!("Bag Attributes\n    friendlyName: é\nsubject=CN = x\n{text}").into(),
        |text| text.replace('\n', " \n  ").into(),
        |text| {
            format!("\u{feff}{text}")
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect()
        },
    ];
    let is_clean = |(is_valid, said): (bool, String)| is_valid && !said.contains("warning");
    for form in forms {
        assert!(is_clean(validate(form(&cert), form(&key))));
    }
    let together = format!("{}{cert}", key.trim_end());
    assert!(is_clean(validate(&together, &together)));
}

#[test]
fn each_fault_is_named() {
    let ([cert, key], [_, other_key]) = (pair(|_| {}), pair(|_| {}));
    let encrypted = key.replace("PRIVATE KEY", "ENCRYPTED PRIVATE KEY");
    for (cert, key, setting, cause) in [
        (&cert, "", "tls.key_file", "No such file"),
        (&cert, &encrypted, "tls.key_file", "is encrypted"),
        (&cert, &other_key, "tls.key_file", "does not match"),
        (&cert, &cert, "tls.key_file", "holds no PEM key"),
        (&key, &key, "tls.cert_file", "holds no PEM certificate"),
    ] {
        let (is_valid, message) = validate(cert, key);
        assert!(
            !is_valid && message.contains(setting) && message.contains(cause),
            "{message}"
        );
    }
}

#[test]
fn an_expired_certificate_is_a_warning() {
    let [cert, key] = pair(|params| params.not_after = rcgen::date_time_ymd(2001, 2, 3));
    let (is_valid, message) = validate(cert, key);
    assert!(
        is_valid && message.contains("expired on Feb  3"),
        "{message}"
    );
}
