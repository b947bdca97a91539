//! Why a segment could not be opened.

use std::io;
use std::path::{Path, PathBuf};

/// A result whose error is this crate's.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// It has no text of its own: `shmtimer::Error` is made from it, variant for variant.
#[derive(Debug)]
#[allow(missing_docs, reason = "`shmtimer::Error` describes each")]
pub enum Error {
    NoSegment { path: PathBuf, prefix: String },
    WrongPrefix { path: PathBuf, prefix: String, others: Vec<String> },
    NotReady { path: PathBuf },
    PermissionDenied { path: PathBuf, obstacle: String },
    Untrusted { path: PathBuf, reason: String },
    WrongFormat { path: PathBuf, found: String, expected: String, migratable: bool },
    OtherBoot { path: PathBuf },
    Unusable { path: PathBuf, reason: String },
    Io { action: &'static str, path: PathBuf, cause: io::Error },
}

/// For `map_err`: says what was being done to which file.
pub fn io_error<E: Into<io::Error>>(action: &'static str, path: &Path) -> impl FnOnce(E) -> Error {
    move |cause| Error::Io { action, path: path.to_owned(), cause: cause.into() }
}
