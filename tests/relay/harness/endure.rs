//! The size of a test that `make test` runs briefly and `make endure` at length.

pub fn scale<T>(quick: T, long: T) -> T {
    if std::env::var_os("MYDATA_ENDURE").is_some() { long } else { quick }
}
