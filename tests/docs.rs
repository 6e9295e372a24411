//! Runs the examples in README.md and docs/*.md. `TIDELOG_PAGE=cli` picks pages by name.
//!
//! Each page runs from top to bottom in a fresh folder that has a copy of examples/.
//!
//! | fence | what happens |
//! | --- | --- |
//! | with `file=NAME` | it is saved under that name |
//! | `prolog`, `datalog` | it must compile, unless marked `fragment` |
//! | `console` | its `$` lines run, and must print the lines under them, unless marked `ignore` |
//!
//! In shown output, `...` stands for any lines, or inside a line for any text. A command fails
//! exactly if its shown output has a line that starts with `error`, though `curl` and a pipeline may
//! show one and succeed. `tidelog serve` goes to the background on a free port, in place of the
//! page's last daemon, and `127.0.0.1:7646` stands for it. The output of any other command that ends
//! in `&` is checked when the page ends.

mod page;
mod shell;

use std::fs;
use std::path::PathBuf;
use std::thread;

use self::page::{Step, steps};
use self::shell::Shell;
use crate::harness::repository;

fn pages() -> Vec<PathBuf> {
    let docs = fs::read_dir(repository().join("docs")).unwrap().map(|entry| entry.unwrap().path());
    let wanted = std::env::var("TIDELOG_PAGE").unwrap_or_default();
    let pages = docs.chain([repository().join("README.md")]).filter(|path| {
        let name = path.file_name().unwrap().to_string_lossy();
        path.exists() && name.ends_with(".md") && name.contains(&wanted)
    });
    pages.collect()
}

fn run(text: &str) -> Result<(), String> {
    let mut shell = Shell::new();
    for (line, step) in steps(text) {
        let result = match step {
            Step::Save { name, text } => {
                shell.sandbox.write(&name, text);
                Ok(())
            }
            Step::Compile(text) => shell.compile(&text),
            Step::Run { command, .. } if !shell.has_tools_for(&command) => {
                eprintln!("line {line} needs a tool that is not installed; the page stops there");
                return Ok(());
            }
            Step::Run { command, shown } => shell.run(&command, &shown),
        };
        result.map_err(|fault| format!("line {line}: {fault}"))?;
    }
    shell.check_background()
}

#[test]
fn every_page_does_what_it_shows() {
    let start = |path: PathBuf| {
        let name = path.file_name().unwrap().to_string_lossy().into_owned();
        let builder = thread::Builder::new().name(name.clone());
        (name, builder.spawn(move || run(&fs::read_to_string(path).unwrap())).unwrap())
    };
    let running: Vec<_> = pages().into_iter().map(start).collect();
    assert!(!running.is_empty(), "no page was found");
    let faults = running.into_iter().filter_map(|(name, thread)| {
        let result = thread.join().unwrap_or_else(|_| Err("see its panic above".into()));
        result.err().map(|fault| format!("{name}: {fault}"))
    });
    let faults: Vec<_> = faults.collect();
    assert!(faults.is_empty(), "\n{}", faults.join("\n\n"));
}

#[test]
fn a_page_that_shows_something_else_fails() {
    let page =
        |shown| format!("```text file=a\none two\nthree\n```\n```console\n$ cat a\n{shown}\n```");
    assert_eq!(run(&page("one   ...\n...")), Ok(()));
    assert!(run(&page("one two")).unwrap_err().starts_with("line 6: "));
    assert!(run(&page("...\nfour")).is_err());
    assert!(run("```console\n$ false\n```").is_err());
    assert!(run("```prolog\np(X) :- q(Y).\n```").is_err());
}
