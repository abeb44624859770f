//! What a registry refuses.

use crate::WarmupError;
use crate::observe::debug_as_display;

/// Why a [`Registry`](super::Registry) could not do what was asked.
#[derive(Clone, thiserror::Error)]
#[non_exhaustive]
pub enum RegistryError {
    /// The name is taken. The pool that has it stays.
    #[error("a pool named {name:?} is already registered")]
    #[non_exhaustive]
    DuplicateName {
        /// The name.
        name: String,
    },
    /// No pool has the name.
    #[error("no pool is named {name:?}; the registered names are {known:?}")]
    #[non_exhaustive]
    UnknownName {
        /// The name asked for.
        name: String,
        /// The names that there are.
        known: Vec<String>,
    },
    /// The pool has items of another type, or is not of the kind asked for, plain or keyed.
    #[error("pool {name:?} holds `{holds}`, not `{requested}`")]
    #[non_exhaustive]
    WrongType {
        /// The pool's name.
        name: String,
        /// The type of its items, or of the whole keyed pool.
        holds: &'static str,
        /// The type asked for.
        requested: &'static str,
    },
    /// Some pools did not warm up.
    #[error("warm-up failed: {}", list(failures))]
    #[non_exhaustive]
    Warmup {
        /// One for each such pool, in order of name.
        failures: Vec<WarmupError>,
    },
}

debug_as_display!(RegistryError);

fn list(failures: &[WarmupError]) -> String {
    let texts: Vec<_> = failures.iter().map(ToString::to_string).collect();
    texts.join("; and ")
}
