//! Which timer's callback the calling thread is in.

use std::cell::Cell;

use crate::timer::Timer;

thread_local!(pub static CALLBACK: Cell<Callback> = const { Cell::new(Callback::None) });

/// The callback that a thread is in. It is kept outside the struct, which the callback may free.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Callback {
    None,
    Holding(*const Timer),
    /// It has reset or stopped its own timer, which the poll must not touch again.
    LetGo,
}

impl Callback {
    pub fn is_under_way() -> bool {
        CALLBACK.get() != Self::None
    }

    #[inline(never)]
    pub fn is_for(timer: &Timer) -> bool {
        CALLBACK.get() == Self::Holding(timer)
    }

    #[inline(never)]
    pub fn let_go() {
        CALLBACK.set(Self::LetGo);
    }
}
