//! Routes, credentials and HTTP/1.1 for previews. No I/O, no `unsafe`.
