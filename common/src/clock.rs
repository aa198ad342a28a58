//! The system's time of day.

/// Milliseconds since the Unix epoch.
pub type UnixMillis = i64;

#[inline]
pub fn unix_millis() -> UnixMillis {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as i64)
}
