//! One word that tells the fast path whether it may run.

use std::sync::atomic::Ordering::{Acquire, Release};

use super::sync::AtomicU8;

/// A summary of the locked state, for those who would rather not lock. Written only under the lock.
pub(super) struct Gate(AtomicU8);

/// Reasons to take the lock. With none, the gate is open.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Detours(u8);

impl Detours {
    pub const NONE: Self = Self(0);
    /// Callers wait: nobody may overtake them, and a returned item is theirs.
    pub const WAITERS: Self = Self(1);
    /// More items circulate than the target allows: a returned one is set aside.
    pub const SURPLUS: Self = Self(1 << 1);
    /// New callers are held until the pool has grown.
    pub const HELD: Self = Self(1 << 2);
    /// The supervisor is asleep or gone, so the clock is not to be trusted.
    pub const UNATTENDED: Self = Self(1 << 3);
    pub const CLOSED: Self = Self(1 << 4);

    pub fn with(self, detour: Self, applies: bool) -> Self {
        if applies {
            Self(self.0 | detour.0)
        } else {
            self
        }
    }

    pub fn contains(self, detour: Self) -> bool {
        self.0 & detour.0 != 0
    }
}

impl Gate {
    pub fn new(detours: Detours) -> Self {
        Self(AtomicU8::new(detours.0))
    }

    #[inline]
    pub fn detours(&self) -> Detours {
        Detours(self.0.load(Acquire))
    }

    #[inline]
    pub fn is_open(&self) -> bool {
        self.detours() == Detours::NONE
    }

    /// Writes only a change, so that the line stays in every core's cache.
    #[inline]
    pub fn publish(&self, detours: Detours) {
        if self.detours() != detours {
            self.0.store(detours.0, Release);
        }
    }
}
