//! Creates a shmtimer segment and runs its service cores.
