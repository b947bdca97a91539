//! A remembered block for each fixed timeout.
//!
//! Arms with one timeout land side by side, and move slowly up the list. Those with the longest
//! land in the last block. For the others a large list keeps bookmarks: one is placed where a batch
//! has put many times, and moves along when a time falls just past it.

use super::Skiplist;
use crate::Result;
use crate::format::{BOOKMARKS, Bookmark};

/// Among hundreds of blocks, chance seldom puts this many times of a batch into one.
const CROWD: usize = 4;

impl Skiplist<'_> {
    /// The block for `time`, if a bookmark is at it or near.
    #[inline(always)]
    pub(super) fn bookmarked(self, time: u64) -> Result<Option<u32>> {
        for bookmark in self.head.bookmarks.iter() {
            let (offset, width) = (time.wrapping_sub(bookmark.start.get()), bookmark.width());
            if width == 0 {
                break;
            } else if offset < 2 * width {
                let block = bookmark.block().filter(|_| offset < width);
                return block.map_or_else(|| self.move_bookmark(bookmark, time), Ok).map(Some);
            }
        }
        Ok(None)
    }

    /// Places a bookmark at `time`, the last of a batch, if its block is common among `targets`.
    pub(super) fn bookmark_crowd(self, time: u64, targets: &[u32]) -> Result<()> {
        let Some(&block) = targets.last() else { return Ok(()) };
        if targets.iter().filter(|&&target| target == block).count() >= CROWD {
            let bookmarks = &self.head.bookmarks;
            let unused = bookmarks.iter().find(|bookmark| bookmark.width() == 0);
            self.move_bookmark(unused.unwrap_or(&bookmarks[block as usize % BOOKMARKS]), time)?;
        }
        Ok(())
    }

    #[inline(never)]
    fn move_bookmark(self, bookmark: &Bookmark, time: u64) -> Result<u32> {
        let (block, start, end) = self.find_range(time)?;
        let width = end.saturating_sub(start).clamp(1, u32::MAX.into());
        // A range too wide to note is cut to the part from `time` on.
        let start = time.min(end.saturating_sub(width)).max(start);
        bookmark.start.set(start);
        bookmark.width.set(width as u32);
        bookmark.block.set(block.wrapping_add(1));
        self.prefetch_block(block);
        Ok(block)
    }

    /// Call when the range of `block` shrinks or goes. Its bookmarks stay, but must search again.
    pub(super) fn unbookmark(self, block: u32) {
        let on_it = self.head.bookmarks.iter().filter(|bookmark| bookmark.block() == Some(block));
        on_it.for_each(|bookmark| bookmark.block.set(0));
    }

    pub(super) fn clear_bookmarks(self) {
        for bookmark in self.head.bookmarks.iter() {
            bookmark.width.set(0);
            bookmark.block.set(0);
        }
    }
}
