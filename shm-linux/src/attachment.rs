//! An engine on a mapped segment.

use shmtimer_layout::format::Segment;
use shmtimer_layout::{Engine, Host, Result};

use crate::mapping::Mapping;

/// An engine, and the mapping that it borrows.
pub struct Attachment<H> {
    engine: Engine<'static, H>,
    mapping: Mapping,
}

impl<H: Host> Attachment<H> {
    /// Enters the process table of the mapped segment.
    pub fn join(mapping: Mapping, host: H, pid: u32, name: &str) -> Result<Self> {
        // SAFETY: the memory does not move with `mapping`, which outlives `engine`, being declared
        // after it and never replaced. `Self::engine` shortens the lifetime again.
        let segment =
            unsafe { std::mem::transmute::<Segment<'_>, Segment<'static>>(mapping.segment()) };
        Ok(Self { engine: Engine::join(segment, host, pid, name)?, mapping })
    }

    /// The mapping.
    pub fn mapping(&self) -> &Mapping {
        &self.mapping
    }

    /// The engine.
    #[inline(always)]
    pub fn engine(&self) -> &Engine<'_, H> {
        &self.engine
    }
}
