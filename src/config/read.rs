//! How a setting is read. The file and the variables go through the same parser, from text, so
//! YAML never turns an id such as `1E5` into a number.

use std::cell::Cell;
use std::fmt;
use std::marker::PhantomData;
use std::path::PathBuf;

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};

use super::variables::own_form;
use super::{Error, MAX_FILE, Problems, Source};
use crate::text::FROM_CODE_PAGE;

/// How alike, by Jaro-Winkler, a key must be to be suggested.
const ALIKE: f64 = 0.75;
/// More text than any file holds, unless YAML aliases multiply it.
const MAX_TEXT: usize = 2 * MAX_FILE;

thread_local! {
    /// How much of that has been read. Serde has no way to hand this down to each value.
    static TEXT_READ: Cell<usize> = const { Cell::new(0) };
}

/// Called before each file is read.
pub fn reset_text_count() {
    TEXT_READ.set(0);
}

/// The parser limits how often aliases are followed, but not how much text they stand for.
fn count_text(text: &str) -> Result<(), String> {
    TEXT_READ.set(TEXT_READ.get() + text.len());
    if TEXT_READ.get() > MAX_TEXT {
        return Err("aliases make the file too large".into());
    }
    Ok(())
}

/// A value, a list or a section of the settings.
pub trait Setting: Sized {
    /// Reads it from the file. A single value is parsed there as it is in a variable.
    fn read<'de, D: Deserializer<'de>>(yaml: D) -> Result<Self, D::Error> {
        yaml.deserialize_str(TextVisitor(Self::parse))
    }

    /// The value that a variable's text stands for.
    fn parse(_text: &str) -> Result<Self, String> {
        Err("this can only be set in the config file".into())
    }

    /// Applies the variable of this name, or for a section those that start with it.
    fn apply_variables(&mut self, name: &str, source: &Source, problems: &mut Problems) {
        let advice = |name: &str| match own_form(name) {
            Some(own) => format!("; if the application needs this value, set {own}, which wins"),
            None => String::new(),
        };
        let parse = |(name, text): (String, String)| {
            Self::parse(&text).map_err(|why| Error(format!("{name}: {why}{}", advice(&name))))
        };
        let given = source.plain_setting(name).and_then(|given| given.map(parse).transpose());
        if let Some(value) = problems.read(name, given) {
            *self = value;
        }
    }

    /// Calls `visit` with each of these paths in it.
    fn visit_paths(&mut self, _which: Paths, _visit: &mut impl FnMut(&mut PathBuf)) {}

    /// In the section at `path`, sets back what is marked `[restart]`, and names what had changed.
    fn keep_until_restart(&mut self, _running: &Self, _path: &str, _changed: &mut Vec<String>) {}

    /// The settings below `path` that are marked `[restart]`.
    #[cfg(test)]
    fn restart_keys(_path: &str) -> Vec<String> {
        Vec::new()
    }
}

/// Which of the settings' paths are meant.
#[derive(Clone, Copy, PartialEq)]
pub enum Paths {
    All,
    /// Those that are not marked `[restart]`.
    Watched,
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

/// Declares sections: each field's documentation, type, default and `[restart]` mark stand once.
macro_rules! sections {
    ($($(#[$doc:meta])* $name:ident {
        $($(#[$field_doc:meta])* $field:ident: $type:ty $(= $default:literal)? $([$mark:ident])?,)*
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
                $(if key == stringify!($field) {
                    if let Some(Read(value)) = map.next_value::<Option<Read<$type>>>()? {
                        self.$field = value;
                    }
                })*
                Ok(())
            }
        }

        impl Setting for $name {
            fn read<'de, D: serde::Deserializer<'de>>(yaml: D) -> Result<Self, D::Error> {
                read_section(yaml)
            }

            fn apply_variables(&mut self, name: &str, source: &Source, problems: &mut Problems) {
                $(self.$field.apply_variables(&variable_name(name, stringify!($field)), source, problems);)*
            }

            fn visit_paths(&mut self, which: Paths, visit: &mut impl FnMut(&mut PathBuf)) {
                $(if which == Paths::All || !sections!(@needs_restart $($mark)?) {
                    self.$field.visit_paths(which, visit);
                })*
            }

            fn keep_until_restart(&mut self, running: &Self, path: &str, changed: &mut Vec<String>) {
                $(
                    let key = dotted(path, stringify!($field));
                    if !sections!(@needs_restart $($mark)?) {
                        self.$field.keep_until_restart(&running.$field, &key, changed);
                    } else if self.$field != running.$field {
                        self.$field.clone_from(&running.$field);
                        changed.push(key);
                    }
                )*
            }

            #[cfg(test)]
            fn restart_keys(path: &str) -> Vec<String> {
                [$(match (dotted(path, stringify!($field)), sections!(@needs_restart $($mark)?)) {
                    (key, true) => vec![key],
                    (key, false) => <$type>::restart_keys(&key),
                }),*].concat()
            }
        }
    )*};
    (@needs_restart) => { false };
    (@needs_restart restart) => { true };
    (@default) => { Default::default() };
    (@default $text:literal) => { Setting::parse($text).expect("the default is valid") };
}
pub(super) use sections;

/// A setting's name in messages, such as `store.lease`.
pub fn dotted(section: &str, key: &str) -> String {
    if section.is_empty() { key.into() } else { format!("{section}.{key}") }
}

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

    fn visit_paths(&mut self, which: Paths, visit: &mut impl FnMut(&mut PathBuf)) {
        self.iter_mut().for_each(|value| value.visit_paths(which, visit));
    }
}

impl<T: Setting> Setting for Vec<T> {
    fn read<'de, D: Deserializer<'de>>(yaml: D) -> Result<Self, D::Error> {
        yaml.deserialize_any(ListVisitor(PhantomData))
    }

    fn parse(text: &str) -> Result<Self, String> {
        text.split(',').map(|item| T::parse(item.trim())).collect()
    }

    fn visit_paths(&mut self, which: Paths, visit: &mut impl FnMut(&mut PathBuf)) {
        self.iter_mut().for_each(|value| value.visit_paths(which, visit));
    }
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
        if text.contains(FROM_CODE_PAGE) {
            return Err(E::custom("this text is neither UTF-8 nor UTF-16; save the file as UTF-8"));
        }
        count_text(text).and_then(|()| self.0(text.trim())).map_err(E::custom)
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
