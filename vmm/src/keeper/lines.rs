//! A serial port gives a byte at a time. Whole lines keep the command's output legible between them.

/// A longer line is passed on in parts.
const MAX_LINE_BYTES: usize = 4096;

/// Holds the line that is not yet whole.
#[derive(Default)]
pub struct Lines(Vec<u8>);

impl Lines {
    /// Passes on each line that `chunk` completes, without carriage returns.
    pub fn add(&mut self, chunk: &[u8], mut pass_on: impl FnMut(&[u8])) {
        for &byte in chunk.iter().filter(|&&byte| byte != b'\r') {
            self.0.push(byte);
            if byte == b'\n' || self.0.len() == MAX_LINE_BYTES {
                self.finish(&mut pass_on);
            }
        }
    }

    /// Passes on what is left.
    pub fn finish(&mut self, mut pass_on: impl FnMut(&[u8])) {
        if !self.0.is_empty() {
            pass_on(&self.0);
            self.0.clear();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lines_are_whole_and_bounded() {
        let (mut lines, mut passed) = (Lines::default(), Vec::new());
        let flood = "x".repeat(MAX_LINE_BYTES);
        for chunk in ["o", "ne\r", "\ntwo\r\n", &flood, "cut sho"] {
            lines.add(chunk.as_bytes(), |line| passed.push(line.to_vec()));
        }
        lines.finish(|line| passed.push(line.to_vec()));
        assert_eq!(passed, ["one\n", "two\n", &flood, "cut sho"].map(str::as_bytes));
    }
}
