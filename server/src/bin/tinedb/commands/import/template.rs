//! The `--key` template.

#[derive(Clone, Debug)]
pub struct Template {
    /// The text around the fields: one more than there are fields.
    literals: Vec<String>,
    pub fields: Vec<String>,
}

impl Template {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        const UNMATCHED: &str = "a brace is unmatched; write a literal one twice, as {{ or }}";
        let (mut literals, mut fields, mut literal) = (Vec::new(), Vec::new(), String::new());
        let mut rest = text;
        while let Some(index) = rest.find(['{', '}']) {
            literal += &rest[..index];
            let (brace, after) = rest[index..].split_at(1);
            if let Some(after) = after.strip_prefix(brace) {
                literal += brace;
                rest = after;
                continue;
            }
            let (field, after) = after.split_once('}').filter(|_| brace == "{").ok_or(UNMATCHED)?;
            if field.trim().is_empty() || field.contains('{') {
                return Err("a pair of braces must hold the name of a column");
            }
            literals.push(std::mem::take(&mut literal));
            fields.push(field.trim().to_owned());
            rest = after;
        }
        if fields.is_empty() {
            return Err("every row would get the same key; name a column, as in 'user:{id}'");
        }
        literals.push(literal + rest);
        Ok(Self { literals, fields })
    }

    /// The key of a row, given the text of each field by its index. The error is the first field
    /// that has none.
    pub fn fill<P: AsRef<str>>(&self, part: impl Fn(usize) -> Option<P>) -> Result<String, &str> {
        let mut key = self.literals[0].clone();
        for (index, (field, literal)) in self.fields.iter().zip(&self.literals[1..]).enumerate() {
            let part = part(index).filter(|part| !part.as_ref().is_empty());
            key += part.ok_or(field.as_str())?.as_ref();
            key += literal;
        }
        Ok(key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_are_filled_and_doubled_braces_are_literal() {
        let template = Template::parse("{{{a}}}:{ b }ł").unwrap();
        assert_eq!(template.fill(|index| Some(["1", "2"][index])).unwrap(), "{1}:2ł");
        assert_eq!(template.fill(|index| Some(["1", ""][index])), Err("b"));
    }

    #[test]
    fn malformed_templates_are_refused() {
        for text in ["", "user", "{", "a}", "{a", "{}", "{a{b}", "}a}", "{{a}}"] {
            assert!(Template::parse(text).is_err(), "{text}");
        }
    }
}
