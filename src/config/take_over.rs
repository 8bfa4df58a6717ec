//! `proxy.take_over`: whose tokens the sidecar keeps in drop-in mode.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::fmt;
use std::sync::Arc;

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::value::SeqAccessDeserializer;
use serde::de::{self, SeqAccess, Visitor};
use serde::{Deserializer, Serialize, Serializer};

use super::read::Setting;
use crate::merchant::MerchantId;

const EXPECTED: &str = "all, none, or a list of merchant ids such as [A, B]";

#[derive(Clone, Debug, PartialEq)]
pub enum TakeOver {
    All,
    /// The set is empty for `none`.
    Only(Arc<BTreeSet<MerchantId>>),
}

impl TakeOver {
    pub fn none() -> Self {
        Self::Only(Arc::default())
    }

    pub fn includes(&self, merchant: MerchantId) -> bool {
        match self {
            Self::All => true,
            Self::Only(merchants) => merchants.contains(&merchant),
        }
    }

    /// Returns the merchants that are named, of which `all` has none.
    pub fn listed(&self) -> BTreeSet<MerchantId> {
        match self {
            Self::All => BTreeSet::new(),
            Self::Only(merchants) => BTreeSet::clone(merchants),
        }
    }

    pub fn is_none(&self) -> bool {
        matches!(self, Self::Only(merchants) if merchants.is_empty())
    }

    /// Insists on the usual shape of an id. A word such as `true` or `al` would otherwise pass for a
    /// merchant, and have every grant handed back.
    fn only(ids: Vec<String>) -> Result<Self, String> {
        let id = |id: String| id.parse().ok().filter(|_| MerchantId::has_usual_shape(&id));
        let ids: Option<_> = ids.iter().map(|id| id.to_uppercase()).map(id).collect();
        ids.map(|ids| Self::Only(Arc::new(ids)))
            .ok_or(format!("expected {EXPECTED}; an id has 13 letters and digits"))
    }
}

impl Setting for TakeOver {
    fn read<'de, D: Deserializer<'de>>(yaml: D) -> Result<Self, D::Error> {
        yaml.deserialize_any(WordOrList)
    }

    fn parse(text: &str) -> Result<Self, String> {
        match text.to_lowercase().as_str() {
            "all" => Ok(Self::All),
            "none" => Ok(Self::none()),
            _ => Self::only(Vec::parse(text)?),
        }
    }
}

struct WordOrList;

impl<'de> Visitor<'de> for WordOrList {
    type Value = TakeOver;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(EXPECTED)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<TakeOver, E> {
        TakeOver::parse(text.trim()).map_err(E::custom)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, ids: A) -> Result<TakeOver, A::Error> {
        TakeOver::only(Vec::read(SeqAccessDeserializer::new(ids))?).map_err(de::Error::custom)
    }
}

impl Serialize for TakeOver {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::All => serializer.serialize_str("all"),
            Self::Only(_) if self.is_none() => serializer.serialize_str("none"),
            Self::Only(merchants) => merchants.serialize(serializer),
        }
    }
}

impl fmt::Display for TakeOver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::All => f.write_str("all"),
            Self::Only(_) if self.is_none() => f.write_str("none"),
            Self::Only(merchants) => write!(f, "a list of {}", merchants.len()),
        }
    }
}

impl JsonSchema for TakeOver {
    fn schema_name() -> Cow<'static, str> {
        "TakeOver".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let list = generator.subschema_for::<Vec<MerchantId>>();
        json_schema!({"anyOf": [{"enum": ["all", "none"]}, list]})
    }
}
