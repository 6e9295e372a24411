//! Writes the workload's program as Ascent's macros.

use std::error::Error;
use std::path::Path;

fn main() -> Result<(), Box<dyn Error>> {
    let source = plain::ascent::source(&plain::program_to_build()?)?;
    Ok(std::fs::write(Path::new(&std::env::var("OUT_DIR")?).join("program.rs"), source)?)
}
