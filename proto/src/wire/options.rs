//! The layout of [`Options`]. An option that came after the first release is a marker, which stands
//! before the other fields only if the option is set. No marker is the tag of an ordering, so a
//! server that does not know the option refuses the request.

use super::codec::{Reader, Result, Wire, Writer};
use crate::Options;

const DRY_RUN: u8 = 80;

impl Wire for Options {
    fn write(&self, writer: &mut Writer) -> Result<()> {
        let Self { ordering, read_only, timeout_ms, dry_run } = self;
        if *dry_run {
            writer.scalar(DRY_RUN)?;
        }
        ordering.write(writer)?;
        read_only.write(writer)?;
        timeout_ms.write(writer)
    }

    #[inline]
    fn read(reader: &mut Reader) -> Result<Self> {
        Ok(Self {
            dry_run: reader.eat(DRY_RUN),
            ordering: Wire::read(reader)?,
            read_only: Wire::read(reader)?,
            timeout_ms: Wire::read(reader)?,
        })
    }
}
