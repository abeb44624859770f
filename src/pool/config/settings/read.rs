//! Deserializes [`Settings`]. A derived implementation would not name the key of a bad value, and
//! would leave environment variables to their format's strict parsers.

use std::fmt;
use std::marker::PhantomData;

use serde::de::{Deserialize, DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};

use super::Settings;
use super::text::FromText;

macro_rules! keys {
    ($($key:ident)+) => {
        const KEYS: &[&str] = &[$(stringify!($key)),+];

        impl Settings {
            pub(super) fn keys_given(&self) -> impl Iterator<Item = &'static str> {
                // Without `..`, so that a field that is missing from the list does not compile.
                let Self { $($key),+ } = self;
                [$($key.map(|_| stringify!($key))),+].into_iter().flatten()
            }

            fn read_sequence<'de, S: SeqAccess<'de>>(mut sequence: S) -> Result<Self, S::Error> {
                Ok(Self { $($key: next_in_sequence(stringify!($key), &mut sequence)?),+ })
            }

            fn read_value<'de, M>(&mut self, key: &'static str, map: &mut M) -> Result<(), M::Error>
            where
                M: MapAccess<'de>,
            {
                $(if key == stringify!($key) {
                    self.$key = map.next_value_seed(Value(key, PhantomData))?;
                })+
                Ok(())
            }
        }
    };
}

// In the order of the fields.
keys! {
    capacity min_capacity max_capacity scale_samples scale_window manual_scale
    autoscale_acquire_fault lock_when_scaling acquire_timeout factory_timeout create_concurrency
    warmup_timeout check_after_idle check_timeout keepalive max_lifetime max_waiters leak_warning
    background_logger dedicated_runtime check_interval shed_after
}

/// Reads a value with the type that it was written with, which not every format records.
fn next_in_sequence<'de, S, V>(key: &'static str, sequence: &mut S) -> Result<Option<V>, S::Error>
where
    S: SeqAccess<'de>,
    V: FromText,
{
    match sequence.next_element::<Option<V::Written>>()?.flatten() {
        Some(written) => Value(key, PhantomData).visit_str(&written.to_string()),
        None => Ok(None),
    }
}

/// The key for what other pools call by this name.
fn counterpart(name: &str) -> Option<&'static str> {
    Some(match name {
        "max_size" | "max_connections" | "max_pool_size" | "pool_size" => "max_capacity",
        "min_size" | "min_connections" | "min_pool_size" | "min_idle" => "min_capacity",
        "connection_timeout" | "wait_timeout" => "acquire_timeout",
        "connect_timeout" | "create_timeout" => "factory_timeout",
        "idle_timeout" => "scale_window",
        _ => return None,
    })
}

impl<'de> Deserialize<'de> for Settings {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_struct("Settings", KEYS, Table)
    }
}

struct Table;

impl<'de> Visitor<'de> for Table {
    type Value = Settings;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a table of pool settings")
    }

    fn visit_seq<S: SeqAccess<'de>>(self, sequence: S) -> Result<Settings, S::Error> {
        Settings::read_sequence(sequence)
    }

    fn visit_map<M: MapAccess<'de>>(self, mut map: M) -> Result<Settings, M::Error> {
        let (mut settings, mut seen) = (Settings::default(), Vec::new());
        while let Some(Key(key)) = map.next_key()? {
            if seen.contains(&key) {
                return Err(Error::duplicate_field(key));
            }
            seen.push(key);
            settings.read_value(key, &mut map)?;
        }
        Ok(settings)
    }
}

struct Key(&'static str);

impl<'de> Deserialize<'de> for Key {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let name = String::deserialize(from)?;
        match (KEYS.iter().find(|&&key| key == name), counterpart(&name)) {
            (Some(key), _) => Ok(Self(key)),
            (None, Some(key)) => Err(Error::custom(format!(
                "unknown field `{name}`: use `{key}`"
            ))),
            (None, None) => Err(Error::unknown_field(&name, KEYS)),
        }
    }
}

/// Reads the value of a key through its text, so that all formats accept the same spellings.
struct Value<V>(&'static str, PhantomData<V>);

impl<'de, V: FromText> DeserializeSeed<'de> for Value<V> {
    type Value = Option<V>;

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<Option<V>, D::Error> {
        from.deserialize_option(self)
    }
}

impl<'de, V: FromText> Visitor<'de> for Value<V> {
    type Value = Option<V>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "`{}` to be {}", self.0, V::EXPECTED)
    }

    fn visit_none<E: Error>(self) -> Result<Option<V>, E> {
        Ok(None)
    }

    fn visit_unit<E: Error>(self) -> Result<Option<V>, E> {
        Ok(None)
    }

    fn visit_some<D: Deserializer<'de>>(self, from: D) -> Result<Option<V>, D::Error> {
        from.deserialize_any(self)
    }

    fn visit_bool<E: Error>(self, value: bool) -> Result<Option<V>, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_i64<E: Error>(self, value: i64) -> Result<Option<V>, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_u64<E: Error>(self, value: u64) -> Result<Option<V>, E> {
        self.visit_str(&value.to_string())
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Option<V>, E> {
        V::from_text(text).map(Some).map_err(|cause| {
            let (key, variable) = (self.0, self.0.to_ascii_uppercase());
            E::custom(format!(
                "invalid `{key}` ({variable} in the environment): {cause}"
            ))
        })
    }
}

#[cfg(all(test, feature = "durable"))]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn keys_are_in_the_order_in_which_fields_are_written() {
        let written = format!("{:?}", Settings::default());
        let fields = written
            .split([' ', ','])
            .filter_map(|word| word.strip_suffix(':'));
        assert_eq!(Vec::from_iter(fields), KEYS);
    }

    #[test]
    fn settings_survive_a_format_that_records_neither_names_nor_types() {
        let settings = Settings {
            max_capacity: Some(300),
            scale_samples: Some(7),
            manual_scale: Some(true),
            max_lifetime: Some(Duration::MAX),
            shed_after: Some(Duration::from_millis(250)),
            ..Settings::default()
        };
        let bytes = postcard::to_stdvec(&settings).unwrap();
        assert_eq!(postcard::from_bytes::<Settings>(&bytes).unwrap(), settings);
    }
}
