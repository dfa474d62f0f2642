//! Reads annotations. `noak` follows their nesting without a bound, so a damaged file could
//! overflow the stack there; this reader stops at [`DEEPEST`].

use noak::reader::cpool::Index;

use super::{Damage, Pool};
use crate::{Annotation, AnnotationValue, Constant, Name, Type};

const DEEPEST: usize = 64;

pub(super) fn read(bytes: &[u8], pool: &mut Pool<'_, '_>) -> Result<Vec<Annotation>, Damage> {
    let mut reader = Reader { bytes, pool };
    (0..reader.number()?).map(|_| reader.annotation(0)).collect()
}

struct Reader<'r, 'p, 'a> {
    bytes: &'r [u8],
    pool: &'r mut Pool<'p, 'a>,
}

impl Reader<'_, '_, '_> {
    fn byte(&mut self) -> Result<u8, Damage> {
        self.bytes
            .split_off_first()
            .copied()
            .ok_or_else(|| Damage::malformed("an annotation is cut short"))
    }

    fn number(&mut self) -> Result<u16, Damage> {
        Ok(u16::from_be_bytes([self.byte()?, self.byte()?]))
    }

    fn text(&mut self) -> Result<Name, Damage> {
        let index = Index::new(self.number()?)?;
        self.pool.text(index)
    }

    fn type_name(&mut self) -> Result<Name, Damage> {
        let descriptor = self.text()?;
        let ty = Type::parse(&descriptor)
            .ok_or_else(|| Damage::malformed(format!("{descriptor:?} is no type")))?;
        Ok(self.pool.share(&ty.to_string()))
    }

    fn annotation(&mut self, depth: usize) -> Result<Annotation, Damage> {
        let name = self.type_name()?;
        let elements = (0..self.number()?).map(|_| Ok((self.text()?, self.value(depth)?)));
        Ok(Annotation { name, elements: elements.collect::<Result<_, Damage>>()? })
    }

    fn value(&mut self, depth: usize) -> Result<AnnotationValue, Damage> {
        if depth > DEEPEST {
            return Err(Damage::malformed(format!("annotations nest more than {DEEPEST} deep")));
        }
        Ok(match self.byte()? {
            b'B' | b'C' | b'D' | b'F' | b'I' | b'J' | b'S' | b'Z' => {
                let index = Index::new(self.number()?)?;
                AnnotationValue::Constant(self.pool.constant(index)?)
            }
            b's' => AnnotationValue::Constant(Constant::String(self.text()?)),
            b'c' => AnnotationValue::Constant(Constant::Class(self.type_name()?)),
            b'e' => {
                self.type_name()?;
                AnnotationValue::Enum(self.text()?)
            }
            b'@' => AnnotationValue::Annotation(self.annotation(depth + 1)?),
            b'[' => AnnotationValue::Array(
                (0..self.number()?).map(|_| self.value(depth + 1)).collect::<Result<_, _>>()?,
            ),
            tag => {
                return Err(Damage::malformed(format!(
                    "an annotation's value has the unknown tag {tag}"
                )));
            }
        })
    }
}
