//! Turns the text of `where` lines into a [`Filter`], and checks its names and types.

use wildmatch::WildMatch;

use super::{Filter, Glob, Need, Operand, Part, Test, Truth, Unread};
use crate::{
    contract::{
        Comparison, ContractError, Leaf, Place,
        clause::Checked,
        constants,
        syntax::{Expression, Form},
    },
    text,
};

/// The filter of a clause with these variables, and the place of each of its parts. `declared` has
/// every type that a `fn` line gives to one of the variables.
pub(in crate::contract) fn lower(
    conditions: &[Expression],
    variables: &[String],
    declared: &[(usize, Leaf)],
) -> Checked<(Filter, Vec<Place>)> {
    let mut lowering = Lowering { variables, declared, needs: Vec::new() };
    let (mut parts, mut places) = (Vec::new(), Vec::new());
    for condition in conditions {
        let mut tests = vec![lowering.test(condition, true)?];
        while let Some(test) = tests.pop() {
            match test {
                Test::All(inner) => tests.extend(inner.into_iter().rev()),
                test if test.judge(&Unread(test.variables()), false) == Truth::False => {
                    let hint = "no call could fit; to switch a clause off, use `suppress`";
                    return Err(condition.place.error("this condition is never true", hint));
                }
                test => {
                    parts.push(Part { variables: test.variables(), test, ties_calls: false });
                    places.push(condition.place.clone());
                }
            }
        }
    }
    Ok((Filter { has_typed_values: false, parts, needs: lowering.needs, local: 0 }, places))
}

struct Lowering<'a> {
    variables: &'a [String],
    declared: &'a [(usize, Leaf)],
    needs: Vec<(usize, Need)>,
}

