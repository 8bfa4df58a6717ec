//! How a setting is read. The file and the variables go through the same parser, from text, so
//! YAML never turns an id such as `1E5` into a number.

use std::fmt;
use std::marker::PhantomData;
use std::path::Path;

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};

use super::{Error, Source, yaml};

/// How alike, by Jaro-Winkler, a key must be to be suggested.
const ALIKE: f64 = 0.75;

pub trait Setting: Sized {
    fn read<'de, D: Deserializer<'de>>(yaml: D) -> Result<Self, D::Error>;

    /// The value that a variable's text stands for.
    fn parse(_text: &str) -> Result<Self, String> {
        Err("this can only be set in the config file".into())
    }

    /// Applies the variable of this name, or for a section those that start with it.
    fn overlay(&mut self, name: &str, source: &Source) -> Result<(), Error> {
        if let Some(text) = source.variable(name) {
            *self = Self::parse(text).map_err(|why| Error(format!("{name}: {why}")))?;
        }
        Ok(())
    }

    /// Makes relative paths start at `directory`.
    fn anchor(&mut self, _directory: &Path) {}
}

/// A mapping with a fixed set of keys.
pub trait Section: Default {
    const KEYS: &[&str];

    fn read_value<'de, A: MapAccess<'de>>(
        &mut self,
        key: &str,
        map: &mut A,
    ) -> Result<(), A::Error>;
}

/// Declares sections: each field's documentation, type and default stand once.
macro_rules! sections {
    ($($(#[$doc:meta])* $name:ident {
        $($(#[$field_doc:meta])* $field:ident: $type:ty $(= $default:literal)?,)*
    })*) => {$(
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, serde::Serialize, schemars::JsonSchema)]
        #[schemars(default, deny_unknown_fields, transform = as_read)]
        pub struct $name {
            $($(#[$field_doc])* pub $field: $type,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($field: sections!(@default $($default)?),)* }
            }
        }

        impl Section for $name {
            const KEYS: &[&str] = &[$(stringify!($field)),*];

            fn read_value<'de, A: serde::de::MapAccess<'de>>(
                &mut self,
                key: &str,
                map: &mut A,
            ) -> Result<(), A::Error> {
                $(if key == stringify!($field) && let Some(Read(value)) = map.next_value()? {
                    self.$field = value;
                })*
                Ok(())
            }
        }

        impl Setting for $name {
            fn read<'de, D: serde::Deserializer<'de>>(yaml: D) -> Result<Self, D::Error> {
                read_section(yaml)
            }

            fn overlay(&mut self, name: &str, source: &Source) -> Result<(), Error> {
                $(self.$field.overlay(&variable_name(name, stringify!($field)), source)?;)*
                Ok(())
            }

            fn anchor(&mut self, directory: &std::path::Path) {
                $(self.$field.anchor(directory);)*
            }
        }
    )*};
    (@default) => { Default::default() };
    (@default $text:literal) => { Setting::parse($text).expect("the default is valid") };
}
pub(super) use sections;

pub fn variable_name(parent: &str, key: &str) -> String {
    match key {
        "clover" => "CLOVER".into(),
        _ => format!("{parent}_{}", key.to_uppercase()),
    }
}

/// Hands a [`Setting`] to serde.
pub struct Read<T>(pub T);

impl<'de, T: Setting> Deserialize<'de> for Read<T> {
    fn deserialize<D: Deserializer<'de>>(yaml: D) -> Result<Self, D::Error> {
        T::read(yaml).map(Self)
    }
}

impl<T: Setting> Setting for Option<T> {
    fn read<'de, D: Deserializer<'de>>(yaml: D) -> Result<Self, D::Error> {
        T::read(yaml).map(Some)
    }

    fn parse(text: &str) -> Result<Self, String> {
        T::parse(text).map(Some)
    }

    fn anchor(&mut self, directory: &Path) {
        self.iter_mut().for_each(|value| value.anchor(directory));
    }
}

impl<T: Setting> Setting for Vec<T> {
    fn read<'de, D: Deserializer<'de>>(yaml: D) -> Result<Self, D::Error> {
        yaml.deserialize_any(ListVisitor(PhantomData))
    }

    fn parse(text: &str) -> Result<Self, String> {
        text.split(',').map(|item| T::parse(item.trim())).collect()
    }

    fn anchor(&mut self, directory: &Path) {
        self.iter_mut().for_each(|value| value.anchor(directory));
    }
}

pub fn read_scalar<'de, T: Setting, D: Deserializer<'de>>(yaml: D) -> Result<T, D::Error> {
    yaml.deserialize_str(TextVisitor(T::parse))
}

pub fn read_section<'de, T: Section, D: Deserializer<'de>>(yaml: D) -> Result<T, D::Error> {
    yaml.deserialize_any(SectionVisitor(PhantomData))
}

struct TextVisitor<F>(F);

impl<T, F: FnOnce(&str) -> Result<T, String>> Visitor<'_> for TextVisitor<F> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a single value")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        yaml::count(text).and_then(|()| self.0(text.trim())).map_err(E::custom)
    }
}

impl<'de, T, F: FnOnce(&str) -> Result<T, String>> de::DeserializeSeed<'de> for TextVisitor<F> {
    type Value = T;

    fn deserialize<D: Deserializer<'de>>(self, yaml: D) -> Result<T, D::Error> {
        yaml.deserialize_str(self)
    }
}

struct ListVisitor<T>(PhantomData<T>);

impl<'de, T: Setting> Visitor<'de> for ListVisitor<T> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list, such as [a, b]")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Vec<T>, A::Error> {
        let mut list = Vec::new();
        while let Some(Read(item)) = items.next_element()? {
            list.push(item);
        }
        Ok(list)
    }
}

struct SectionVisitor<T>(PhantomData<T>);

impl<'de, T: Section> Visitor<'de> for SectionVisitor<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("lines of `key: value`")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<T, A::Error> {
        let mut section = T::default();
        let mut seen = Vec::new();
        while let Some(key) =
            map.next_key_seed(TextVisitor(|key: &str| known(key, T::KEYS, &seen)))?
        {
            seen.push(key);
            section.read_value(key, &mut map)?;
        }
        Ok(section)
    }
}

fn known(key: &str, keys: &[&'static str], seen: &[&str]) -> Result<&'static str, String> {
    if seen.contains(&key) {
        return Err(format!("the key `{key}` is given twice"));
    }
    if let Some(known) = keys.iter().find(|known| **known == key) {
        return Ok(known);
    }
    if keys.iter().any(|known| known.strip_suffix("_file") == Some(key)) {
        return Err(format!(
            "unknown key `{key}`: secrets stay out of this file; use `{key}_file`"
        ));
    }
    let is_a_name = key.len() < 24 && key.chars().all(|c| c.is_alphabetic() || "_-. ".contains(c));
    if !is_a_name {
        return Err(format!("unknown key; expected one of {}", keys.join(", ")));
    }
    let likeness =
        keys.iter().map(|known| (strsim::jaro_winkler(known, &key.to_lowercase()), known));
    Err(match likeness.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((ALIKE.., nearest)) => format!("unknown key `{key}` (did you mean `{nearest}`?)"),
        _ => format!("unknown key `{key}`; expected one of {}", keys.join(", ")),
    })
}
