//! Decodes the path and the query of a request.

use axum::http::Uri;
use percent_encoding::percent_decode_str;
use tinedb_proto::{Error, Expiry, Limits, Result, Scan, Text, from_value, json, quote};

/// What follows `prefix` in the path. A query there is refused, because it is far more likely a
/// key with a bare `?` than something that may be ignored.
pub(super) fn rest_of_path(uri: &Uri, prefix: &str) -> Result<Text> {
    if let Some(query) = uri.query() {
        return Err(Error::bad_request(format!(
            "this route takes no query, but got {}; write a `?` in a name as %3F",
            quote(query)
        )));
    }
    decode(uri.path().strip_prefix(prefix).unwrap_or_default())
}

/// Refuses a query, or an option put there would be ignored without a word.
pub(super) fn no_query(uri: &Uri) -> Result<()> {
    uri.query().filter(|query| !query.is_empty()).map_or(Ok(()), |query| {
        Err(Error::bad_request(format!(
            "this route takes no query, but got {}; options go in the body",
            quote(query)
        )))
    })
}

/// The id in `/v1/txn/{id}/…`. Ids are hexadecimal, so there is nothing to decode.
pub(super) fn txn_id(uri: &Uri) -> Text {
    uri.path().split('/').nth(3).unwrap_or_default().into()
}

/// The key and the query of `PUT /v1/kv/{key}`.
pub(super) fn key_and_expiry(uri: &Uri, prefix: &str) -> Result<(Text, Expiry)> {
    if uri.query().is_none_or(str::is_empty) {
        return Ok((rest_of_path(uri, prefix)?, Expiry::Never));
    }
    let (mut ttl_ms, mut expires_at_ms, mut keep_expiry) = (None, None, false);
    for_each_parameter(uri, |parameter| {
        // An empty time is refused: it is most likely an unset variable.
        match parameter.name.as_str() {
            "ttl_ms" => ttl_ms = Some(parameter.count()?),
            "expires_at_ms" => expires_at_ms = Some(parameter.count()?),
            "keep_expiry" => keep_expiry = parameter.flag()?,
            name => {
                return Err(Error::bad_request(format!(
                    "unknown parameter {}; write a `?` in a key as %3F. A put takes `ttl_ms`, \
                     `expires_at_ms` and `keep_expiry`",
                    quote(name)
                )));
            }
        }
        Ok(())
    })?;
    let key = decode(uri.path().strip_prefix(prefix).unwrap_or_default())?;
    Ok((key, Expiry::from_fields(ttl_ms, expires_at_ms, keep_expiry)?))
}

/// The query of `GET /v1/kv`. A parameter with no value counts as left out.
pub(super) fn scan(uri: &Uri, limits: &Limits) -> Result<Scan> {
    let mut scan = Scan::all();
    for_each_parameter(uri, |parameter| {
        let given = Some(parameter).filter(|parameter| !parameter.value.is_empty());
        match parameter.name.as_str() {
            "prefix" => scan.prefix = given.map(|it| it.value.clone()),
            "start" => scan.start = given.map(|it| it.value.clone()),
            "end" => scan.end = given.map(|it| it.value.clone()),
            "limit" => scan.limit = given.map(Parameter::count).transpose()?,
            "reverse" => scan.reverse = parameter.flag()?,
            "fields" => scan.fields = given.map(|it| it.names(limits)).transpose()?,
            "keys_only" => scan.keys_only = parameter.flag()?,
            "with_expiry" => scan.with_expiry = parameter.flag()?,
            name => {
                return Err(Error::bad_request(format!(
                    "unknown parameter {}; a scan takes `prefix`, `start`, `end`, `limit`, \
                     `reverse`, `fields`, `keys_only`, `with_expiry` and `consistency`",
                    quote(name)
                )));
            }
        }
        Ok(())
    })?;
    Ok(scan)
}

/// One `name=value` of a query, decoded.
pub(super) struct Parameter {
    pub(super) name: Text,
    pub(super) value: Text,
    /// It has no `=`.
    is_bare: bool,
}

/// Calls `take`, which refuses unknown names, for each parameter of a form-encoded query.
pub(super) fn for_each_parameter(
    uri: &Uri,
    mut take: impl FnMut(&Parameter) -> Result<()>,
) -> Result<()> {
    let mut seen = Vec::new();
    for pair in uri.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty()) {
        let pair = pair.replace('+', " ");
        let (name, value) = pair.split_once('=').unwrap_or((&pair, ""));
        let (name, value) = (decode(name)?, decode(value)?);
        take(&Parameter { name: name.clone(), value, is_bare: !pair.contains('=') })?;
        if seen.contains(&name) {
            return Err(Error::bad_request(format!("the parameter `{name}` is given twice")));
        }
        seen.push(name);
    }
    Ok(())
}

impl Parameter {
    pub(super) fn flag(&self) -> Result<bool> {
        match self.value.as_str() {
            "true" | "1" => Ok(true),
            "false" | "0" | "" if !self.is_bare => Ok(false),
            _ => Err(self.refuse("true or false")),
        }
    }

    fn count(&self) -> Result<u64> {
        self.value.parse().map_err(|_| self.refuse("a whole number, 0 or more"))
    }

    /// Names between commas, or a JSON array, which can also hold a name with a comma.
    fn names(&self, limits: &Limits) -> Result<Vec<Text>> {
        if !self.value.starts_with('[') {
            return Ok(self.value.split(',').map(Text::from).collect());
        }
        let array = json::decode_value(self.value.as_bytes(), limits).ok();
        let names = array.and_then(|array| from_value(&array).ok());
        names.ok_or_else(|| self.refuse("names between commas, or a JSON array of strings"))
    }

    fn refuse(&self, expected: &str) -> Error {
        let (name, value) = (&self.name, quote(&self.value));
        Error::bad_request(format!("`{name}` must be {expected}, not {value}"))
    }
}

/// Stricter than browsers: if a stray `%` stood for itself, two spellings would name one key.
fn decode(encoded: &str) -> Result<Text> {
    let is_escape = |rest: &str| {
        rest.as_bytes().first_chunk::<2>().is_some_and(|hex| hex.iter().all(u8::is_ascii_hexdigit))
    };
    if !encoded.split('%').skip(1).all(is_escape) {
        return Err(Error::bad_request(format!(
            "{} has a `%` without two hexadecimal digits after it; write a percent sign as %25",
            quote(encoded)
        )));
    }
    match percent_decode_str(encoded).decode_utf8() {
        Ok(decoded) => Ok(Text::from(&*decoded)),
        Err(_) => Err(Error::bad_request(format!(
            "{} is not UTF-8 once it is percent-decoded; encode the text as UTF-8 first",
            quote(encoded)
        ))),
    }
}
