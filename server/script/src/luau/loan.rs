//! Carries a `&mut` borrow across Luau's frames, from a caller to the callbacks below it.

use std::cell::Cell;
use std::ptr::NonNull;

/// A place that holds a borrow while [`Loan::lend`] runs.
pub(crate) struct Loan<T: ?Sized>(Cell<Option<NonNull<T>>>);

impl<T: ?Sized> Default for Loan<T> {
    fn default() -> Self {
        Self(Cell::new(None))
    }
}

impl<T: ?Sized> Loan<T> {
    /// Makes `value` available to [`Loan::with`] until `body` returns or unwinds.
    pub(crate) fn lend<R>(&self, value: &mut T, body: impl FnOnce() -> R) -> R {
        let _restore = Restore { loan: self, earlier: self.0.replace(Some(NonNull::from(value))) };
        body()
    }

    /// Runs `body` on the lent value, or gives `None` if there is none or it is in use.
    #[inline]
    pub(crate) fn with<R>(&self, body: impl FnOnce(&mut T) -> R) -> Option<R> {
        let mut value = self.0.take()?;
        let _restore = Restore { loan: self, earlier: Some(value) };
        // SAFETY: the `lend` that stored the pointer is still running and holds the only borrow,
        // and the pointer is out of the cell for as long as this reference lives.
        Some(body(unsafe { value.as_mut() }))
    }
}

struct Restore<'a, T: ?Sized> {
    loan: &'a Loan<T>,
    earlier: Option<NonNull<T>>,
}

impl<T: ?Sized> Drop for Restore<'_, T> {
    #[inline]
    fn drop(&mut self) {
        self.loan.0.set(self.earlier);
    }
}
