//! Lines from the user, with history and completion on a terminal.

use std::io::{self, BufRead, IsTerminal};
use std::path::PathBuf;

use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::highlight::Highlighter;
use rustyline::hint::Hinter;
use rustyline::history::DefaultHistory;
use rustyline::validate::Validator;
use rustyline::{CompletionType, Config, Context, Helper};

const WORDS: [&str; 8] =
    [":help", ":load", ":program", ":quit", ":relations", ":undo", "why", "why-not"];

pub(super) enum Typed {
    Line(String),
    /// Ctrl-C.
    Cancel,
    End,
}

/// Holds nothing if standard input is not a terminal.
pub(super) struct Editor(Option<rustyline::Editor<Names, DefaultHistory>>);

impl Editor {
    pub(super) fn new() -> anyhow::Result<Self> {
        if !io::stdin().is_terminal() {
            return Ok(Self(None));
        }
        let config = Config::builder().completion_type(CompletionType::List).auto_add_history(true);
        let mut editor = rustyline::Editor::with_config(config.max_history_size(1_000)?.build())?;
        // History is a convenience: a missing or read-only file is no reason to stop.
        let _ = history_file().map(|path| editor.load_history(&path));
        Ok(Self(Some(editor)))
    }

    pub(super) fn is_interactive(&self) -> bool {
        self.0.is_some()
    }

    /// `relations` gives the names to complete.
    pub(super) fn read(
        &mut self,
        prompt: &str,
        relations: impl FnOnce() -> Vec<String>,
    ) -> anyhow::Result<Typed> {
        let Some(editor) = &mut self.0 else {
            let mut line = String::new();
            let ended = io::stdin().lock().read_line(&mut line)? == 0;
            return Ok(if ended {
                Typed::End
            } else {
                Typed::Line(line.trim_matches(['\u{feff}', '\r', '\n']).into())
            });
        };
        editor.set_helper(Some(Names(relations())));
        match editor.readline(prompt) {
            Ok(line) => {
                let _ = history_file().map(|path| editor.append_history(&path));
                Ok(Typed::Line(line))
            }
            Err(ReadlineError::Interrupted) => Ok(Typed::Cancel),
            Err(ReadlineError::Eof) => Ok(Typed::End),
            Err(error) => Err(error.into()),
        }
    }
}

fn history_file() -> Option<PathBuf> {
    let named = std::env::var_os("TIDELOG_HISTORY").map(PathBuf::from);
    named.or_else(|| Some(std::env::home_dir()?.join(".tidelog_history")))
}

struct Names(Vec<String>);

impl Names {
    /// Where the word that ends `line` starts, and what it could become.
    fn candidates(&self, line: &str) -> (usize, Vec<String>) {
        let in_name = |it: char| it.is_alphanumeric() || "_-.".contains(it);
        let word = line[line.trim_end_matches(in_name).len()..].trim_start_matches(['-', '.']);
        let word = if line.strip_suffix(word) == Some(":") { line } else { word };
        let words = WORDS.iter().filter(|_| word == line).map(|it| format!("{it} "));
        let all = self.0.iter().map(|name| format!("{name}(")).chain(words);
        (line.len() - word.len(), all.filter(|it| it.starts_with(word)).collect())
    }
}

impl Completer for Names {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        at: usize,
        _: &Context,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        Ok(self.candidates(&line[..at]))
    }
}

impl Hinter for Names {
    type Hint = String;
}

impl Highlighter for Names {}

impl Validator for Names {}

impl Helper for Names {}

#[cfg(test)]
mod tests {
    #[test]
    fn completes_relations_anywhere_and_commands_at_the_start() {
        let names = super::Names(vec!["link".into(), "wheel".into()]);
        assert_eq!(names.candidates("p(X) :- !li"), (9, vec!["link(".into()]));
        assert_eq!(names.candidates("-li"), (1, vec!["link(".into()]));
        assert_eq!(names.candidates("?- wh"), (3, vec!["wheel(".into()]));
        assert_eq!(names.candidates("why-"), (0, vec!["why-not ".into()]));
        assert_eq!(names.candidates(":re"), (0, vec![":relations ".into()]));
    }
}
