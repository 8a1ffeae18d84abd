//! Text from outside, made fit to show.

use std::path::Path;

/// The text in quotes, escaped, and cut to what a message can show. The API's errors travel in
/// headers, which clients cap at a few kilobytes.
pub fn quote(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// A word as a shell needs it, for the commands that we print to be pasted.
pub fn shell_word(word: impl AsRef<Path>) -> String {
    let word = word.as_ref().to_string_lossy();
    let safe = |c: char| c.is_alphanumeric() || "/._-+:@".contains(c);
    if word.chars().all(safe) {
        word.into_owned()
    } else {
        format!("'{}'", word.replace('\'', r"'\''"))
    }
}
