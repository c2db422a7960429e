//! The NIF glue.
