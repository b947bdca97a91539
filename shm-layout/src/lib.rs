//! Internal to shmtimer: the segment's format and the algorithms on it.
