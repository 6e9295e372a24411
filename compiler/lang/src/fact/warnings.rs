//! The warnings about one fact or pattern, which its reader does not stop to look for.

use super::parse_pattern;
use crate::diagnostic::MAX_REPORTED;
use crate::syntax::lexer::{Kind, Lexer};
use crate::syntax::misread;
use crate::{Diagnostics, Program, Severity, Sources, Type};

/// False if [`Program::fact_warnings`] has nothing to say of `text`. Much quicker than reading it.
pub fn may_have_warnings(text: &str) -> bool {
    let starts_escape = |after: &str| after.starts_with(['u', 'U', 'x', 'N', '0', '1', '2', '3']);
    let is_dotted = |word: &[u8]| {
        word.first().is_some_and(u8::is_ascii_digit)
            && word.iter().filter(|&&byte| byte == b'.').count() >= 3
    };
    // A quote is part of its word, so that most quoted addresses are passed over.
    let ends_word = |byte: &u8| !(byte.is_ascii_alphanumeric() || b".\"".contains(byte));
    text.split('\\').skip(1).any(starts_escape) || text.as_bytes().split(ends_word).any(is_dotted)
}

impl Program {
    /// The literals in a fact or pattern that may not mean what their writer thinks: escapes of
    /// other languages, and addresses in columns that take text.
    pub fn fact_warnings(&self, text: &str) -> Diagnostics {
        let pattern = may_have_warnings(text).then(|| parse_pattern(text).ok()).flatten();
        let Some(pattern) = pattern else { return Diagnostics::default() };
        let columns =
            self.find(&pattern.relation).map_or(&[][..], |id| &self.relations[id].columns);
        let takes_text = |index: usize| {
            columns.get(index).is_none_or(|column| matches!(column.kind, Type::Any | Type::Symbol))
        };
        let (mut depth, mut column) = (0, 0);
        let warnings = Lexer::new(text, 0, false).filter_map(|token| {
            match &token.kind {
                Kind::Sign("(" | "[") => depth += 1,
                Kind::Sign(")" | "]") => depth -= 1,
                Kind::Sign(",") if depth == 1 => column += 1,
                Kind::Number(spelling) if depth == 1 && takes_text(column) => {
                    return Some(misread::address(spelling.parse().ok()?, token.span));
                }
                _ => {}
            }
            misread::foreign_escape(&token)
        });
        let sources = Sources { files: vec![("fact".into(), text.into())] };
        Diagnostics::new(Severity::Warning, &sources, warnings.take(MAX_REPORTED).collect())
    }
}
