//! How a name in a flag finds its column, and under which name a column is stored.

use tinedb_proto::quote;

use super::template::Template;

/// A name in lower case, with an underscore for each run of spaces.
fn plain(name: &str) -> String {
    name.split_whitespace().collect::<Vec<_>>().join("_").to_lowercase()
}

/// Whether two names differ at most in letter case, spaces and underscores.
pub fn alike(left: &str, right: &str) -> bool {
    fn letters(name: &str) -> impl Iterator<Item = char> {
        name.chars().filter(|it| !it.is_whitespace() && *it != '_').flat_map(char::to_lowercase)
    }
    letters(left).eq(letters(right))
}

/// Where `wanted` is among `names`: spelled exactly so, or else as the only one that is alike.
pub fn find<'a>(wanted: &str, names: impl Iterator<Item = &'a str> + Clone) -> Option<usize> {
    names.clone().position(|name| name.trim() == wanted).or_else(|| {
        let mut similar = names.enumerate().filter(|(_, name)| alike(name, wanted));
        similar.next().filter(|_| similar.next().is_none()).map(|(index, _)| index)
    })
}

/// The names under which a header's columns are stored. A key written in lower case against a
/// header that is not says which style the user expects, so then they all follow it.
pub fn column_names<'a>(header: impl Iterator<Item = &'a str>, template: &Template) -> Vec<String> {
    let mut names: Vec<_> = header.map(|name| name.trim().to_owned()).collect();
    let respelled = template.fields.iter().filter(|field| !names.contains(field));
    let respelled: Vec<_> = respelled
        .filter_map(|field| Some((find(field, names.iter().map(String::as_str))?, field)))
        .collect();
    if respelled.iter().any(|(_, field)| **field == plain(field)) {
        names = names.iter().map(|name| plain(name)).collect();
    }
    for (index, field) in respelled {
        names[index].clone_from(field);
    }
    names
}

/// Where the column `wanted` is, for the `flag` that names it.
pub fn locate(wanted: &str, flag: &str, names: &[String]) -> Result<usize, String> {
    find(wanted, names.iter().map(String::as_str)).ok_or_else(|| {
        let listed: Vec<_> = names.iter().take(30).map(|name| quote(name)).collect();
        let is_column = |name| find(name, names.iter().map(String::as_str)).is_some();
        let way_out = match wanted.rsplit_once(':') {
            Some((name, _)) if is_column(name) => "padding is written as in {id:06}",
            _ => {
                "if the file has no header, name its columns with --columns, and if they were split \
                 wrongly, use --delimiter"
            }
        };
        let (wanted, listed) = (quote(wanted), listed.join(", "));
        format!("{flag} names the column {wanted}, but the columns are {listed}; {way_out}")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_exact_name_wins_and_a_tie_is_no_match() {
        assert_eq!(find("first_name", ["id", " First Name "].into_iter()), Some(1));
        assert_eq!(find("id", ["ID", "id"].into_iter()), Some(1));
        assert_eq!(find("id", ["ID", "Id"].into_iter()), None);
    }
}
