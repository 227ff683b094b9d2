//! A request's body.

use hyper::body::Bytes;

#[derive(Clone, Default)]
pub(super) enum Body {
    #[default]
    None,
    /// With its media type.
    Whole(Option<&'static str>, Bytes),
    Form(Vec<Field>),
}

#[derive(Clone)]
pub(super) struct Field {
    pub(super) name: String,
    pub(super) value: Vec<u8>,
    /// The file's name and media type.
    pub(super) file: Option<(String, String)>,
}

impl Body {
    pub(super) fn add(&mut self, field: Field) {
        match self {
            Self::Form(fields) => fields.push(field),
            _ => *self = Self::Form(vec![field]),
        }
    }

    /// Its media type and its bytes. A form with a file in it is multipart.
    pub(super) fn encode(&self) -> (Option<String>, Bytes) {
        match self {
            Self::None => (None, Bytes::new()),
            Self::Whole(kind, bytes) => (kind.map(String::from), bytes.clone()),
            Self::Form(fields) if fields.iter().any(|it| it.file.is_some()) => multipart(fields),
            Self::Form(fields) => {
                let pairs = Vec::from_iter(
                    fields
                        .iter()
                        .map(|it| (&it.name, String::from_utf8_lossy(&it.value))),
                );
                let text = serde_urlencoded::to_string(pairs).unwrap_or_default();
                (
                    Some("application/x-www-form-urlencoded".into()),
                    text.into(),
                )
            }
        }
    }
}

fn multipart(fields: &[Field]) -> (Option<String>, Bytes) {
    // As the HTML standard has browsers do.
    let quoted = |text: &str| {
        text.replace('"', "%22")
            .replace('\r', "%0D")
            .replace('\n', "%0A")
    };
    let (boundary, mut body) = (format!("{:032x}", fastrand::u128(..)), Vec::new());
    for Field { name, value, file } in fields {
        let file = file
            .as_ref()
            .map(|(name, kind)| format!("; filename=\"{}\"\r\nContent-Type: {kind}", quoted(name)));
        let (name, file) = (quoted(name), file.unwrap_or_default());
        body.extend(
            format!(
                "--{boundary}\r\nContent-Disposition: form-data; name=\"{name}\"{file}\r\n\r\n"
            )
            .bytes(),
        );
        body.extend([&value[..], b"\r\n"].concat());
    }
    body.extend(format!("--{boundary}--\r\n").bytes());
    (
        Some(format!("multipart/form-data; boundary={boundary}")),
        body.into(),
    )
}
