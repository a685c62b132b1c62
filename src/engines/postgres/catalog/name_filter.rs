//! Which relations a user means by a name.

use super::Names;

/// Names as the catalog spells them, each with its schema or without.
#[derive(Debug, Clone, Default)]
pub struct NameFilter(Vec<String>);

impl NameFilter {
    pub fn new<'a>(names: &Names, wanted: impl IntoIterator<Item = &'a str>) -> Self {
        let exists = |wanted: &str| names.called(wanted).next().is_some();
        Self(wanted.into_iter().map(|wanted| spelling(wanted, exists)).collect())
    }

    pub fn admits(&self, name: &str) -> bool {
        self.0.iter().any(|wanted| is_called(name, wanted))
    }

    pub fn into_names(self) -> Vec<String> {
        self.0
    }
}

/// Whether `wanted`, as the catalog spells it, means the relation called `name`.
pub fn is_called(name: &str, wanted: &str) -> bool {
    name == wanted || name.split_once('.').is_some_and(|(_, bare)| bare == wanted)
}

/// `wanted` itself if a relation has exactly that name, or else what the server would read it as.
fn spelling(wanted: &str, exists: impl Fn(&str) -> bool) -> String {
    let folded = as_identifier(wanted);
    if folded != wanted && exists(wanted) { wanted.to_owned() } else { folded }
}

/// SQL turns letters to lower case except between double quotes, where `""` is one quote.
fn as_identifier(text: &str) -> String {
    let (mut name, mut is_quoted, mut rest) = (String::new(), false, text.chars().peekable());
    while let Some(character) = rest.next() {
        match character {
            '"' if is_quoted && rest.next_if_eq(&'"').is_some() => name.push('"'),
            '"' => is_quoted = !is_quoted,
            _ if is_quoted => name.push(character),
            _ => name.push(character.to_ascii_lowercase()),
        }
    }
    name
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_exact_name_wins_and_any_other_is_folded() {
        let tables = ["public.a", "public.A", "public.B", "shop.orders", "shop.say \"Hi\""];
        for (wanted, expected) in [
            ("a", &["public.a"][..]),
            ("A", &["public.A"]),
            ("public.A", &["public.A"]),
            ("PUBLIC.A", &["public.a"]),
            ("PUBLIC.\"A\"", &["public.A"]),
            ("b", &[]),
            ("Orders", &["shop.orders"]),
            ("\"Orders\"", &[]),
            ("say \"Hi\"", &["shop.say \"Hi\""]),
            ("\"say \"\"Hi\"\"\"", &["shop.say \"Hi\""]),
        ] {
            let exists = |wanted: &str| tables.iter().any(|name| is_called(name, wanted));
            let filter = NameFilter(vec![spelling(wanted, exists)]);
            let chosen = Vec::from_iter(tables.into_iter().filter(|name| filter.admits(name)));
            assert_eq!(chosen, expected, "{wanted}");
        }
    }
}