impl Lowering<'_> {
    /// Without `is_wanted`, the test is that `expression` does not hold.
    fn test(&mut self, expression: &Expression, is_wanted: bool) -> Checked<Test> {
        let not_a_condition = || {
            let hint =
                "compare it, like `Fd >= 0`, `P != null`, `Flags & 4` or `Path matches \"/*\"`";
            expression.place.error("this is a value, not a condition", hint)
        };
        let (operands, operators) = match &expression.form {
            Form::Group(inner) => return self.test(inner, is_wanted),
            Form::Not(inner) => return self.test(inner, !is_wanted),
            Form::Chain(operands, operators) => (operands, operators),
            _ => return Err(not_a_condition()),
        };
        let tests: Vec<Test> = match operators[0] {
            "&&" | "||" => operands
                .iter()
                .map(|operand| self.test(operand, is_wanted))
                .collect::<Checked<_>>()?,
            "&" => {
                let zero = Expression { form: Form::Int(0), place: expression.place.clone() };
                vec![self.comparison(expression, "!=", &zero, is_wanted)?]
            }
            "|" => return Err(misplaced_bar(expression)),
            "+" | "-" | "<<" => return Err(not_a_condition()),
            _ => {
                if let Some(middle) = operands[1..operands.len() - 1].iter().find(|it| it.is("&")) {
                    let hint =
                        "conditions are joined with `&&`; for flags, put this in parentheses";
                    return Err(middle
                        .place
                        .error("this `&` stands between two comparisons", hint));
                }
                (operands.windows(2).zip(operators))
                    .map(|(pair, operator)| {
                        self.comparison(&pair[0], operator, &pair[1], is_wanted)
                    })
                    .collect::<Checked<Vec<_>>>()?
            }
        };
        Ok(match <[Test; 1]>::try_from(tests) {
            Ok([only]) => only,
            Err(tests) if (operators[0] == "||") == is_wanted => Test::Any(tests),
            Err(tests) => Test::All(tests),
        })
    }

    fn comparison(
        &mut self,
        left: &Expression,
        operator: &str,
        right: &Expression,
        is_wanted: bool,
    ) -> Checked<Test> {
        let Some(comparison) = Comparison::spelt(operator) else {
            return self.glob_test(left, right, is_wanted);
        };
        let operands = [self.operand(left)?, self.operand(right)?];
        let is_equality = matches!(comparison, Comparison::Equal | Comparison::Unequal);
        for (own, other, place, comparison) in [
            (&operands[0], &operands[1], &left.place, comparison),
            (&operands[1], &operands[0], &right.place, comparison.mirrored()),
        ] {
            let need = match other {
                Operand::Int(number) => Need::Compared(comparison, *number),
                Operand::Text(_) if is_equality => Need::Text,
                Operand::Variable { index, .. } if is_equality => match self.types(*index).next() {
                    // A string may be null. The other turn of this loop judges any other number.
                    Some(leaf) if leaf.is_text() && matches!(own, Operand::Int(_)) => continue,
                    Some(leaf) if leaf.is_text() => Need::Text,
                    Some(_) if !matches!(own, Operand::Text(_)) => Need::Number,
                    _ => continue,
                },
                _ => Need::Number,
            };
            self.require(own, need, place)?;
        }
        let variables = operands[0].variables() | operands[1].variables();
        let comparison = if is_wanted { comparison } else { comparison.negated() };
        let [left, right] = operands;
        Ok(Test::Compare { left, comparison, right, variables })
    }

    fn glob_test(
        &mut self,
        left: &Expression,
        glob: &Expression,
        is_wanted: bool,
    ) -> Checked<Test> {
        let hint = "write `Path matches \"/tmp/*\"`";
        let subject @ Operand::Variable { index: variable, .. } = self.operand(left)? else {
            return Err(left.place.error("`matches` needs a variable on its left", hint));
        };
        let Form::Text(glob) = &glob.form else {
            return Err(glob.place.error("`matches` needs a glob in quotes on its right", hint));
        };
        self.require(&subject, Need::Text, &left.place)?;
        Ok(Test::Matches { variable, glob: Glob(WildMatch::new(glob)), is_wanted })
    }

    fn types(&self, variable: usize) -> impl Iterator<Item = Leaf> {
        self.declared.iter().filter(move |(own, _)| *own == variable).map(|(_, leaf)| *leaf)
    }

    /// Checks a use of `operand`. What a variable with no `fn` line is, only the program can say.
    fn require(&mut self, operand: &Operand, need: Need, place: &Place) -> Checked<()> {
        let objection = match operand {
            &Operand::Variable { index, .. } => {
                self.needs.push((index, need));
                self.types(index).find_map(|leaf| need.objection(leaf))
            }
            Operand::Text(_) => need.objection(Leaf::CString),
            _ => need.objection(Leaf::Unknown),
        };
        let hint = match (operand, need) {
            (Operand::Variable { .. }, Need::Text) => "give it the type `str` in its `fn` line",
            (Operand::Variable { .. }, _) => "change the condition or the `fn` line",
            _ => "a string can be compared only with a variable, by `==` or `!=`",
        };
        match objection {
            Some(objection) => Err(place.error(format!("`{}` {objection}", place.text()), hint)),
            None => Ok(()),
        }
    }

    fn number(&mut self, expression: &Expression) -> Checked<Operand> {
        let operand = self.operand(expression)?;
        self.require(&operand, Need::Number, &expression.place)?;
        Ok(operand)
    }

    fn operand(&mut self, expression: &Expression) -> Checked<Operand> {
        let place = &expression.place;
        let operand = match &expression.form {
            Form::Int(int) => Operand::Int(*int),
            Form::Text(text) => Operand::Text(text.clone()),
            Form::Name(name) => self.variable(name, place)?,
            Form::Group(inner) if inner.is("|") => self.constant(inner)?,
            Form::Group(inner) => self.operand(inner)?,
            Form::Negative(inner) => Operand::Sum(vec![(-1, self.number(inner)?)]),
            Form::Chain(..) if expression.is("|") => return Err(misplaced_bar(expression)),
            Form::Chain(..) if expression.is("<<") => self.constant(expression)?,
            Form::Chain(terms, _) if expression.is("&") => {
                let terms: Vec<_> =
                    terms.iter().map(|term| self.number(term)).collect::<Checked<_>>()?;
                if terms.contains(&Operand::Int(0)) {
                    let hint = "a flag that is 0 is tested like `Flags & O_ACCMODE == O_RDONLY`";
                    return Err(place.error("this is always 0", hint));
                }
                Operand::Mask(terms)
            }
            Form::Chain(terms, operators) if expression.is("+") || expression.is("-") => {
                let signs = ["+"].iter().chain(operators).map(|&it| if it == "-" { -1 } else { 1 });
                let terms = signs.zip(terms).map(|(sign, term)| Ok((sign, self.number(term)?)));
                Operand::Sum(terms.collect::<Checked<_>>()?)
            }
            Form::Chain(..) | Form::Not(_) => {
                let hint = "join conditions with `&&` or `||`";
                return Err(place.error("this is a condition, not a value", hint));
            }
        };
        Ok(operand.number(&Unread(0)).map_or(operand, Operand::Int))
    }

    fn constant(&self, expression: &Expression) -> Checked<Operand> {
        let mut refuse = |name: &str, place: &Place| {
            self.variable(name, place)?;
            let hint = "only numbers and constants can be joined with `|` or `<<`";
            Err(place.error(format!("`{name}` is a variable"), hint))
        };
        constants::evaluate(expression, &mut refuse).map(Operand::Int)
    }

    fn variable(&self, name: &str, place: &Place) -> Checked<Operand> {
        let Some(index) = self.variables.iter().position(|variable| variable == name) else {
            let hint = constants::misspelling(name)
                .or_else(|| text::suggestion(name, self.variables))
                .unwrap_or_else(|| {
                    format!("use it in one of the clause's calls, or add `const {name} = VALUE;`")
                });
            let message = format!("`{name}` is neither a variable of this clause nor a constant");
            return Err(place.error(message, hint));
        };
        let is_unsigned = self.types(index).any(|leaf| leaf == Leaf::POINTER);
        Ok(Operand::Variable { index, is_unsigned })
    }
}

/// `Flags & A | B` and `X == 1 | 2` would not mean what they seem to.
fn misplaced_bar(expression: &Expression) -> ContractError {
    let hint = "conditions are joined with `||`; flags are joined like `Flags & (A | B)`";
    expression.place.error("`|` needs parentheses here", hint)
}
