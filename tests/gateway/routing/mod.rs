//! Routes, redirects and overload reports.
