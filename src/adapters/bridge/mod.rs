//! Managers written for other pools.
