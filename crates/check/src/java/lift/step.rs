//! What each instruction does to the frame. Calls are in `calls`.

use contractmon_classfile::{Comparison, Constant, Kind, Member, Op, Type};
use smallvec::SmallVec;

use super::{Unreadable, walk::Walker};
use crate::{
    graph::Assumption,
    java::{
        body::{Allocation, ELEMENT, Literal, merged},
        hierarchy::{ARRAY, ClassId, OBJECT, SITES_PER_INSTRUCTION},
        jdk,
    },
    role::Role,
    term::{Base, Site, Store, Term},
};

/// What the walk needs to know of an instruction.
#[derive(Default)]
pub(super) struct Outcome {
    pub(super) changes_locals: bool,
    /// For a branch on the result of a call: what holds if it jumps, and if it does not.
    pub(super) assumptions: Option<[Option<Assumption>; 2]>,
}

impl<'a> Walker<'_, '_, 'a> {
    /// `is_contained` says that a handler takes whatever the instruction throws.
    pub(super) fn step(&mut self, op: &'a Op, is_contained: bool) -> Result<Outcome, Unreadable> {
        let mut outcome = Outcome::default();
        match op {
            Op::Nop | Op::Goto(_) | Op::Ret(_) => {}
            Op::Jsr(_) => self.push(Term::UNKNOWN, 1),
            Op::Push(constant) => {
                let value = self.constant(constant);
                self.push(value, constant.slots());
            }
            Op::Load(kind, slot) => self.push(self.frame[usize::from(*slot)], kind.slots()),
            Op::Store(kind, slot) => {
                self.frame[usize::from(*slot)] = self.pop(kind.slots())?;
                outcome.changes_locals = true;
            }
            Op::Increment(slot, _) => {
                self.frame[usize::from(*slot)] = self.computed(&[self.frame[usize::from(*slot)]]);
                outcome.changes_locals = true;
            }
            Op::Pop(slots) => drop(self.pop((*slots).into())?),
            Op::Dup { slots, under } => {
                let below = self.below(usize::from(slots + under))?;
                let copy =
                    SmallVec::<[Term; 2]>::from_slice(&self.frame[below + usize::from(*under)..]);
                self.frame.splice(below..below, copy);
            }
            Op::Swap => {
                let below = self.below(2)?;
                self.frame.swap(below, below + 1);
            }

            Op::Arithmetic(kind, operation) => {
                use contractmon_classfile::Arithmetic::{Shl, Shr, UShr};
                let right = if matches!(operation, Shl | Shr | UShr) { 1 } else { kind.slots() };
                self.compute(&[right, kind.slots()], kind.slots())?;
            }
            Op::Negate(kind) => self.compute(&[kind.slots()], kind.slots())?,
            Op::Compare(kind, _) => self.compute(&[kind.slots(); 2], 1)?,
            Op::ArrayLength => self.compute(&[1], 1)?,
            Op::Convert(Kind::Int, Kind::Long) => self.push(Term::UNKNOWN, 1),
            Op::Convert(from, to) => self.compute(&[from.slots()], to.slots())?,
            Op::InstanceOf(_) => {
                let object = self.pop(1)?;
                let answer = self.computed(&[object]);
                self.memory.tested.insert(answer, object);
                self.push(answer, 1);
            }
            Op::CheckCast(class) => self.cast(self.lifter.hierarchy.id(class))?,

            Op::If(_, comparison, _) => {
                let value = self.pop(1)?;
                outcome.assumptions = self.branch(value, *comparison, Term::number(0));
            }
            Op::IfCompare(_, comparison, _) => {
                let (right, left) = (self.pop(1)?, self.pop(1)?);
                outcome.assumptions = self.branch(left, *comparison, right);
            }
            Op::Switch(_) => {
                let value = self.pop(1)?;
                self.body.branches.push((self.tail, value));
            }
            Op::Return(kind) => {
                let value = kind.map(|kind| self.pop(kind.slots())).transpose()?;
                self.body.returns.extend(value.filter(|value| !self.body.returns.contains(value)));
                self.memory.returning.push(self.tail);
            }
            Op::Throw => {
                self.memory.has_own_throw |= !self.pop(1)?.is_unknown();
                self.may_throw.push(self.tail);
                self.body.throws.extend((!is_contained).then_some(self.tail));
            }

            Op::GetField(field) => {
                let object = self.pop(1)?;
                self.read_field(object, field);
            }
            Op::GetStatic(field) => self.read_field(Base::Global.into(), field),
            Op::PutField(field) | Op::PutStatic(field) => {
                let value = self.pop(field.ty().slots())?;
                let object =
                    if matches!(op, Op::PutField(_)) { self.pop(1)? } else { Base::Global.into() };
                let address = self.address_of(object, field);
                self.body.stores.push(Store { address, value });
            }
            Op::ArrayLoad(kind) => {
                let (index, array) = (self.pop(1)?, self.pop(1)?);
                let element = self.array_element(array, index, *kind);
                self.push(element, kind.slots());
            }
            Op::ArrayStore(kind) => {
                let (value, _, array) = (self.pop(kind.slots())?, self.pop(1)?, self.pop(1)?);
                self.store_element(
                    array,
                    if *kind == Kind::Reference { value } else { Term::number(0) },
                );
            }
            Op::New(class) => {
                let object = self.new_object(self.lifter.hierarchy.id(class));
                self.push(object, 1);
            }
            Op::NewArray(dimensions, _) => {
                self.frame.truncate(self.below((*dimensions).into())?);
                let array = self.allocate(Base::Made(self.site), ARRAY);
                self.push(array, 1);
            }

            Op::MonitorEnter | Op::MonitorExit => {
                let object = self.pop(1)?;
                let enters = Role::Locks { shared: false, success: None };
                self.synchronise(
                    if *op == Op::MonitorEnter { enters } else { Role::Unlocks },
                    object,
                );
            }
            Op::Invoke(kind, method) => self.invoke(*kind, method)?,
            Op::InvokeDynamic(call_site) => self.invoke_dynamic(call_site)?,
        }
        Ok(outcome)
    }

