//! The text-search types: `ts_type.h`, `tsvectorout` and `infix`.

use binrw::BinRead;

use super::printer::{Escape, Printer};
use super::{require, whole};
use crate::engines::postgres::unpack::Unpacker;

const QUERY_ITEM_SIZE: usize = 12;
const QI_VAL: u8 = 1;
const QI_OPR: u8 = 2;

#[derive(BinRead)]
struct QueryOperand {
    #[br(pad_before = 1)]
    weight: u8,
    prefix: u8,
    /// The length in 12 bits, and then the offset.
    #[br(pad_before = 5)]
    place: u32,
}

#[derive(BinRead)]
struct QueryOperator {
    #[br(pad_before = 1)]
    oper: u8,
    distance: i16,
    /// How many items further on the left operand is. The right one is next.
    #[br(pad_after = 4)]
    left: u32,
}

/// From the loosest to the tightest.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Operator {
    Or,
    And,
    Phrase,
    Not,
}

/// What is left to write of a query. It can be nested too deeply for recursion.
enum Step {
    /// With the loosest operator that needs no parentheses there.
    Item(usize, Operator),
    Infix(Operator, i16),
    Close,
}

impl Printer {
    pub fn tsvector(&mut self, datum: &[u8]) -> Option<()> {
        let mut rest = Unpacker(datum);
        for (index, entry) in rest.counted_list::<u32>()?.iter().enumerate() {
            let start = (entry >> 12) as usize;
            let end = start + (entry >> 1 & 0x7FF) as usize;
            self.separate(index, " ");
            self.quoted(rest.0.get(start..end)?, b'\'', Escape::Doubling)?;
            if entry & 1 == 0 {
                continue;
            }
            let mut positions = Unpacker(rest.0.get(end.next_multiple_of(2)..)?);
            let count: u16 = positions.read()?;
            for (index, position) in positions.list::<u16>(count.into())?.iter().enumerate() {
                self.push(if index == 0 { ":" } else { "," });
                self.integer(position & 0x3FFF);
                self.push(["", "C", "B", "A"][usize::from(position >> 14)]);
            }
        }
        Some(())
    }

    pub fn tsquery(&mut self, datum: &[u8]) -> Option<()> {
        let mut rest = Unpacker(datum);
        let mut unvisited = rest.read::<u32>()? as usize;
        let (items, _) = rest.bytes(unvisited * QUERY_ITEM_SIZE)?.as_chunks::<QUERY_ITEM_SIZE>();
        let mut steps = Vec::from_iter(items.first().map(|_| Step::Item(0, Operator::Or)));
        while let Some(step) = steps.pop() {
            match step {
                Step::Item(index, loosest) => {
                    unvisited = unvisited.checked_sub(1)?;
                    match items.get(index)? {
                        item @ [QI_VAL, ..] => self.operand(whole(item)?, rest.0)?,
                        item @ [QI_OPR, ..] => {
                            self.operator(whole(item)?, index, loosest, &mut steps)?;
                        }
                        _ => return None,
                    }
                }
                Step::Infix(Operator::Or, _) => self.push(" | "),
                Step::Infix(Operator::And, _) => self.push(" & "),
                Step::Infix(_, 1) => self.push(" <-> "),
                Step::Infix(_, distance) => write!(self, " <{distance}> "),
                Step::Close => self.push(" )"),
            }
        }
        require(unvisited == 0)
    }

    fn operand(&mut self, operand: QueryOperand, texts: &[u8]) -> Option<()> {
        let QueryOperand { weight, prefix, place } = operand;
        let text = texts.get((place >> 12) as usize..)?.get(..(place & 0xFFF) as usize)?;
        self.quoted(text, b'\'', Escape::Doubling)?;
        self.push(if weight != 0 || prefix != 0 { ":" } else { "" });
        self.push(if prefix != 0 { "*" } else { "" });
        let letters = b"ABCD".iter().zip([8, 4, 2, 1]).filter(|(_, bit)| weight & bit != 0);
        self.text.extend(letters.map(|(letter, _)| letter));
        Some(())
    }

    fn operator(
        &mut self,
        QueryOperator { oper, distance, left }: QueryOperator,
        index: usize,
        loosest: Operator,
        steps: &mut Vec<Step>,
    ) -> Option<()> {
        use Operator::{And, Not, Or, Phrase};
        let operator = *[Not, And, Or, Phrase].get(usize::from(oper.checked_sub(1)?))?;
        if operator < loosest {
            self.push("( ");
            steps.push(Step::Close);
        }
        // The order of phrases matters, so one on the right of another keeps its parentheses.
        steps.push(Step::Item(index + 1, if operator == Phrase { Not } else { operator }));
        if operator == Not {
            self.push("!");
        } else {
            steps.push(Step::Infix(operator, distance));
            steps.push(Step::Item(index + left as usize, operator));
        }
        Some(())
    }
}
