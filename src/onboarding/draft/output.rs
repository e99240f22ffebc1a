//! The text of a draft. All text from a sheet passes through this file, so it stays a comment or a
//! string.

#[derive(Default)]
pub struct Output {
    pub text: String,
    /// How many points are marked TODO.
    pub marks: usize,
    pub(super) indent: usize,
}

impl Output {
    /// `code` is TOML that the draft itself wrote, with any text from a sheet [`quoted`].
    pub(super) fn line(&mut self, code: &str, comment: &str) {
        let comment = comment.replace(char::is_control, " ");
        let line = match (code, &*comment) {
            (_, "") => code.to_owned(),
            ("", _) => format!("# {comment}"),
            _ => format!("{code} # {comment}"),
        };
        self.text.extend(["  ".repeat(self.indent), line, "\n".to_owned()]);
    }

    pub(super) fn mark(&mut self, code: &str, point: &str) {
        self.marks += 1;
        self.line(code, &format!("TODO {point}"));
    }
}

/// A TOML string on one line.
pub fn quoted(text: &str) -> String {
    format!(
        "\"{}\"",
        text.replace('\\', "\\\\").replace('"', "\\\"").replace(char::is_control, " ")
    )
}
