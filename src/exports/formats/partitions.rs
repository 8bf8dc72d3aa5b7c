//! Folders named `key=value`, as Hive, Spark and pandas part a table. The files in them lack that column.

/// What Hive writes for a null.
const NO_VALUE: &str = "__HIVE_DEFAULT_PARTITION__";

/// The key and the value of each such folder around a file, from the innermost outward.
pub(super) fn of(path: &str) -> Vec<(String, String)> {
    let pairs = path.rsplit(['/', '\\']).skip(1).map_while(|folder| folder.split_once('='));
    pairs
        .map(|(key, value)| (unescaped(key), unescaped(if value == NO_VALUE { "" } else { value })))
        .collect()
}

/// A name with each escape such as `%2F` as its byte.
fn unescaped(name: &str) -> String {
    let mut pieces = name.split('%');
    let mut bytes = Vec::from(pieces.next().unwrap_or_default());
    for piece in pieces {
        match piece.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) => bytes.extend([byte].into_iter().chain(piece[2..].bytes())),
            None => bytes.extend([b'%'].into_iter().chain(piece.bytes())),
        }
    }
    String::from_utf8_lossy(&bytes).into()
}
