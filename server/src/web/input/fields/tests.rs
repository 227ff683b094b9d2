use std::collections::BTreeMap;
use std::net::IpAddr;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::*;
use crate::http::Request;

fn fields(query: &str) -> Fields {
    let request = Request::new(http::Method::GET, &format!("/?{query}"));
    request.query_fields().unwrap()
}

/// The value without its nulls and empty lists, or the error's message.
fn read<T: DeserializeOwned + Serialize>(query: &str) -> Value {
    match fields(query).parse::<T>() {
        Ok(value) => {
            let mut value = json!(value);
            if let Some(object) = value.as_object_mut() {
                object.retain(|_, it| !it.is_null() && *it != json!([]));
            }
            value
        }
        Err(error) => error.message().replace("the form is invalid: ", "").into(),
    }
}

#[derive(Default, Deserialize, Serialize)]
#[serde(default)]
struct Order {
    tag: Vec<String>,
    ids: Vec<u8>,
    #[serde(rename = "old[]")]
    old: Vec<String>,
    addr: Option<Address>,
    items: Vec<Address>,
    gift: Option<bool>,
    page: Option<u8>,
    price: Option<f64>,
    note: Option<String>,
    ip: Option<IpAddr>,
    size: Option<Size>,
}

#[derive(Deserialize, Serialize)]
struct Address {
    city: String,
    zip: Option<i32>,
}

#[derive(Deserialize, Serialize)]
enum Size {
    Small,
}

#[derive(Deserialize, Serialize)]
struct Flattened {
    #[serde(flatten)]
    order: Order,
}

#[test]
fn a_struct_reads_the_same_plain_and_flattened() {
    let city = |name: &str, zip: Option<i32>| json!({"city": name, "zip": zip});
    for (query, expected) in [
        ("tag[]=a&tag[]=b&tag=c", json!({"tag": ["a", "b", "c"]})),
        ("tag=7&ids=7", json!({"tag": ["7"], "ids": [7]})),
        (
            "ids[10]=1&ids[2]=2&ids[99999999999]=3",
            json!({"ids": [2, 1, 3]}),
        ),
        ("old[]=a&old[]=b", json!({"old[]": ["a", "b"]})),
        (
            "addr[city]=007&addr[zip]=-1",
            json!({"addr": city("007", Some(-1))}),
        ),
        (
            "items[][city]=a&items[][zip]=1&items[][city]=b&items[][zip]=",
            json!({"items": [city("a", Some(1)), city("b", None)]}),
        ),
        (
            "items[1][city]=b&items[0][city]=a",
            json!({"items": [city("a", None), city("b", None)]}),
        ),
        ("gift=0&gift=1", json!({"gift": true})),
        ("gift=true&gift=false", json!({"gift": true})),
        (
            "ids=0&ids=1&gift=0&gift=on",
            json!({"ids": [0, 1], "gift": true}),
        ),
        ("gift=0", json!({"gift": false})),
        ("gift=&page=&note=", json!({"note": ""})),
        (
            "page=2&price=1.5&note=2&size=Small",
            json!({"page": 2, "price": 1.5, "note": "2", "size": "Small"}),
        ),
        ("x[=1&]=2&[a]=3&y[a]b=4", json!({})),
    ] {
        assert_eq!(read::<Order>(query), expected, "{query}");
        assert_eq!(read::<Flattened>(query), expected, "flattened {query}");
    }
    assert_eq!(read::<Order>("ip=&size=&addr="), json!({}));
    assert_eq!(read::<Flattened>("ip=&size=&addr=&zz[a]=1&zz=2"), json!({}));
    let rows = "r[][name]=a&r[][on]=0&r[][on]=1&r[][name]=b&r[][on]=0";
    #[derive(Deserialize, Serialize)]
    struct Row {
        name: String,
        on: bool,
    }
    assert_eq!(
        read::<BTreeMap<String, Vec<Row>>>(rows),
        json!({"r": [{"name": "a", "on": true}, {"name": "b", "on": false}]})
    );
}

#[test]
fn an_error_names_its_field() {
    for (query, field) in [
        ("page=x", "page"),
        ("page=300", "page"),
        ("page=1&page=2", "page"),
        ("page[a]=1", "page"),
        ("gift=maybe", "gift"),
        ("ids[]=1&ids[]=x", "ids"),
        ("tag[a]=1", "tag"),
        ("addr=x", "addr"),
        ("addr[city]=a&addr[zip]=x", "addr[zip]"),
        ("ip=nowhere", "ip"),
        ("size=Huge", "size"),
    ] {
        let query = format!("note=n&{query}&price=1");
        for message in [read::<Order>(&query), read::<Flattened>(&query)] {
            assert!(
                message.as_str().is_some_and(|it| it.starts_with(field)),
                "{query}: {message}"
            );
        }
    }
    assert_eq!(read::<Order>("addr[zip]=1"), "addr: missing field `city`");
}

