//! Users' text made safe to show: nothing in it can move the cursor or reorder the line.

use std::borrow::Cow;

/// Whether a terminal would act on the character rather than show it.
pub(crate) fn is_control(character: char) -> bool {
    character.is_control() || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `text` with control characters other than tab and newline spelt out, as in `\u{1b}`.
pub fn printable(text: &str) -> Cow<'_, str> {
    let hidden = |character| is_control(character) && !matches!(character, '\t' | '\n');
    if !text.contains(hidden) {
        return text.into();
    }
    let mut shown = String::with_capacity(text.len() + 8);
    for character in text.chars() {
        if hidden(character) {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown.into()
}
