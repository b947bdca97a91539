//! An engine on a mapped segment.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use shmtimer_layout::format::Segment;

use crate::descriptor::read_text;
use crate::error::{Result, io_error};
use crate::host::{Engine, LinuxHost};
use crate::mapping::Mapping;

/// An engine, and the mapping that it borrows.
pub struct Attachment {
    engine: Engine<'static>,
    mapping: Arc<Mapping>,
}

impl Attachment {
    /// Enters the process table of the segment that was mapped from `path`, unless that is full.
    pub fn join(mapping: Mapping, path: PathBuf, lock_timeout: Duration) -> Result<Option<Self>> {
        let mapping = Arc::new(mapping);
        let host = LinuxHost::new(mapping.clone(), path.clone(), lock_timeout);
        let host = host.map_err(io_error("open", &path))?;
        let (network, name) = (host.network(), read_text("/proc/self/comm").unwrap_or_default());
        // SAFETY: `mapping` outlives `engine`, being declared after it and never replaced.
        // `Self::engine` shortens the lifetime again.
        let segment =
            unsafe { std::mem::transmute::<Segment<'_>, Segment<'static>>(mapping.segment()) };
        let Ok(engine) = Engine::join(segment, host, std::process::id(), name.trim_end()) else {
            return Ok(None);
        };
        // Only a primary's is read, and a process becomes that later.
        engine.segment().tables.processes[engine.me().index()].network.store(network.0);
        Ok(Some(Self { engine, mapping }))
    }

    /// The mapping.
    pub fn mapping(&self) -> &Mapping {
        &self.mapping
    }

    /// The engine.
    #[inline(always)]
    pub fn engine(&self) -> &Engine<'_> {
        &self.engine
    }
}
