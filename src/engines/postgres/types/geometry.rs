//! The geometric types: `geo_ops.c`.

use binrw::BinRead;

use super::printer::Printer;
use super::require;
use crate::engines::postgres::unpack::Unpacker;

const POINT_SIZE: usize = 16;

#[derive(BinRead)]
struct Path {
    npts: u32,
    #[br(pad_after = 4)]
    closed: u32,
}

#[derive(BinRead)]
struct Polygon {
    npts: u32,
    _boundbox: [f64; 4],
}

impl Printer {
    /// Writes `pattern`, with the next float of `datum` for each `#`.
    pub fn shape(&mut self, pattern: &str, datum: &[u8]) -> Option<()> {
        let mut rest = Unpacker(datum);
        for byte in pattern.bytes() {
            match byte {
                b'#' => self.float(rest.read::<f64>()?),
                _ => self.push([byte]),
            }
        }
        require(rest.0.is_empty())
    }

    pub fn path(&mut self, datum: &[u8]) -> Option<()> {
        let mut rest = Unpacker(datum);
        let Path { npts, closed } = rest.read()?;
        self.points(npts, rest.0, if closed == 0 { ["[", "]"] } else { ["(", ")"] })
    }

    pub fn polygon(&mut self, datum: &[u8]) -> Option<()> {
        let mut rest = Unpacker(datum);
        let Polygon { npts, .. } = rest.read()?;
        self.points(npts, rest.0, ["(", ")"])
    }

    fn points(&mut self, count: u32, points: &[u8], [open, close]: [&str; 2]) -> Option<()> {
        require(count > 0 && points.len().div_ceil(POINT_SIZE) == count as usize)?;
        self.push(open);
        for (index, point) in points.chunks(POINT_SIZE).enumerate() {
            self.separate(index, ",");
            self.shape("(#,#)", point)?;
        }
        self.push(close);
        Some(())
    }
}
