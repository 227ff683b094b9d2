//! Any pattern is accepted or refused, and a match has one valid position for each name.
#![no_main]

// The router exports neither module, and they need nothing else of it.
#[path = "../../server/src/router/pattern.rs"]
#[expect(dead_code, reason = "matching needs only a part of it")]
mod pattern;
#[path = "../../server/src/router/tree.rs"]
mod tree;

// The first line is a path, and the others are patterns.
libfuzzer_sys::fuzz_target!(|text: &str| {
    let mut lines = text.lines().take(8);
    let path = format!("/{}", lines.next().unwrap_or_default());
    let mut root = tree::Node::default();
    for pattern in lines.filter_map(|line| pattern::Pattern::parse(line).ok()) {
        if let Ok(list) = root.entry(&pattern.segments) {
            list.push(pattern.names.len());
        }
    }
    let mut params = Vec::new();
    let names = root.search(path.as_bytes(), 0, &mut params, &mut |list| {
        list.first().copied()
    });
    assert_eq!(params.len(), names.unwrap_or(0));
    assert!(params.iter().all(|span| path.get(span.range()).is_some()));
});
