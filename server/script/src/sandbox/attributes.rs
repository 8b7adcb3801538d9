//! Takes `@native` out of a module.
//!
//! There is no native code, but the attribute would also make the compiler inline, unroll and
//! resolve types throughout the module, in a time that the size of the source does not bound.

use super::lexer::{Token, tokens};

/// The source with blanks for `@native`, and for each `@[…]` that holds `native`. No other
/// attribute changes what a function does.
pub(crate) fn drop_native_attributes(source: &str) -> String {
    let tokens = tokens(source);
    let (mut plain, mut copied) = (String::new(), 0);
    let mut rest = &tokens[..];
    while !rest.is_empty() {
        let (attribute, after) = rest.split_at(attribute_length(rest));
        if let [first, .., last] = attribute
            && attribute.iter().any(|token| token.text == b"native")
        {
            plain += &source[copied..first.start];
            copied = last.start + last.text.len();
            let blank = |character| if character == '\n' { '\n' } else { ' ' };
            plain.extend(source[first.start..copied].chars().map(blank));
        }
        rest = after;
    }
    plain + &source[copied..]
}

/// How many tokens the attribute at the start takes, or 1 if none starts there.
fn attribute_length(tokens: &[Token]) -> usize {
    match tokens {
        [at, next, ..] if at.text == b"@" && next.start == at.start + 1 => match next.text {
            // Brackets do not nest here, since an attribute's arguments are plain literals.
            b"[" => (tokens.iter().skip(2).position(|token| matches!(token.text, b"[" | b"]")))
                .map_or(1, |inside| inside + 3),
            _ => 2,
        },
        _ => 1,
    }
}

#[cfg(test)]
mod tests {
    use super::drop_native_attributes;

    #[test]
    fn blanks_the_attribute_and_keeps_the_lines() {
        for (source, plain) in [
            ("@native function f() end", "        function f() end"),
            ("@checked@native\nfunction", "@checked       \nfunction"),
            ("@[deprecated{use=']'},\nnative] x", "                      \n        x"),
        ] {
            assert_eq!(drop_native_attributes(source), plain);
        }
        for source in ["x = '@native' -- @native", "@[deprecated] native()", "@ native", "@[", "@"]
        {
            assert_eq!(drop_native_attributes(source), source);
        }
    }
}