    /// The height of the frame under its top `slots`.
    fn below(&self, slots: usize) -> Result<usize, Unreadable> {
        self.frame
            .len()
            .checked_sub(slots)
            .filter(|&height| height >= self.locals)
            .ok_or(Unreadable)
    }

    pub(super) fn pop(&mut self, slots: usize) -> Result<Term, Unreadable> {
        let height = self.below(slots)?;
        let value = self.frame.get(height).copied().unwrap_or_default();
        self.frame.truncate(height);
        Ok(value)
    }

    pub(super) fn push(&mut self, value: Term, slots: usize) {
        self.frame.extend(&[value, Term::UNKNOWN][..slots]);
    }

    fn constant(&mut self, constant: &'a Constant) -> Term {
        match *constant {
            Constant::Null => Term::number(0),
            Constant::Int(number) => Term::number(number),
            Constant::Long(number) if i32::try_from(number).is_ok() => Term::number(number as i32),
            Constant::String(ref text) => self.lifter.literal(Literal::Text(text)),
            Constant::Class(ref class) => self.lifter.literal(Literal::Class(class)),
            _ => self.computed(&[]),
        }
    }

    /// A value that the current instruction works out from `operands`.
    pub(super) fn computed(&mut self, operands: &[Term]) -> Term {
        let base = Base::Computed(self.site);
        let variables =
            operands.iter().filter(|operand| !matches!(operand.base, Base::Number | Base::Global));
        self.body.operands.extend(variables.map(|&operand| (base, operand)));
        base.into()
    }

    /// Pops operands of these widths, the topmost first, and pushes what is computed from them.
    fn compute(&mut self, widths: &[usize], result: usize) -> Result<(), Unreadable> {
        let operands: SmallVec<[Term; 2]> =
            widths.iter().map(|&width| self.pop(width)).collect::<Result<_, _>>()?;
        let value = self.computed(&operands);
        self.push(value, result);
        Ok(())
    }

    /// A cast straight after a call says what that call's result is, as erased generics leave it.
    fn cast(&mut self, class: ClassId) -> Result<(), Unreadable> {
        let value = self.frame[self.below(1)?];
        let before = Site(self.site.0.wrapping_sub(SITES_PER_INSTRUCTION));
        if value.base == Base::Result(before) || value.base == Base::Merged(before, merged::CALLED)
        {
            self.lifter.lifted.types.insert(value.base, class);
        }
        Ok(())
    }

