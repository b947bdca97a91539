//! Reading the kernel's settings.

use std::path::Path;

/// A small file of the kernel's, or nothing.
pub fn setting(path: impl AsRef<Path>) -> String {
    std::fs::read_to_string(path).unwrap_or_default().trim().to_owned()
}
