//! What the query methods accept as a statement.

use std::marker::PhantomData;
use std::ops::Deref;

use tokio_postgres::Statement;

/// SQL text or a prepared [`Statement`], or anything that derefs to one: a `String`, an `Arc<str>`.
///
/// It is sealed. `Via` is always inferred: it only lets the three implementations coexist.
pub trait ToStatement<Via>: Sealed<Via> {}

impl<T: Sealed<Via> + ?Sized, Via> ToStatement<Via> for T {}

#[derive(Clone, Copy, Debug)]
pub enum Source<'a> {
    Text(&'a str),
    Prepared(&'a Statement),
}

pub trait Sealed<Via> {
    fn to_source(&self) -> Source<'_>;
}

#[derive(Debug)]
pub struct Itself;

#[derive(Debug)]
pub struct Target<Via>(PhantomData<Via>);

impl Sealed<Itself> for str {
    fn to_source(&self) -> Source<'_> {
        Source::Text(self)
    }
}

impl Sealed<Itself> for Statement {
    fn to_source(&self) -> Source<'_> {
        Source::Prepared(self)
    }
}

impl<T: Deref<Target: Sealed<Via>> + ?Sized, Via> Sealed<Target<Via>> for T {
    fn to_source(&self) -> Source<'_> {
        (**self).to_source()
    }
}
