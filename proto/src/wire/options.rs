//! The layout of [`Options`]. An option that came after the first release is a marker, which stands
//! before the other fields only if the option is set. No marker is the tag of an ordering, so a
//! server that does not know the option refuses the request.

use super::codec::{Reader, Result, Wire, Writer};
use crate::{Consistency, Options};

const DRY_RUN: u8 = 80;
/// It can also stand before a request's action, so no action has this tag.
const STALE: u8 = 90;

impl Wire for Consistency {
    fn write(&self, writer: &mut Writer) -> Result<()> {
        if *self == Self::Stale { writer.scalar(STALE) } else { Ok(()) }
    }

    #[inline]
    fn read(reader: &mut Reader) -> Result<Self> {
        Ok(if reader.eat(STALE) { Self::Stale } else { Self::Linearizable })
    }
}

impl Wire for Options {
    fn write(&self, writer: &mut Writer) -> Result<()> {
        let Self { ordering, read_only, timeout_ms, dry_run, consistency } = self;
        if *dry_run {
            writer.scalar(DRY_RUN)?;
        }
        consistency.write(writer)?;
        ordering.write(writer)?;
        read_only.write(writer)?;
        timeout_ms.write(writer)
    }

    #[inline]
    fn read(reader: &mut Reader) -> Result<Self> {
        Ok(Self {
            dry_run: reader.eat(DRY_RUN),
            consistency: Wire::read(reader)?,
            ordering: Wire::read(reader)?,
            read_only: Wire::read(reader)?,
            timeout_ms: Wire::read(reader)?,
        })
    }
}
