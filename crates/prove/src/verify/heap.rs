//! The heap, the access set and the rest of the ghost state, as a history of changes.
//!
//! The paper relates one heap to the next by quantified formulas. Here a heap is a [`Version`] in a
//! graph of [`Change`]s, and reading a cell walks back through it to build a term for that one
//! cell. Queries then have no quantifiers but the user's, and the solver can give counterexamples.
//!
//! An object is a number. Null is 0, and objects that existed when the method began are positive.
//! Later ones count down from -1: each `new` takes the next number, and each event that hides
//! allocations, such as a call or a lock's acquisition, takes a whole range.

use std::collections::{HashMap, HashSet};

use contractmon_classfile::Type;

use super::arithmetic::range;
use crate::{
    model::{Lock, Mode},
    program::FieldRef,
    smt::{Sort, Term, Terms},
};

/// More objects than any contract can tell apart.
const RANGE: i128 = 1 << 16;
/// A collection's size is kept as its element at this index.
pub(super) const SIZE: i32 = -1;

/// The unit of access within an object.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Slot<'a> {
    Field(FieldRef<'a>),
    /// All elements of an array or a collection.
    Content,
}

/// A map from objects to numbers.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Key<'a> {
    Value(Slot<'a>),
    /// 0, or the [`Mode`] in which this thread may use the slot.
    Access(Slot<'a>),
    Constant(FieldRef<'a>),
    Length,
    /// How many times this thread holds the lock.
    Held(Lock<'a>, Mode),
    Shared,
    /// The object is being constructed, and no other thread can know it.
    Building,
    /// The array or collection was let go, and can never be in a footprint.
    Released,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Cell<'a> {
    pub(super) key: Key<'a>,
    pub(super) object: Term<'a>,
    pub(super) index: Option<Term<'a>>,
}

impl<'a> Key<'a> {
    pub(super) fn of(self, object: Term<'a>) -> Cell<'a> {
        Cell { key: self, object, index: None }
    }
}

pub(super) fn element<'a>(object: Term<'a>, index: Term<'a>) -> Cell<'a> {
    Cell { key: Key::Value(Slot::Content), object, index: Some(index) }
}

/// A member of a set of locations, if `when` holds.
#[derive(Clone)]
pub(super) struct Location<'a> {
    pub(super) when: Term<'a>,
    pub(super) object: Term<'a>,
    pub(super) slot: Slot<'a>,
    /// How a report names it.
    pub(super) name: String,
}

/// When `slot` of `object` is in `set`.
pub(super) fn contains<'a>(set: &[Location<'a>], object: Term<'a>, slot: Slot<'a>) -> Term<'a> {
    let fitting = set.iter().filter(|member| member.slot == slot);
    let never = object.equals(object).not();
    fitting.fold(never, |so_far, member| so_far.or(member.when.and(member.object.equals(object))))
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Version(usize);

#[derive(Clone)]
pub(super) enum Change<'a> {
    /// The start of a method, which may have been given access to something.
    Start {
        has_access: bool,
    },
    Store(Cell<'a>, Term<'a>),
    /// A new object, zeroed and accessible.
    Allocate(Term<'a>),
    /// The other version if the condition holds.
    Merge(Term<'a>, Version),
    /// Other threads run. What this thread has no access to may change.
    Interfere,
    /// A method runs that may write these locations, and may pass access on.
    Call {
        writes: Vec<Location<'a>>,
        transfers: bool,
    },
    /// These maps become unknown.
    Forget(Vec<Key<'a>>),
    /// The content of this object becomes unknown.
    Scramble(Term<'a>),
    /// The access set is just this, to evaluate an invariant in.
    Only(Vec<Location<'a>>, Mode),
}

struct Node<'a> {
    previous: Version,
    change: Change<'a>,
    /// The lowest object that exists.
    newest: i128,
    doubt: Option<String>,
}

pub(super) struct Heap<'a> {
    terms: &'a Terms,
    nodes: Vec<Node<'a>>,
    pub(super) newest: i128,
    functions: HashMap<(Version, Key<'a>), usize>,
    known: HashMap<(Version, Cell<'a>), Term<'a>>,
    /// The cells that were used so far. A loop's invariant is guessed from them.
    pub(super) seen: Vec<Cell<'a>>,
    is_seen: HashSet<Cell<'a>>,
}

impl<'a> Heap<'a> {
    pub(super) fn new(terms: &'a Terms) -> Self {
        let (functions, known, is_seen) = Default::default();
        Self { terms, nodes: Vec::new(), newest: 0, functions, known, seen: Vec::new(), is_seen }
    }

    pub(super) fn start(&mut self, has_access: bool) -> Version {
        self.change(Version(0), Change::Start { has_access })
    }

    pub(super) fn new_object(&mut self) -> Term<'a> {
        self.newest -= 1;
        self.terms.int(self.newest)
    }

    /// Leaves room for objects that unseen code makes.
    pub(super) fn reserve(&mut self) {
        self.newest -= RANGE;
    }

    pub(super) fn change(&mut self, previous: Version, change: Change<'a>) -> Version {
        self.doubtful_change(previous, change, None)
    }

    /// A change whose unknown values may be more than can really happen.
    pub(super) fn doubtful_change(
        &mut self,
        previous: Version,
        change: Change<'a>,
        doubt: Option<String>,
    ) -> Version {
        if matches!(change, Change::Interfere | Change::Call { .. } | Change::Forget(_)) {
            self.reserve();
        }
        self.nodes.push(Node { previous, change, newest: self.newest, doubt });
        Version(self.nodes.len() - 1)
    }

    /// Stores `value` if `when` holds.
    pub(super) fn store(
        &mut self,
        at: &mut Version,
        cell: Cell<'a>,
        when: Term<'a>,
        value: Term<'a>,
    ) {
        if !when.is_false() {
            let value = when.choose(value, self.read(*at, cell));
            *at = self.change(*at, Change::Store(cell, value));
        }
    }

    pub(super) fn read(&mut self, at: Version, cell: Cell<'a>) -> Term<'a> {
        let is_closed = cell.object.is_closed() && cell.index.is_none_or(Term::is_closed);
        if is_closed && self.is_seen.insert(cell) {
            self.seen.push(cell);
        }
        self.look_up(at, cell)
    }

    /// Whether a ghost flag is set.
    pub(super) fn flag(&mut self, at: Version, key: Key<'a>, object: Term<'a>) -> Term<'a> {
        self.read(at, key.of(object)).is(0).not()
    }

    pub(super) fn may(
        &mut self,
        at: Version,
        mode: Mode,
        object: Term<'a>,
        slot: Slot<'a>,
    ) -> Term<'a> {
        self.read(at, Key::Access(slot).of(object)).at_least(mode as i32)
    }

    fn look_up(&mut self, at: Version, cell: Cell<'a>) -> Term<'a> {
        if let Some(&value) = self.known.get(&(at, cell)) {
            return value;
        }
        let value = self.compute(at, cell);
        self.known.insert((at, cell), value);
        value
    }

    fn compute(&mut self, at: Version, cell: Cell<'a>) -> Term<'a> {
        let (terms, previous) = (self.terms, self.nodes[at.0].previous);
        let access =
            |heap: &mut Self, slot| heap.look_up(previous, Key::Access(slot).of(cell.object));
        // When the change applies to the cell, and its value then. `None` is an unknown value.
        let (applies, value) = match (&self.nodes[at.0].change, cell.key) {
            (Change::Start { has_access: false }, Key::Access(_))
            | (Change::Start { .. }, Key::Held(..) | Key::Building | Key::Released) => {
                return terms.int(0);
            }
            (Change::Start { .. }, _) => return self.unknown(at, cell),
            (Change::Store(stored, value), key) if stored.key == key => {
                let same_index = stored.index.zip(cell.index).map(|(a, b)| a.equals(b));
                (stored.object.equals(cell.object).and(terms.all(same_index)), Some(*value))
            }
            (Change::Allocate(object), Key::Value(_) | Key::Constant(_) | Key::Shared) => {
                (object.equals(cell.object), Some(terms.int(0)))
            }
            (Change::Allocate(object), Key::Access(_)) => {
                (object.equals(cell.object), Some(terms.int(Mode::Write as i32)))
            }
            (&Change::Merge(condition, other), _) => (condition, Some(self.look_up(other, cell))),
            (Change::Interfere, Key::Value(slot)) => (access(self, slot).is(0), None),
            (Change::Call { writes, .. }, Key::Value(slot)) => {
                (contains(writes, cell.object, slot).or(access(self, slot).is(0)), None)
            }
            (Change::Call { writes, transfers }, Key::Access(slot)) => {
                let may_be_lost = terms.bool(*transfers).and(contains(writes, cell.object, slot));
                (may_be_lost.or(access(self, slot).is(0)), None)
            }
            (Change::Call { transfers: true, .. }, Key::Shared) => {
                (self.look_up(previous, cell).is(0), None)
            }
            (Change::Forget(keys), key) => (terms.bool(keys.contains(&key)), None),
            (Change::Scramble(object), Key::Value(Slot::Content)) => {
                (object.equals(cell.object), None)
            }
            (Change::Only(set, mode), Key::Access(slot)) => {
                let is_member = contains(set, cell.object, slot);
                return is_member.choose(terms.int(*mode as i32), terms.int(0));
            }
            _ => (terms.bool(false), None),
        };
        if applies.is_false() {
            return self.look_up(previous, cell);
        }
        let value = value.unwrap_or_else(|| self.unknown(at, cell));
        if applies.is_true() { value } else { applies.choose(value, self.look_up(previous, cell)) }
    }

    /// The value that the change at `at` leaves in a cell, of which only the type is known.
    fn unknown(&mut self, at: Version, cell: Cell<'a>) -> Term<'a> {
        let (terms, node) = (self.terms, &self.nodes[at.0]);
        let doubt = node.doubt.clone().filter(|_| matches!(cell.key, Key::Value(_)));
        let function =
            *self.functions.entry((at, cell.key)).or_insert_with(|| terms.declare(doubt));
        let arguments: Vec<Term<'a>> = [cell.object].into_iter().chain(cell.index).collect();
        let value = terms.apply(function, &arguments, Sort::Int);
        let count = value.between(0, i32::MAX.into());
        value.with_axiom(match cell.key {
            Key::Value(Slot::Field(field)) | Key::Constant(field) => match field.ty() {
                Type::Object(_) | Type::Array(_) => {
                    cell.object.at_least(node.newest).implies(value.at_least(node.newest))
                }
                ty => terms.all(range(ty).map(|(low, high)| value.between(low, high))),
            },
            Key::Value(Slot::Content) => terms.all(cell.index.map(|it| it.is(SIZE).implies(count))),
            Key::Access(_) => value.between(0, Mode::Write as i128),
            _ => count,
        })
    }

    /// The maps that may differ between `earlier` and `later`, and whether other threads ran.
    /// Changes to objects newer than `newest` are left out.
    pub(super) fn changed(
        &mut self,
        earlier: Version,
        later: Version,
        newest: i128,
    ) -> (Vec<Key<'a>>, bool) {
        let (mut keys, mut stored, mut interfered) = (Vec::new(), Vec::new(), false);
        let mut is_pending = vec![false; later.0 + 1];
        is_pending[later.0] = true;
        for at in (earlier.0 + 1..=later.0).rev() {
            if !is_pending[at] {
                continue;
            }
            let node = &self.nodes[at];
            is_pending[node.previous.0] = true;
            match &node.change {
                Change::Store(cell, _) if cell.object.constant().is_some_and(|it| it < newest) => {}
                Change::Store(cell, _) => stored.push(*cell),
                Change::Merge(_, other) => is_pending[other.0] = true,
                Change::Interfere => interfered |= node.doubt.is_none(),
                Change::Call { writes, transfers } => {
                    keys.extend(writes.iter().map(|location| Key::Value(location.slot)));
                    if *transfers {
                        keys.extend(writes.iter().map(|location| Key::Access(location.slot)));
                        keys.push(Key::Shared);
                    }
                }
                Change::Forget(forgotten) => keys.extend(forgotten),
                Change::Scramble(_) => keys.push(Key::Value(Slot::Content)),
                Change::Start { .. } | Change::Allocate(_) | Change::Only(..) => {}
            }
        }
        for cell in stored {
            // Access that is given up and regained is as it was, but the value may not be.
            if let Key::Access(slot) = cell.key {
                keys.push(Key::Value(slot));
            }
            if self.look_up(earlier, cell) != self.look_up(later, cell) {
                keys.push(cell.key);
            }
        }
        (keys, interfered)
    }
}
