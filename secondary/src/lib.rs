//! Shared-memory timers for cooperating Linux processes.
