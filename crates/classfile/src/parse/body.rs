//! Reads a `Code` attribute, and turns its byte offsets into indexes of instructions.

use noak::reader::attributes;
use noak::reader::cpool::Index;

use super::{Damage, Pool, ops};
use crate::{Code, Handler, Instruction, Local, Op};

/// The bytes of a `Code` attribute that come before its first instruction.
const HEADER: usize = 8;

pub(super) fn read<'a>(
    raw: &attributes::Code<'a>,
    bytes: &[u8],
    pool: &mut Pool<'_, 'a>,
) -> Result<Code, Damage> {
    let length = bytes
        .get(4..HEADER)
        .and_then(|length| length.try_into().ok())
        .map_or(0, u32::from_be_bytes);
    if !(1..=0xffff).contains(&length) {
        return Err(Damage::malformed(format!("the code is {length} bytes long")));
    }
    let mut instructions = Vec::new();
    for decoded in raw.raw_instructions() {
        let (offset, instruction) = decoded?;
        let offset = offset.as_u32();
        instructions.push(Instruction {
            offset,
            op: ops::convert(instruction, offset, &bytes[HEADER..], pool)?,
        });
    }
    instructions.shrink_to_fit();
    if instructions
        .last()
        .is_none_or(|last| last.op.falls_through() || matches!(last.op, Op::Jsr(_)))
    {
        return Err(Damage::malformed("the code runs off its end"));
    }

    let offsets = Offsets(instructions.iter().map(|instruction| instruction.offset).collect());
    for instruction in &mut instructions {
        link(&mut instruction.op, &offsets, raw.max_locals())?;
    }
    let mut code = Code {
        max_stack: raw.max_stack(),
        max_locals: raw.max_locals(),
        instructions,
        ..Code::default()
    };
    for handler in raw.exception_handlers() {
        code.handlers.push(Handler {
            range: offsets.exactly(handler.start().as_u32())?
                ..offsets.at_or_after(handler.end().as_u32()),
            target: offsets.exactly(handler.handler().as_u32())?,
            catches: handler.catch_type().map(|index| pool.class(index)).transpose()?,
        });
    }
    read_debug_tables(raw, &offsets, &mut code, pool)?;
    Ok(code)
}

/// The byte offset of each instruction.
struct Offsets(Vec<u32>);

impl Offsets {
    fn at_or_after(&self, offset: u32) -> u32 {
        self.0.partition_point(|start| *start < offset) as u32
    }

    fn exactly(&self, offset: u32) -> Result<u32, Damage> {
        let index = self.0.binary_search(&offset);
        index.map(|index| index as u32).map_err(|_| {
            Damage::malformed(format!(
                "a jump or handler names offset {}, where no instruction starts",
                offset as i32
            ))
        })
    }
}

/// Makes the targets of a jump indexes, and checks that a local slot exists.
fn link(op: &mut Op, offsets: &Offsets, max_locals: u16) -> Result<(), Damage> {
    let slots_needed = match op {
        Op::If(_, _, to) | Op::IfCompare(_, _, to) | Op::Goto(to) | Op::Jsr(to) => {
            *to = offsets.exactly(*to)?;
            0
        }
        Op::Switch(switch) => {
            for to in switch.cases.iter_mut().map(|(_, to)| to).chain([&mut switch.default]) {
                *to = offsets.exactly(*to)?;
            }
            0
        }
        Op::Load(kind, slot) | Op::Store(kind, slot) => usize::from(*slot) + kind.slots(),
        Op::Increment(slot, _) | Op::Ret(slot) => usize::from(*slot) + 1,
        _ => 0,
    };
    if slots_needed > usize::from(max_locals) {
        return Err(Damage::malformed(format!(
            "an instruction needs {slots_needed} local slots of {max_locals}"
        )));
    }
    Ok(())
}

fn read_debug_tables<'a>(
    raw: &attributes::Code<'a>,
    offsets: &Offsets,
    code: &mut Code,
    pool: &mut Pool<'_, 'a>,
) -> Result<(), Damage> {
    for attribute in raw.attributes().iter() {
        let attribute = attribute?;
        match pool.raw.retrieve(attribute.name())?.as_bytes() {
            b"LineNumberTable" => {
                let lines = rows(attribute.content())?;
                code.lines.extend(
                    lines.map(|[start, line]| (offsets.at_or_after(start.into()), line.into())),
                );
            }
            b"LocalVariableTable" => {
                for [start, length, name, descriptor, slot] in rows(attribute.content())? {
                    let end = u32::from(start) + u32::from(length);
                    code.locals.push(Local {
                        slot,
                        range: offsets.at_or_after(start.into())..offsets.at_or_after(end),
                        name: pool.text(Index::new(name)?)?,
                        descriptor: pool.text(Index::new(descriptor)?)?,
                    });
                }
            }
            _ => {}
        }
    }
    code.lines.sort_by_key(|(start, _)| *start);
    code.lines.shrink_to_fit();
    code.locals.shrink_to_fit();
    Ok(())
}

/// The rows of a table of 16-bit numbers. `noak` 0.7 misreads the line table, taking its offsets as 32 bits.
fn rows<const COLUMNS: usize>(
    table: &[u8],
) -> Result<impl Iterator<Item = [u16; COLUMNS]>, Damage> {
    let whole = table.as_chunks().0.split_first().and_then(|(count, cells)| {
        cells.as_chunks::<COLUMNS>().0.get(..usize::from(u16::from_be_bytes(*count)))
    });
    let rows =
        whole.ok_or_else(|| Damage::malformed("a table of lines or variables is cut short"))?;
    Ok(rows.iter().map(|row| row.map(u16::from_be_bytes)))
}
