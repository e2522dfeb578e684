//! Refusing JSON that would take far more memory to parse, or to quote in an error, than its own size.

/// Nothing that tine writes is nested half as deep.
const MAX_DEPTH: usize = 32;

/// Checks JSON text against limits, a piece at a time. Text that is not JSON passes, and is left to the parser.
pub struct JsonGuard {
    longest_string: usize,
    values_left: usize,
    depth: usize,
    /// Inside a string, how many of its bytes have been read.
    string_size: Option<usize>,
    is_after_backslash: bool,
}

/// What is wrong with the text.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Excess {
    #[error("it has too long a string")]
    String,
    #[error("it has too many values")]
    Values,
    #[error("it is nested too deeply")]
    Depth,
}

impl JsonGuard {
    /// A guard that allows `longest_string` bytes in one string, and about `most_values` values: it counts commas.
    pub fn new(longest_string: usize, most_values: usize) -> Self {
        Self {
            longest_string,
            values_left: most_values,
            depth: 0,
            string_size: None,
            is_after_backslash: false,
        }
    }

    /// Takes the next bytes of the text.
    pub fn check(&mut self, text: &[u8]) -> Result<(), Excess> {
        for &byte in text {
            match self.string_size {
                Some(size) => self.within_string(size, byte)?,
                None => self.between_strings(byte)?,
            }
        }
        Ok(())
    }

    /// Takes the next byte of a string, of which `size` bytes have been read. Notes whether the string ends here, and
    /// fails if it is too long.
    fn within_string(&mut self, size: usize, byte: u8) -> Result<(), Excess> {
        let is_escaped = self.is_after_backslash;
        self.is_after_backslash = byte == b'\\' && !is_escaped;
        let ends_string = byte == b'"' && !is_escaped;
        self.string_size = if ends_string { None } else { Some(size + 1) };
        if size > self.longest_string { Err(Excess::String) } else { Ok(()) }
    }

    /// Takes a byte outside any string. A quote starts a string, a comma counts as one value, and brackets change the
    /// depth.
    fn between_strings(&mut self, byte: u8) -> Result<(), Excess> {
        match byte {
            b'"' => self.string_size = Some(0),
            b',' => self.values_left = self.values_left.checked_sub(1).ok_or(Excess::Values)?,
            b'[' | b'{' if self.depth == MAX_DEPTH => return Err(Excess::Depth),
            b'[' | b'{' => self.depth += 1,
            b']' | b'}' => self.depth = self.depth.saturating_sub(1),
            _ => {}
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(text: &str) -> Option<String> {
        JsonGuard::new(8, 3).check(text.as_bytes()).err().map(|excess| excess.to_string())
    }

    #[test]
    fn strings_hide_punctuation_and_escapes_do_not_end_them() {
        assert_eq!(check(r#"[",,,,,[[", "\\", 1]"#), None);
        assert_eq!(check(r#"["abc\"defgh"]"#).unwrap(), "it has too long a string");
        assert_eq!(check("[1,2,3,4,5]").unwrap(), "it has too many values");
        assert_eq!(check(&"[".repeat(33)).unwrap(), "it is nested too deeply");
    }
}
