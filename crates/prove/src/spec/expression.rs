//! Parses expressions, with Java's precedence.

use contractmon_core::contract::Place;

use super::{
    Expr, ExprKind,
    lexer::{Kind, Parsed, Tokens},
};

/// Binary operators, the loosest first.
const LEVELS: [&[&str]; 6] =
    [&["||"], &["&&"], &["==", "!="], &["<", "<=", ">", ">=", "in"], &["+", "-"], &["*", "/", "%"]];

impl Tokens<'_> {
    pub(super) fn expression(&mut self) -> Parsed<Expr> {
        let (start, depth_left) = (self.here(), self.depth_left);
        self.descend()?;
        let kind = if self.take("forall") {
            self.take("int");
            let variable = self.name()?.text;
            self.expect(":")?;
            ExprKind::Forall(variable, self.expression()?.into())
        } else {
            let first = self.binary(0)?;
            if self.take("==>") {
                ExprKind::Binary("==>", first.into(), self.expression()?.into())
            } else if self.take("?") {
                let then = self.expression()?;
                self.expect(":")?;
                ExprKind::Choice(first.into(), then.into(), self.expression()?.into())
            } else {
                first.kind
            }
        };
        self.depth_left = depth_left;
        Ok(self.finish(kind, &start))
    }

    /// Bounds the tree's height, since everything that reads it recurses.
    fn descend(&mut self) -> Parsed<()> {
        let too_deep = || self.here().error("this expression is too long", "split it");
        self.depth_left = self.depth_left.checked_sub(1).ok_or_else(too_deep)?;
        Ok(())
    }

    fn finish(&self, kind: ExprKind, start: &Place) -> Expr {
        Expr { kind, place: self.since(start) }
    }

    fn binary(&mut self, level: usize) -> Parsed<Expr> {
        let Some(operators) = LEVELS.get(level) else { return self.unary() };
        let start = self.here();
        let mut left = self.binary(level + 1)?;
        while let Some(operator) = operators.iter().find(|operator| self.take(operator)) {
            self.descend()?;
            let right = self.binary(level + 1)?;
            left = self.finish(ExprKind::Binary(operator, left.into(), right.into()), &start);
        }
        Ok(left)
    }

    fn unary(&mut self) -> Parsed<Expr> {
        let start = self.here();
        if self.text() == "forall" {
            return self.expression();
        }
        let Some(operator) = ["!", "-", "&"].into_iter().find(|operator| self.take(operator))
        else {
            return self.postfix();
        };
        self.descend()?;
        let operand = self.unary()?;
        let kind = match operator {
            "!" => ExprKind::Not(operand.into()),
            "&" => ExprKind::Set(vec![operand]),
            _ => {
                let zero = self.finish(ExprKind::Number { value: 0, is_long: false }, &start);
                ExprKind::Binary("-", zero.into(), operand.into())
            }
        };
        Ok(self.finish(kind, &start))
    }

    fn postfix(&mut self) -> Parsed<Expr> {
        let start = self.here();
        let mut kind = self.primary()?;
        loop {
            let object = Box::new(self.finish(kind, &start));
            kind = if self.take("[") {
                let index = self.expression()?;
                self.expect("]")?;
                ExprKind::Index(object, index.into())
            } else if self.take(".") {
                let name = if self.take("*") { "*".to_owned() } else { self.name()?.text };
                if self.take("(") {
                    ExprKind::Call(Some(object), name, self.list_until(")", Self::expression)?)
                } else {
                    ExprKind::Field(object, name)
                }
            } else {
                return Ok(*object);
            };
            self.descend()?;
        }
    }

    fn primary(&mut self) -> Parsed<ExprKind> {
        if self.take("(") {
            let inner = self.expression()?;
            self.expect(")")?;
            return Ok(inner.kind);
        } else if self.take("{") {
            return Ok(ExprKind::Set(self.list_until("}", Self::expression)?));
        }
        match self.kind() {
            Kind::Number => self.number(),
            Kind::Word => {
                let name = self.name()?.text;
                Ok(if self.take("(") {
                    ExprKind::Call(None, name, self.list_until(")", Self::expression)?)
                } else {
                    ExprKind::Name(name)
                })
            }
            _ => Err(self.expected("an expression", "")),
        }
    }

    fn number(&mut self) -> Parsed<ExprKind> {
        let text = self.text().replace('_', "").to_lowercase();
        let digits = text.strip_suffix('l').unwrap_or(&text);
        let value = match digits.strip_prefix("0x") {
            Some(hex) => i64::from_str_radix(hex, 16),
            None if digits.starts_with('0') => i64::from_str_radix(digits, 8),
            None => digits.parse(),
        };
        let value = value.map_err(|_| self.expected("a whole number that fits a long", ""))?;
        self.advance();
        let is_long = text.ends_with('l') || i32::try_from(value).is_err();
        Ok(ExprKind::Number { value: value.into(), is_long })
    }
}
