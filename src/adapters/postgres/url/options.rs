//! The options of a connection string, by name.

use super::UrlError;

#[derive(Default)]
pub(super) struct Options {
    /// In the order written. Values are bytes, since a password or a path need not be UTF-8.
    pairs: Vec<(String, Vec<u8>)>,
    /// Unset where a badly quoted password could have spilt into what looks like a name.
    pub may_quote_names: bool,
}

impl Options {
    pub(super) fn push(&mut self, name: &str, value: impl Into<Vec<u8>>) {
        self.pairs.push((name.to_owned(), value.into()));
    }

    pub(super) fn append(&mut self, later: Self) {
        self.pairs.extend(later.pairs);
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.pairs.iter().map(|(name, value)| (&**name, &**value))
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.iter().any(|option| option.0 == name)
    }

    /// Removes every value of an option.
    pub(super) fn take_all(&mut self, name: &str) -> Vec<Vec<u8>> {
        let taken = self.pairs.extract_if(.., |option| option.0 == name);
        taken.map(|(_, value)| value).collect()
    }

    /// Removes an option and returns its last value, unless that is empty.
    pub(super) fn take(&mut self, name: &str) -> Result<Option<String>, UrlError> {
        let last = self.take_all(name).pop().filter(|value| !value.is_empty());
        last.map(String::from_utf8)
            .transpose()
            .map_err(|_| UrlError::invalid(name))
    }

    /// Removes an option whose value must be one of `choices`, and returns its meaning.
    pub(super) fn take_choice<T: Copy>(
        &mut self,
        name: &str,
        choices: &[(&str, T)],
    ) -> Result<Option<T>, UrlError> {
        // An empty `sslmode` is likelier a variable that was not set than a wish for the default.
        let Some(value) = self.take_all(name).pop() else {
            return Ok(None);
        };
        let chosen = choices.iter().find(|choice| choice.0.as_bytes() == value);
        chosen.map(|choice| Some(choice.1)).ok_or_else(|| {
            let words = Vec::from_iter(choices.iter().map(|choice| choice.0)).join(", ");
            UrlError::new(format!(
                "invalid value for option `{name}`; write one of {words}"
            ))
        })
    }

    pub(super) fn take_flag(&mut self, name: &str) -> Result<Option<bool>, UrlError> {
        let choices = [("true", true), ("false", false), ("1", true), ("0", false)];
        self.take_choice(name, &choices)
    }
}
