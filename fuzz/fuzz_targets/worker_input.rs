//! The worker's input gives the same lines however it is split, and each parses or is refused.

#![no_main]
#![allow(dead_code, reason = "the command uses the rest of these modules")]

#[path = "../../cli/src/duration.rs"]
mod duration;
#[path = "../../cli/src/worker/input.rs"]
mod input;
#[path = "../../cli/src/worker/request.rs"]
mod request;
#[path = "../../cli/src/time_of_day.rs"]
mod time_of_day;

fn lines(bytes: &[u8], chunk: usize) -> Vec<input::Line> {
    let mut reader = input::Lines::default();
    let mut lines: Vec<_> = bytes.chunks(chunk).flat_map(|chunk| reader.feed(chunk)).collect();
    lines.extend(reader.finish());
    lines
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let whole = lines(bytes, usize::MAX);
    assert_eq!(whole, lines(bytes, 1 + bytes.len() % 7));
    for request in whole.iter().flat_map(|line| &line.text).flat_map(|text| request::parse(text)) {
        // The id is echoed as it came, so it must be one line of JSON.
        let (request::Target::Own(id) | request::Target::Keyed { key: id, .. }) = &request.target;
        let id = id.json.get();
        assert!(
            !id.contains(['\n', '\r']) && serde_json::from_str::<serde::de::IgnoredAny>(id).is_ok()
        );
    }
});
