//! Works out a digest of the source, so that results of another build are not taken for this one's.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::io;
use std::path::Path;

fn digest(path: &Path, hasher: &mut DefaultHasher) -> io::Result<()> {
    if path.is_file() {
        std::fs::read(path)?.hash(hasher);
    } else if path.is_dir() {
        let mut inside = path.read_dir()?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
        inside.sort();
        inside.iter().try_for_each(|path| digest(path, hasher))?;
    }
    Ok(())
}

fn main() -> io::Result<()> {
    let mut hasher = DefaultHasher::new();
    // The embedded feeders are in `dss-cases`.
    for source in ["src", "dss-cases", "Cargo.toml", "Cargo.lock"] {
        println!("cargo::rerun-if-changed={source}");
        digest(Path::new(source), &mut hasher)?;
    }
    println!("cargo::rustc-env=PHASELESS_DIGEST={:016x}", hasher.finish());
    Ok(())
}
