//! How items become bytes.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::BoxError;

/// Turns items into bytes and back.
///
/// ```
/// use ringpool::BoxError;
/// use ringpool::queue::{DurableQueue, durable::Codec};
///
/// struct Decimal;
///
/// impl Codec<u32> for Decimal {
///     fn name(&self) -> &str {
///         "decimal"
///     }
///     fn encode(&self, item: &u32) -> Result<Vec<u8>, BoxError> {
///         Ok(item.to_string().into_bytes())
///     }
///     fn decode(&self, bytes: &[u8]) -> Result<u32, BoxError> {
///         Ok(str::from_utf8(bytes)?.parse()?)
///     }
/// }
///
/// # let dir = tempfile::tempdir()?;
/// let queue = DurableQueue::builder(&dir).codec(Decimal).open()?;
/// queue.try_push(&7)?;
/// assert_eq!(queue.try_pop()?, Some(7));
/// # Ok::<(), BoxError>(())
/// ```
pub trait Codec<T>: Send + Sync + 'static {
    /// The name written in every segment's header: 1 to 32 visible ASCII characters.
    ///
    /// A directory opens only with a codec of the same name.
    fn name(&self) -> &str;

    /// Encodes one item.
    fn encode(&self, item: &T) -> Result<Vec<u8>, BoxError>;

    /// Decodes what [`encode`](Self::encode) returned.
    fn decode(&self, bytes: &[u8]) -> Result<T, BoxError>;
}

/// The default codec: [postcard](https://docs.rs/postcard), compact and fast.
///
/// It stores no field names, so a type's fields must not change while its items are queued. Nor
/// can it read back types that need names, such as those with serde's `untagged`, `tag` or
/// `skip_serializing_if`.
#[derive(Clone, Copy, Debug, Default)]
pub struct Postcard;

impl<T: Serialize + DeserializeOwned> Codec<T> for Postcard {
    fn name(&self) -> &str {
        "postcard"
    }

    fn encode(&self, item: &T) -> Result<Vec<u8>, BoxError> {
        // Spares a small item the first few reallocations.
        Ok(postcard::to_extend(item, Vec::with_capacity(128))?)
    }

    fn decode(&self, bytes: &[u8]) -> Result<T, BoxError> {
        // Bytes left over mean another type wrote this; accepting them would drop data unseen.
        match postcard::take_from_bytes(bytes)? {
            (item, []) => Ok(item),
            (_, rest) => Err(format!("{} bytes are left over after the item", rest.len()).into()),
        }
    }
}

/// Stores byte vectors as they are.
#[derive(Clone, Copy, Debug, Default)]
pub struct Raw;

impl Codec<Vec<u8>> for Raw {
    fn name(&self) -> &str {
        "raw"
    }

    fn encode(&self, item: &Vec<u8>) -> Result<Vec<u8>, BoxError> {
        Ok(item.clone())
    }

    fn decode(&self, bytes: &[u8]) -> Result<Vec<u8>, BoxError> {
        Ok(bytes.to_vec())
    }
}

/// The self-describing [nachricht](https://docs.rs/nachricht-serde) format.
///
/// It stores field names, so queued items survive a new field that is an `Option` or has
/// `#[serde(default)]`. As in JSON, `Some(None)` and `Some(())` come back as `None`.
#[cfg(feature = "nachricht")]
#[derive(Clone, Copy, Debug, Default)]
pub struct Nachricht;

#[cfg(feature = "nachricht")]
impl<T: Serialize + DeserializeOwned> Codec<T> for Nachricht {
    fn name(&self) -> &str {
        "nachricht"
    }

    fn encode(&self, item: &T) -> Result<Vec<u8>, BoxError> {
        Ok(nachricht_serde::to_bytes(item)?)
    }

    fn decode(&self, bytes: &[u8]) -> Result<T, BoxError> {
        Ok(nachricht_serde::from_bytes(bytes)?)
    }
}
