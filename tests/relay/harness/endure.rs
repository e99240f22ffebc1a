//! Chooses a test's size: `quick` under `make test`, and `long` under `make endure`.

pub fn scale<T>(quick: T, long: T) -> T {
    if std::env::var_os("MYDATA_ENDURE").is_some() { long } else { quick }
}
