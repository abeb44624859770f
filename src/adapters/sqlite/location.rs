//! Makes the name of a database independent of the current directory.

use std::path::{self, Path, PathBuf};
use std::{env, io};

const URI_SCHEME: &str = "file:";

/// The same database, by a path or a `file:` URI that is absolute. Names that SQLite takes for no
/// file are left as they are.
pub(super) fn absolute(name: &Path) -> io::Result<PathBuf> {
    let bytes = name.as_os_str().as_encoded_bytes();
    let Some(uri) = bytes.strip_prefix(URI_SCHEME.as_bytes()) else {
        return match names_a_file(bytes) {
            true => path::absolute(name),
            false => Ok(name.to_owned()),
        };
    };
    let mut parts = uri.split(|byte| b"?#".contains(byte));
    let file = parts.next().unwrap_or_default();
    if !names_a_file(file) || has_root(file) {
        return Ok(name.to_owned());
    }
    let directory = env::current_dir()?.join("");
    let directory = escape(directory.as_os_str().as_encoded_bytes(), b"%?#");
    Ok(format!("{URI_SCHEME}{directory}{}", escape(uri, b"")).into())
}

fn names_a_file(name: &[u8]) -> bool {
    !matches!(name, b"" | b":memory:")
}

/// Whether the path in a URI is absolute. Its first slash may be escaped.
fn has_root(file: &[u8]) -> bool {
    matches!(file, [b'%', b'2', b'F' | b'f', ..])
        || Path::new(&*String::from_utf8_lossy(file)).has_root()
}

/// Percent-encodes the `reserved` bytes, and those outside ASCII, since a path need not be UTF-8.
fn escape(bytes: &[u8], reserved: &[u8]) -> String {
    let escaped = |byte: &u8| match byte.is_ascii() && !reserved.contains(byte) {
        true => char::from(*byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    bytes.iter().map(escaped).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_no_directory_affects_is_kept() {
        for name in [
            "",
            ":memory:",
            "/data/a.db",
            "file:",
            "file:?mode=memory",
            "file::memory:?cache=shared",
            "file:/data/a.db?mode=ro",
            "file://localhost/data/a.db",
            "file:%2fdata/a.db",
        ] {
            assert_eq!(absolute(Path::new(name)).unwrap().as_os_str(), name);
        }
    }
}
