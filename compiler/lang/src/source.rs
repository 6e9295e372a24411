//! The files a program was read from, and places in them.

/// A range of bytes in one of a program's [`Sources`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Span {
    pub file: u32,
    pub start: u32,
    pub end: u32,
}

impl Span {
    /// From its start to the end of `last`, if that comes later in the same file.
    pub(crate) fn to(self, last: Self) -> Self {
        if self.file == last.file { Self { end: self.end.max(last.end), ..self } } else { self }
    }
}

/// The text of a program: its main file first, then what that includes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sources {
    /// Each file's name and text.
    pub files: Vec<(String, String)>,
}

impl Sources {
    /// The text that `span` covers.
    pub fn text(&self, span: Span) -> &str {
        let file = self.files.get(span.file as usize);
        file.and_then(|(_, text)| text.get(span.start as usize..span.end as usize)).unwrap_or("")
    }

    /// The file name, line and column at which `span` starts, counted from 1.
    pub fn locate(&self, span: Span) -> (&str, usize, usize) {
        let Some((name, text)) = self.files.get(span.file as usize) else {
            return ("", 1, 1);
        };
        let before = text.get(..span.start as usize).unwrap_or(text);
        let last_line = before.rsplit('\n').next().unwrap_or("");
        (name, before.matches('\n').count() + 1, last_line.chars().count() + 1)
    }
}