    fn branch(
        &mut self,
        left: Term,
        comparison: Comparison,
        right: Term,
    ) -> Option<[Option<Assumption>; 2]> {
        let deciding = [left, right].into_iter().filter(|value| value.base != Base::Number);
        self.body.branches.extend(deciding.map(|value| (self.tail, value)));
        let mut jumps = match comparison {
            Comparison::Eq => [false, true, false],
            Comparison::Ne => [true, false, true],
            Comparison::Lt => [true, false, false],
            Comparison::Ge => [false, true, true],
            Comparison::Gt => [false, false, true],
            Comparison::Le => [true, true, false],
        };
        let (value, operand) = match (left.base, right.base) {
            (_, Base::Number) => (left, right.offset),
            (Base::Number, _) => {
                jumps.reverse();
                (right, left.offset)
            }
            _ => return None,
        };
        let object = self.memory.tested.get(&value).filter(|_| operand == 0);
        let Base::Result(call) = object.unwrap_or(&value).base else { return None };
        let ways = [jumps, jumps.map(|jumps| !jumps)].map(|goes_on| {
            // An object that fails an `instanceof` may or may not be null.
            (object.is_none() || !goes_on[1]).then_some(Assumption {
                call,
                operand,
                is_signed: true,
                goes_on,
            })
        });
        self.lifter.lifted.watched.contains(&call).then_some(ways)
    }

    fn address_of(&mut self, object: Term, field: &'a Member) -> Term {
        let offset =
            self.lifter.field(self.lifter.hierarchy.id(&field.class), &field.name, field.ty());
        // The field is worth knowing even where the object is not.
        let is_lost = matches!(object.base, Base::Unknown | Base::Number) || object.offset != 0;
        Term { base: if is_lost { Base::Computed(self.site) } else { object.base }, offset }
    }

    fn read_field(&mut self, object: Term, field: &'a Member) {
        let address = self.address_of(object, field);
        self.body.reads.push(address);
        let loads = &self.lifter.lifted.loads;
        let mut value = loads.load(address);
        if value.is_unknown() {
            // The engine follows only so many fields, one after another.
            value = loads.load(Term { base: Base::Computed(self.site), ..address });
        }
        let is_flag =
            field.ty() == Type::Object("java/lang/Boolean") && &*field.class == "java.lang.Boolean";
        self.push(
            if is_flag { Term::number((&*field.name == "TRUE").into()) } else { value },
            field.ty().slots(),
        );
    }

    fn array_element(&mut self, array: Term, index: Term, kind: Kind) -> Term {
        let is_known = !array.is_unknown() && !index.is_unknown();
        if let Some(&element) = self.memory.elements.get(&[array, index]).filter(|_| is_known) {
            return element;
        }
        let element = match kind {
            Kind::Reference => {
                self.body
                    .operands
                    .extend([array, index].map(|operand| (Base::Result(self.site), operand)));
                self.element_of(array, Base::Result(self.site), OBJECT)
            }
            _ => self.computed(&[array, index]),
        };
        self.memory.elements.insert([array, index], element);
        element
    }

    /// Makes `value` stand for any element of an array or container.
    pub(super) fn element_of(&mut self, container: Term, value: Base, ty: ClassId) -> Term {
        self.body.elements.push((value, container));
        self.lifter.lifted.taken_out.insert(value);
        self.lifter.lifted.types.insert(value, ty);
        value.into()
    }

    pub(super) fn store_element(&mut self, container: Term, value: Term) {
        let is_lost = container.is_unknown() || container.offset != 0;
        let base = if is_lost { Base::Computed(self.site) } else { container.base };
        self.body.stores.push(Store { address: Term { base, offset: ELEMENT }, value });
    }

    /// Makes `value` a new object of exactly this class.
    pub(super) fn allocate(&mut self, value: Base, class: ClassId) -> Term {
        self.lifter
            .lifted
            .allocations
            .insert(value, Allocation { site: self.site, class, lambda: None });
        value.into()
    }

    /// An object with an `equals` of its own may equal one that another thread made, so the engine
    /// is told that it could be any other.
    pub(super) fn new_object(&mut self, class: ClassId) -> Term {
        let hierarchy = self.lifter.hierarchy;
        let made = self.allocate(Base::Made(self.site), class);
        if !jdk::is_value(hierarchy, class) {
            return made;
        }
        let alias = Base::Merged(self.site, merged::ALIAS);
        self.lifter.lifted.merges.insert(alias, [made, Term::UNKNOWN].into());
        self.allocate(alias, class)
    }
}
