//! The names of a timer service's files.

use std::fs;
use std::path::{Path, PathBuf};

use crate::descriptor::above_stdio;

/// What comes before the prefix in a directory's name.
pub const DIRECTORY_STEM: &str = "shmtimer-";
/// The longest prefix, in bytes.
pub const MAX_PREFIX: usize = 64;

/// The files of one service. `shmtimer::Location` implements it.
pub trait Paths {
    /// The file prefix.
    fn prefix(&self) -> &str;

    /// The directory that holds the segment and its sockets.
    fn dir(&self) -> &Path;

    /// The segment's file, or a link to it in huge pages.
    fn segment_path(&self) -> PathBuf {
        self.dir().join("segment")
    }

    /// Where a segment is laid out, before it is renamed.
    fn draft_path(&self) -> PathBuf {
        self.dir().join("segment.new")
    }

    /// The prefixes that have a directory beside this one's, its own included, sorted.
    fn prefixes_nearby(&self) -> Vec<String> {
        let list = |parent| above_stdio(|| fs::read_dir(parent));
        let entries = self.dir().parent().into_iter().flat_map(list).flatten().flatten();
        let mut prefixes: Vec<_> = entries
            .filter_map(|e| Some(e.file_name().to_str()?.strip_prefix(DIRECTORY_STEM)?.to_owned()))
            .filter(|prefix| is_prefix(prefix))
            .collect();
        prefixes.sort();
        prefixes
    }
}

/// Whether `text` can be a file prefix.
pub fn is_prefix(text: &str) -> bool {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
    (1..=MAX_PREFIX).contains(&text.len()) && text.bytes().all(allowed)
}
