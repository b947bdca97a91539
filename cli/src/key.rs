//! Keys, which are users' bytes and need not be text.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use clap::builder::{OsStringValueParser, TypedValueParser};
use serde::Serialize;
use shmtimer::MAX_KEY;

use crate::escape::printable;

/// A key from the command line.
#[derive(Clone)]
pub struct Key(pub Vec<u8>);

/// Takes an argument's bytes as they are.
pub fn parser() -> impl TypedValueParser<Value = Key> {
    OsStringValueParser::new().try_map(|text: OsString| match text.len() {
        1..=MAX_KEY => Ok(Key(text.into_vec())),
        len => Err(format!("a key has 1 to {MAX_KEY} bytes, not {len}; hash a longer one")),
    })
}

/// The key in quotes, safe for a terminal, with `\xNN` for each byte that is not UTF-8.
pub fn quoted(key: &[u8]) -> String {
    let parts = key.utf8_chunks().map(|chunk| {
        let text = printable(&chunk.valid().replace('\\', r"\\").replace('"', "\\\""));
        format!("{text}{}", chunk.invalid().escape_ascii())
    });
    format!("\"{}\"", parts.collect::<String>())
}

/// A key as fields of JSON, whose strings cannot hold every key.
#[derive(Serialize)]
pub struct Fields {
    /// With U+FFFD for what is not UTF-8.
    key: Option<String>,
    /// The exact bytes, if `key` does not have them.
    #[serde(skip_serializing_if = "Option::is_none")]
    key_hex: Option<String>,
}

impl Fields {
    pub fn of(key: Option<&[u8]>) -> Self {
        let hex = |key: &[u8]| key.iter().map(|byte| format!("{byte:02x}")).collect();
        Self {
            key: key.map(|key| String::from_utf8_lossy(key).into_owned()),
            key_hex: key.filter(|key| str::from_utf8(key).is_err()).map(hex),
        }
    }
}
