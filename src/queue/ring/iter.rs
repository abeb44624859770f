//! A ring's iterators. Each runs from front to back, or in reverse, and knows its length.

use std::collections::{VecDeque, vec_deque};
use std::iter::{Flatten, FusedIterator};

use super::Ring;

/// A ring's items by reference, from [`Ring::iter`].
#[derive(Debug)]
pub struct Iter<'a, T> {
    items: Flatten<vec_deque::Iter<'a, VecDeque<T>>>,
    left: usize,
}

/// A ring's items by mutable reference, from [`Ring::iter_mut`].
#[derive(Debug)]
pub struct IterMut<'a, T> {
    items: Flatten<vec_deque::IterMut<'a, VecDeque<T>>>,
    left: usize,
}

/// A ring's items by value, from `into_iter` or [`Ring::drain`].
#[derive(Clone, Debug)]
pub struct IntoIter<T> {
    items: Flatten<vec_deque::IntoIter<VecDeque<T>>>,
    left: usize,
}

impl<T> Ring<T> {
    /// The items, from front to back.
    ///
    /// ```
    /// let ring = ringpool::queue::Ring::from_iter([1, 2, 3]);
    /// assert!(ring.iter().rev().eq(&[3, 2, 1]));
    /// ```
    pub fn iter(&self) -> Iter<'_, T> {
        self.into_iter()
    }

    /// The items, from front to back, to change.
    ///
    /// ```
    /// let mut ring = ringpool::queue::Ring::from_iter([1, 2]);
    /// ring.iter_mut().for_each(|item| *item *= 10);
    /// assert!(ring.into_iter().eq([10, 20]));
    /// ```
    pub fn iter_mut(&mut self) -> IterMut<'_, T> {
        self.into_iter()
    }
}

impl<T> Clone for Iter<'_, T> {
    fn clone(&self) -> Self {
        Self {
            items: self.items.clone(),
            left: self.left,
        }
    }
}

macro_rules! iterator {
    ($name:ident<$($lifetime:lifetime,)? T>, $ring:ty => $item:ty, $chunks:ident) => {
        impl<$($lifetime,)? T> IntoIterator for $ring {
            type Item = $item;
            type IntoIter = $name<$($lifetime,)? T>;

            fn into_iter(self) -> Self::IntoIter {
                $name {
                    left: self.len,
                    items: self.chunks.$chunks().flatten(),
                }
            }
        }

        impl<$($lifetime,)? T> Iterator for $name<$($lifetime,)? T> {
            type Item = $item;

            fn next(&mut self) -> Option<$item> {
                self.left = self.left.checked_sub(1)?;
                self.items.next()
            }

            fn size_hint(&self) -> (usize, Option<usize>) {
                (self.left, Some(self.left))
            }

            fn fold<B, F: FnMut(B, $item) -> B>(self, first: B, combine: F) -> B {
                self.items.fold(first, combine)
            }
        }

        impl<$($lifetime,)? T> DoubleEndedIterator for $name<$($lifetime,)? T> {
            fn next_back(&mut self) -> Option<$item> {
                self.left = self.left.checked_sub(1)?;
                self.items.next_back()
            }
        }

        impl<$($lifetime,)? T> ExactSizeIterator for $name<$($lifetime,)? T> {}

        impl<$($lifetime,)? T> FusedIterator for $name<$($lifetime,)? T> {}
    };
}

iterator!(Iter<'a, T>, &'a Ring<T> => &'a T, iter);
iterator!(IterMut<'a, T>, &'a mut Ring<T> => &'a mut T, iter_mut);
iterator!(IntoIter<T>, Ring<T> => T, into_iter);
