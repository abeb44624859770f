//! Locks, wake-ups and deadlines that the pool and the queues share.
