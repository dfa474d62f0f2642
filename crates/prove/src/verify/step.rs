//! The meaning of each instruction.

use contractmon_classfile::{Arithmetic, Code, Constant, Kind, Op, Type};

use super::{
    arithmetic::{Integers, OBJECT, compare, type_of},
    flow::Outflow,
    heap::Key,
    run::{Run, Step},
    state::{Origin, State, Value},
};

impl<'a> Run<'_, 'a> {
    /// Executes one instruction, and adds the states that follow it to `outflow`.
    pub(super) fn step(
        &mut self,
        code: &'a Code,
        at: u32,
        mut state: State<'a>,
        outflow: &mut Outflow<'a>,
    ) -> Step<'a> {
        let op = &code.instructions[at as usize].op;
        match op {
            Op::Return(kind) => {
                let result = kind.map(|kind| self.pop(&mut state, kind.slots())).transpose()?;
                state.stack = result.into_iter().collect();
                outflow.returns.push((at, state));
                return Ok(());
            }
            Op::Throw => {
                let exception = self.pop(&mut state, 1)?;
                self.let_escape(&mut state, exception)?;
                if matches!(exception.origin, Origin::Made(_)) {
                    self.throw_if(&mut state, self.always(), None, outflow);
                } else {
                    self.dispatch(state, None, outflow);
                }
                return Ok(());
            }
            Op::If(..) | Op::IfCompare(..) | Op::Goto(_) | Op::Switch(_) => {
                self.jump(op, &mut state, outflow)?;
            }
            Op::Jsr(_) | Op::Ret(_) => return Err(self.unmodelled("it has a `jsr` subroutine")),
            _ => self.use_heap(op, &mut state, outflow)?,
        }
        if op.falls_through() {
            outflow.jumps.push((at + 1, state));
        }
        Ok(())
    }

    fn jump(&mut self, op: &Op, state: &mut State<'a>, outflow: &mut Outflow<'a>) -> Step<'a> {
        let cases = match *op {
            Op::If(_, comparison, target) => {
                vec![(compare(self.pop(state, 1)?.term, comparison, self.terms.int(0)), target)]
            }
            Op::IfCompare(_, comparison, target) => {
                let (b, a) = (self.pop(state, 1)?, self.pop(state, 1)?);
                vec![(compare(a.term, comparison, b.term), target)]
            }
            Op::Switch(ref switch) => {
                let value = self.pop(state, 1)?.term;
                let cases = switch.cases.iter().map(|&(case, target)| (value.is(case), target));
                cases.chain([(self.always(), switch.default)]).collect()
            }
            _ => op.targets().map(|target| (self.always(), target)).collect(),
        };
        for (condition, target) in cases {
            outflow.jumps.push((target, state.branch(condition)));
            state.reach = state.reach.and(condition.not());
        }
        Ok(())
    }

    fn use_heap(&mut self, op: &'a Op, state: &mut State<'a>, out: &mut Outflow<'a>) -> Step<'a> {
        match op {
            Op::GetField(member) | Op::GetStatic(member) => {
                let object = self.receiver(matches!(op, Op::GetField(_)), state, out)?;
                let value = self.get_field(state, member, object)?;
                state.push(value);
            }
            Op::PutField(member) | Op::PutStatic(member) => {
                let value = self.pop(state, member.ty().slots())?;
                let object = self.receiver(matches!(op, Op::PutField(_)), state, out)?;
                self.put_field(state, member, object, value)?;
            }
            Op::ArrayLoad(kind) => self.load_element(state, *kind, out)?,
            Op::ArrayStore(kind) => self.store_element(state, *kind, out)?,
            Op::ArrayLength => {
                let array = self.pop(state, 1)?;
                self.dereference(state, array, out);
                let length = self.heap.read(state.heap, Key::Length.of(array.term));
                state.push(Value::new(length, Type::Int));
            }
            Op::NewArray(dimensions, descriptor) => {
                self.new_array(state, *dimensions, descriptor, out)?
            }
            Op::New(class) => {
                self.impure("makes an object")?;
                let object = Value::new(self.heap.new_object(), Type::Object(class));
                let object = Value { origin: Origin::Made(class), ..object };
                let is_container = self.library_class(class).is_some_and(crate::jdk::is_container);
                let object = if is_container { self.new_content(state, object) } else { object };
                state.push(object);
            }
            Op::Invoke(kind, member) => self.invoke(state, *kind, member, out)?,
            Op::InvokeDynamic(site) => self.invoke_dynamic(state, site, out)?,
            Op::MonitorEnter => {
                let object = self.pop(state, 1)?;
                self.dereference(state, object, out);
                let block = self.enter_monitor(state, object)?;
                state.blocks.push(block);
            }
            Op::MonitorExit => {
                let object = self.pop(state, 1)?;
                let block = state.blocks.pop().filter(|block| block.object == object.term);
                let block = block.ok_or_else(|| self.unmodelled("its monitors are not nested"))?;
                self.exit_monitor(state, &block)?;
            }
            _ => self.compute(op, state, out)?,
        }
        Ok(())
    }

    fn receiver(
        &mut self,
        has_one: bool,
        state: &mut State<'a>,
        outflow: &mut Outflow<'a>,
    ) -> Step<'a, Option<Value<'a>>> {
        let object = has_one.then(|| self.pop(state, 1)).transpose()?;
        object.inspect(|&object| self.dereference(state, object, outflow));
        Ok(object)
    }

    fn compute(&mut self, op: &'a Op, state: &mut State<'a>, out: &mut Outflow<'a>) -> Step<'a> {
        let result = match *op {
            Op::Push(ref constant) => self.constant(constant)?,
            Op::Load(_, slot) => self.local(state, slot)?,
            Op::Arithmetic(kind, operation) => {
                let is_shift =
                    matches!(operation, Arithmetic::Shl | Arithmetic::Shr | Arithmetic::UShr);
                let b = self.pop(state, if is_shift { 1 } else { kind.slots() })?;
                let a = self.pop(state, kind.slots())?;
                if matches!(kind, Kind::Int | Kind::Long)
                    && matches!(operation, Arithmetic::Div | Arithmetic::Rem)
                {
                    self.throw_if(state, b.term.is(0), Some("ArithmeticException"), out);
                }
                self.calculate(state, type_of(kind), a, operation, b)?
            }
            Op::Negate(kind) => {
                let (zero, value) =
                    (self.constant(&Constant::Int(0))?, self.pop(state, kind.slots())?);
                self.calculate(state, type_of(kind), zero, Arithmetic::Sub, value)?
            }
            Op::Convert(from, to) => {
                let value = self.pop(state, from.slots())?;
                let target = Integers::of(self.terms, type_of(to));
                match target.filter(|_| matches!(from, Kind::Int | Kind::Long)) {
                    Some(_) if to == Kind::Long => Value::new(value.term, Type::Long),
                    Some(integers) => Value::new(integers.wrap(value.term), Type::Int),
                    None => self.floating(type_of(to))?,
                }
            }
            Op::Compare(kind, _) => {
                let (b, a) =
                    (self.pop(state, kind.slots())?.term, self.pop(state, kind.slots())?.term);
                let sign = a.lt(b).choose(self.terms.int(-1), b.lt(a).as_int());
                if kind == Kind::Long {
                    Value::new(sign, Type::Int)
                } else {
                    self.floating(Type::Int)?
                }
            }
            Op::CheckCast(ref name) => {
                let value = self.pop(state, 1)?;
                let ty = if name.starts_with('[') { Type::parse(name) } else { None };
                let ty = ty.unwrap_or(Type::Object(name));
                let is_known =
                    matches!(value.origin, Origin::CopyOf(_)) || self.is_subtype(value.ty, ty);
                if !is_known && !self.is_pure {
                    let fails = value.term.is(0).not().and(self.maybe());
                    self.throw_if(state, fails, Some("ClassCastException"), out);
                }
                Value { ty: if self.is_subtype(value.ty, ty) { value.ty } else { ty }, ..value }
            }
            Op::InstanceOf(_) => {
                self.impure("tests a type")?;
                let is_instance = self.pop(state, 1)?.term.is(0).not().and(self.maybe());
                Value::new(is_instance.as_int(), Type::Boolean)
            }
            _ => return self.shuffle(op, state),
        };
        state.push(result);
        Ok(())
    }

    /// The instructions that push no one result.
    fn shuffle(&mut self, op: &Op, state: &mut State<'a>) -> Step<'a> {
        let height = state.stack.len();
        match *op {
            Op::Nop => {}
            Op::Store(kind, slot) => {
                state.locals[usize::from(slot)] = Some(self.pop(state, kind.slots())?);
            }
            Op::Increment(slot, by) => {
                let (value, by) =
                    (self.local(state, slot)?, Value::new(self.terms.int(by), Type::Int));
                let sum = self.calculate(state, Type::Int, value, Arithmetic::Add, by)?;
                state.locals[usize::from(slot)] = Some(sum);
            }
            Op::Pop(slots) => drop(self.pop(state, slots.into())?),
            Op::Dup { slots, under } if usize::from(slots + under) <= height => {
                let copy = state.stack[height - usize::from(slots)..].to_vec();
                let position = height - usize::from(slots + under);
                state.stack.splice(position..position, copy);
            }
            Op::Swap if height >= 2 => state.stack.swap(height - 1, height - 2),
            _ => return Err(self.unmodelled("the operand stack is empty, so the code is damaged")),
        }
        Ok(())
    }

    fn local(&self, state: &State<'a>, slot: u16) -> Step<'a, Value<'a>> {
        state.locals[usize::from(slot)]
            .ok_or_else(|| self.unmodelled("a local variable has no value"))
    }

    pub(super) fn is_subtype(&self, ty: Type<'a>, of: Type<'a>) -> bool {
        let classes = self.program.class_of(ty).zip(self.program.class_of(of));
        ty == of || classes.is_some_and(|(class, of)| self.program.supertypes(class).contains(&of))
    }

    fn calculate(
        &mut self,
        state: &State<'a>,
        ty: Type<'a>,
        a: Value<'a>,
        operation: Arithmetic,
        b: Value<'a>,
    ) -> Step<'a, Value<'a>> {
        let Some(integers) = Integers::of(self.terms, ty) else { return self.floating(ty) };
        let exact = integers.exact(a.term, operation, b.term);
        if let Some(exact) = exact.filter(|_| self.prover.options.assume_no_overflow) {
            self.assume(state, integers.fits(exact));
            return Ok(Value::new(exact, ty));
        }
        let result = integers.apply(a.term, operation, b.term);
        if self.is_pure && result.doubt().is_some() && exact.is_none() {
            self.impure("has a bitwise operation that is only approximated")?;
        }
        Ok(Value::new(result, ty))
    }

    fn floating(&mut self, ty: Type<'a>) -> Step<'a, Value<'a>> {
        self.impure("uses floating point")?;
        Ok(self.arbitrary(ty, Some("floating point is not modelled".to_owned())))
    }

    pub(super) fn constant(&mut self, constant: &'a Constant) -> Step<'a, Value<'a>> {
        Ok(match constant {
            Constant::Null => Value::new(self.terms.int(0), OBJECT),
            Constant::Int(value) => Value::new(self.terms.int(*value), Type::Int),
            Constant::Long(value) => Value::new(self.terms.int(*value), Type::Long),
            Constant::Float(_) => self.floating(Type::Float)?,
            Constant::Double(_) => self.floating(Type::Double)?,
            Constant::Class(name) if let Some(class) = self.program.class(name) => Value {
                origin: Origin::Class(class),
                ..Value::new(self.class_object(class), OBJECT)
            },
            Constant::Dynamic(_) | Constant::Handle(_) => {
                return Err(self.unmodelled("it loads a dynamic constant or a method handle"));
            }
            Constant::String(_) | Constant::Class(_) | Constant::MethodType(_) => {
                self.impure("uses a string")?;
                let object = self.arbitrary(OBJECT, None);
                Value::new(object.term.with_axiom(object.term.at_least(1)), OBJECT)
            }
        })
    }
}
