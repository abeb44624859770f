//! Model checks of the sleep and wake code.
