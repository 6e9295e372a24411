//! Compiles the workload's program with FlowLog, strings interned, and writes the glue beside it.

use std::error::Error;
use std::path::{Path, PathBuf};

fn main() -> Result<(), Box<dyn Error>> {
    let program = plain::program_to_build()?;
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    let text = out.join("program.dl");
    std::fs::write(&text, plain::flowlog::text(&program))?;
    std::fs::write(out.join("glue.rs"), plain::flowlog::glue(&program))?;
    let builder = flowlog_build::Builder::default().string_intern(true);
    builder.compile(&[text], &[] as &[&Path]).map_err(|error| error.to_string().into())
}
