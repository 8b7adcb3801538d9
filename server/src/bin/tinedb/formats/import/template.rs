//! The `--key` template.

use tinedb_proto::{MAX_KEY_BYTES, quote};

use super::notes::Notes;
use crate::formats::{Refusal, Result};

#[derive(Clone, Debug)]
pub struct Template {
    /// The text around the fields: one more than there are fields.
    literals: Vec<String>,
    pub fields: Vec<String>,
    /// For each field like `{id:06}`, the digits that it is padded to.
    widths: Vec<Option<usize>>,
}

impl Template {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        const UNMATCHED: &str = "a brace is unmatched; write a literal one twice, as {{ or }}";
        let (mut literals, mut fields, mut literal) = (Vec::new(), Vec::new(), String::new());
        let (mut widths, mut rest) = (Vec::new(), text);
        while let Some(index) = rest.find(['{', '}']) {
            literal += &rest[..index];
            let (brace, after) = rest[index..].split_at(1);
            if let Some(after) = after.strip_prefix(brace) {
                literal += brace;
                rest = after;
                continue;
            }
            let (field, after) = after.split_once('}').filter(|_| brace == "{").ok_or(UNMATCHED)?;
            let (field, width) = split_width(field.trim())?;
            if field.trim().is_empty() || field.contains('{') {
                return Err("a pair of braces must hold the name of a column");
            }
            literals.push(std::mem::take(&mut literal));
            fields.push(field.trim().to_owned());
            widths.push(width);
            rest = after;
        }
        if fields.is_empty() {
            return Err("every row would get the same key; name a column, as in 'user:{id}'");
        }
        literals.push(literal + rest);
        Ok(Self { literals, fields, widths })
    }

    /// The key of the row on `line`, given the text of each field.
    pub fn fill(&self, parts: &[impl AsRef<str>], line: usize, notes: &Notes) -> Result<String> {
        let mut key = self.literals[0].clone();
        for (index, part) in parts.iter().map(AsRef::as_ref).enumerate() {
            if let Some(width) = self.widths[index] {
                let subject = || format!("{} in {}", quote(part), quote(&self.fields[index]));
                if !part.bytes().all(|byte| byte.is_ascii_digit()) {
                    let cause = format!("{} is not all digits, so --key cannot pad it", subject());
                    return Err(Refusal::on_line(line, cause));
                }
                if part.len() > width {
                    notes.once("padding", line, || {
                        format!(
                            "{} has more digits than --key pads to, and sorts out of order",
                            subject()
                        )
                    });
                }
                key.extend(std::iter::repeat_n('0', width.saturating_sub(part.len())));
            }
            key.extend([part, &self.literals[index + 1]]);
        }
        Ok(key)
    }
}

/// Takes `:06` or `:06d` off a field. Any other colon is a part of its name, as in `dc:title`.
fn split_width(field: &str) -> Result<(&str, Option<usize>), &'static str> {
    let Some((name, format)) = field.rsplit_once(":0") else { return Ok((field, None)) };
    match format.strip_suffix('d').unwrap_or(format).parse() {
        Ok(0) | Err(_) => Ok((field, None)),
        Ok(width) if width > MAX_KEY_BYTES => Err("the padding is longer than a key may be"),
        Ok(width) => Ok((name, Some(width))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_are_filled_and_doubled_braces_are_literal() {
        let template = Template::parse("{{{a}}}:{ b:03 }ł{dc:title}").unwrap();
        assert_eq!(template.fields, ["a", "b", "dc:title"]);
        assert_eq!(template.fill(&["1", "2", "x"], 1, &Notes::default()).unwrap(), "{1}:002łx");
    }

    #[test]
    fn malformed_templates_are_refused() {
        for text in
            ["", "user", "{", "a}", "{a", "{}", "{a{b}", "}a}", "{{a}}", "{:06}", "{a:099999}"]
        {
            assert!(Template::parse(text).is_err(), "{text}");
        }
    }
}
