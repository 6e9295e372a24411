//! `backup` and `restore`: a running daemon's store to one file, and that file to a new store.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use tidelog_storage::{Restored, check_backup};

use crate::client::{ClientArgs, Lost};
use crate::exit::Exit;
use crate::program::name;
use crate::terminal::{counted, is_terminal, note, say};

/// Save a running daemon's program, facts and source positions to a file
///
/// The backup is of one version, and commits go on meanwhile. FILE is replaced only once the new
/// backup is complete and checked.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tidelog backup monday.backup
  tidelog backup - | ssh vault 'cat > monday.backup'")]
pub(crate) struct BackupArgs {
    /// Where to write it, or - for standard output
    file: PathBuf,
    #[command(flatten)]
    client: ClientArgs,
}

/// Make a new store from a backup, with no daemon
#[derive(clap::Args)]
#[command(after_help = "Examples:
  tidelog restore monday.backup --data restored && tidelog serve --data restored
  tidelog restore monday.backup --check")]
pub(crate) struct RestoreArgs {
    /// The backup, or - for standard input
    file: PathBuf,
    /// The new store's folder
    #[arg(long, value_name = "DIR", default_value = "./tidelog-data")]
    data: PathBuf,
    /// Only check that the backup is whole
    #[arg(long)]
    check: bool,
}

/// Writes all that is read through it.
struct Tee<R, W>(R, W);

impl<R: Read, W: Write> Read for Tee<R, W> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count =
            self.0.read(buffer).map_err(|error| io::Error::other(Lost(error.to_string())))?;
        self.1.write_all(&buffer[..count]).map(|()| count)
    }
}

fn contents(Restored { version, facts }: Restored) -> String {
    format!("version {version}, {}", counted(facts, "fact"))
}

pub(crate) fn backup(BackupArgs { file, client }: BackupArgs) -> anyhow::Result<()> {
    let is_stdout = file.as_os_str() == "-";
    if is_stdout && is_terminal() {
        bail!(Exit::Usage("a backup is not text; name a file, or redirect the output".into()));
    }
    let stream = client.connect()?.get("/v1/backup", &[])?.stream();
    let copy = |out: &mut dyn Write| -> anyhow::Result<_> {
        let input = BufReader::with_capacity(64 << 10, Tee(stream, &mut *out));
        let saved = check_backup(input, Path::new("the backup"))?;
        Ok(out.flush().map(|()| contents(saved))?)
    };
    if is_stdout {
        return copy(&mut io::stdout().lock()).map(|saved| note(format_args!("saved {saved}")));
    }
    let save = || -> anyhow::Result<_> {
        // Renaming would put a file in the place of a device or a pipe.
        if file.metadata().is_ok_and(|it| !it.is_file()) {
            return copy(&mut File::options().write(true).open(&file)?);
        }
        let target = file.canonicalize().or_else(|_| std::path::absolute(&file))?;
        let folder = target.parent().unwrap_or(&target);
        let mut draft = tempfile::Builder::new().prefix(".tidelog-backup").tempfile_in(folder)?;
        let saved = copy(&mut draft)?;
        draft.as_file().sync_all()?;
        draft.persist(&target)?;
        Ok(File::open(folder)?.sync_all().map(|()| saved)?)
    };
    let saved = save().with_context(|| format!("cannot write {}", name(&file)))?;
    Ok(say(format_args!("saved {saved} to {}", name(&file)))?)
}

pub(crate) fn restore(RestoreArgs { file, data, check }: RestoreArgs) -> anyhow::Result<()> {
    let shown = name(&file);
    let input: Box<dyn Read> = match file.as_os_str() == "-" {
        true => Box::new(io::stdin().lock()),
        false => Box::new(BufReader::new(File::open(&file).with_context(|| shown.clone())?)),
    };
    if check {
        let whole = contents(check_backup(input, Path::new(&shown))?);
        return Ok(say(format_args!("{shown} is whole: {whole}"))?);
    }
    let is_new = !data.exists();
    let restored =
        tidelog_storage::restore(input, Path::new(&shown), &data).inspect_err(|error| {
            use tidelog_storage::Error::{Locked, NotEmpty};
            if is_new && !matches!(error, Locked(_) | NotEmpty(_)) {
                let _ = fs::remove_dir_all(&data);
            }
        })?;
    Ok(say(format_args!("restored {} to {}", contents(restored), data.display()))?)
}
