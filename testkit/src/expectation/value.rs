//! Equality, order, ranges, and the end of a value's life.

use std::fmt::Debug;
use std::ops::RangeBounds;
use std::rc::Rc;
use std::sync::Arc;

use super::{Expect, show};
use crate::fixture::context;

macro_rules! orders {
    ($($name:ident $words:literal $sign:tt,)*) => {$(
        #[doc = concat!("Asserts that it is ", $words, " `bound`.")]
        pub fn $name<U: Debug>(self, bound: U) -> Self
        where
            T: PartialOrd<U>,
        {
            self.to_satisfy(format_args!("be {} {bound:?}", $words), |it| *it $sign bound)
        }
    )*};
}

impl<T: Debug> Expect<T> {
    /// Asserts that it equals `expected`.
    pub fn to_be<U: Debug>(self, expected: U) -> Self
    where
        T: PartialEq<U>,
    {
        let detail = |it: &T, _| show::debug_difference(it, &expected);
        self.assert("be equal", |it| *it == expected, detail)
    }

    orders! {
        to_be_above "above" >,
        to_be_below "below" <,
        to_be_at_least "at least" >=,
        to_be_at_most "at most" <=,
    }

    /// Asserts that `range` has it.
    pub fn to_be_in<U: PartialOrd<T>>(self, range: impl RangeBounds<U> + Debug) -> Self
    where
        T: PartialOrd<U>,
    {
        self.to_satisfy(format_args!("be in {range:?}"), |it| range.contains(it))
    }

    /// Asserts that it is a number within `tolerance` of `expected`.
    pub fn to_be_near(self, expected: f64, tolerance: f64) -> Self
    where
        T: Copy + Into<f64>,
    {
        let claim = format_args!("be within {tolerance} of {expected}");
        self.to_satisfy(claim, |&it| (it.into() - expected).abs() <= tolerance)
    }
}

macro_rules! counted {
    ($($pointer:ident)*) => {$(
        impl<T: ?Sized + 'static> Expect<&$pointer<T>> {
            /// Asserts that what it points to is gone once the test and its fixtures are.
            pub fn to_be_dropped_by_the_end(self) {
                let (weak, mut frame) = (self.actual.map($pointer::downgrade), self.frame);
                frame.is_soft = true;
                context().last_checks.borrow_mut().push(Box::new(move || {
                    let owners = weak.map_or(0, |it| it.strong_count());
                    let detail = |_| format!("the {} has {owners} owners", std::any::type_name::<T>());
                    frame.judge(owners == 0, "be dropped by the end", detail);
                }));
            }
        }
    )*};
}

counted!(Rc Arc);