#[test]
fn maps_and_pairs_keep_names_as_sent_where_they_can() {
    let query = "a[b]=1&c[d]=2";
    assert_eq!(
        read::<BTreeMap<String, String>>(query),
        json!({"a[b]": "1", "c[d]": "2"})
    );
    assert_eq!(
        read::<Vec<(String, u8)>>(query),
        json!([["a[b]", 1], ["c[d]", 2]])
    );
    assert_eq!(
        read::<BTreeMap<String, BTreeMap<char, u8>>>(query),
        json!({"a": {"b": 1}, "c": {"d": 2}})
    );
    #[derive(Deserialize, Serialize)]
    struct Rest {
        #[serde(flatten)]
        rest: BTreeMap<String, String>,
    }
    assert_eq!(read::<Rest>(query), json!({"a[b]": "1", "c[d]": "2"}));
    assert_eq!(read::<Rest>("a=1&a[b]=2"), json!({"a": "1", "a[b]": "2"}));
    assert_eq!(read::<Vec<(String, Vec<u8>)>>("a=1"), json!([["a", [1]]]));
}

#[test]
fn a_large_form_is_read_only_a_few_times() {
    thread_local!(static READINGS: std::cell::Cell<usize> = const { std::cell::Cell::new(0) });

    #[derive(Serialize)]
    struct Counted<T>(T);

    impl<'d, T: Deserialize<'d>> Deserialize<'d> for Counted<T> {
        fn deserialize<D: serde::Deserializer<'d>>(fields: D) -> Result<Self, D::Error> {
            READINGS.set(READINGS.get() + 1);
            T::deserialize(fields).map(Self)
        }
    }

    let junk: String = (0..1000).map(|it| format!("k{it}=&")).collect();
    let message = read::<Counted<Flattened>>(&format!("{junk}size=Huge"));
    assert!(
        message
            .as_str()
            .unwrap()
            .starts_with("size: unknown variant"),
        "{message}"
    );
    assert!(READINGS.take() <= 12);
    read::<Counted<BTreeMap<String, Option<Size>>>>(&format!("{junk}z{}=", "[]".repeat(400_000)));
    assert!(READINGS.take() <= 8);
}

#[test]
fn brackets_are_read_to_a_stated_depth() {
    #[derive(Deserialize, Serialize)]
    struct Any {
        a: Value,
    }
    let nested = |depth| read::<Any>(&format!("a{}=1", "[k]".repeat(depth)));
    assert_eq!(
        nested(8).pointer(&format!("/a{}", "/k".repeat(8))),
        Some(&json!("1"))
    );
    for depth in [9, 50_000] {
        assert!(
            nested(depth)
                .as_str()
                .unwrap()
                .ends_with("may have 8 pairs of brackets")
        );
    }
}

#[test]
fn whatever_is_parsed_is_also_found_by_name() {
    let pieces = [
        "tag", "addr", "items", "[]", "[0]", "[1]", "[city]", "[zip]", "[", "]",
    ];
    let mut random = fastrand::Rng::with_seed(14);
    let mut parsed = 0;
    for _ in 0..20_000 {
        let mut name = || {
            let first = pieces[random.usize(..3)];
            let rest: String = (0..random.usize(..3))
                .map(|_| pieces[random.usize(3..10)])
                .collect();
            format!("{first}{rest}")
        };
        let sent = fields(&format!("{}=1&{}=2&{}=3", name(), name(), name()));
        let _ = sent.parse::<Flattened>();
        let Ok(order) = sent.parse::<Order>() else {
            continue;
        };
        let tags = order.tag.iter().map(|it| ("tag", it));
        let cities = order.items.iter().map(|it| ("items.city", &it.city));
        for (name, value) in tags
            .chain(cities)
            .chain(order.addr.iter().map(|it| ("addr[city]", &it.city)))
        {
            let is_it = |found: &Found| matches!(found, Found::Value(it) if it == value);
            assert!(sent.find(name).iter().any(is_it), "{name} in {sent:?}");
            parsed += 1;
        }
    }
    assert!(parsed > 1000, "{parsed}");
    let sent = fields("items[0][city]=a&items[1][zip]=1&tag[]=x&tag[k]=y");
    assert!(matches!(
        sent.find("items.city")[..],
        [Found::Value("a"), Found::Nothing]
    ));
    assert!(sent.get_all("tag").eq(["x"]) && sent.get("tag[k]") == Some("y"));
}
