//! Compares the words of a sheet, whatever their spacing, case and punctuation.

/// Only the letters and digits, in lower case.
pub fn key(text: &str) -> String {
    text.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// The runs of letters and digits.
pub fn tokens(text: &str) -> Vec<&str> {
    text.split(|c: char| !c.is_alphanumeric()).filter(|token| !token.is_empty()).collect()
}

/// `text` without its bracketed parts, such as a unit.
pub fn unbracketed(text: &str) -> String {
    let (mut rest, mut depth) = (String::new(), 0_usize);
    for c in text.chars() {
        match c {
            '(' | '[' => depth += 1,
            ')' | ']' => depth = depth.saturating_sub(1),
            _ if depth == 0 => rest.push(c),
            _ => {}
        }
    }
    rest
}

/// Whether `key` is in `list`, whose words are separated by spaces.
pub fn is_among(key: &str, list: &str) -> bool {
    list.split_whitespace().any(|word| word == key)
}

/// A whole number as a cell shows it: `1200`, `1,200`, `1200.0` or `1200 bytes`.
pub fn number(text: &str) -> Option<u32> {
    let text = text.to_lowercase();
    let units = ["bytes", "byte", "바이트", "자리", "b"];
    let text = units.iter().find_map(|unit| text.strip_suffix(unit)).unwrap_or(&text).trim();
    let text = text.strip_suffix(".00").or(text.strip_suffix(".0")).unwrap_or(text);
    let is_grouped = text.split(',').skip(1).all(|group| group.len() == 3);
    if is_grouped { text.replace(',', "").parse().ok() } else { None }
}

/// The start of a cell's text, for a message or a comment.
pub fn excerpt(text: &str) -> String {
    match text.char_indices().nth(80) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}
