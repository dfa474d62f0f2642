//! Which objects each value may be, and so which methods each call may run.
//!
//! An object is an allocation site, or else an *unknown* object of some type, which stands for what
//! the JDK, reflection or an unseen caller provides. Objects flow along assignments, whatever their
//! order and whoever the caller. A field is one place in all objects of its class, while each array
//! or container has its own elements. `solve` works this out, `dispatch` says what a call runs on one
//! object, and `sharing` which objects a second thread can get at.

mod dispatch;
mod sharing;
mod solve;

use std::rc::Rc;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;

pub(super) use self::dispatch::{Dispatcher, Reach};
use super::{
    body::{Allocation, Lifted},
    hierarchy::{ClassId, Hierarchy},
    jdk,
};
use crate::{
    progress::Progress,
    term::{Base, FunctionIndex, Loads, Site, Term},
};

/// An index into [`Flow::objects`].
pub(super) type ObjectId = u32;
type PlaceId = u32;

#[derive(Clone, Copy)]
pub(super) struct Object {
    /// Its class, or for an unknown object one of its supertypes.
    pub(super) class: ClassId,
    /// `None` for an unknown object.
    pub(super) allocation: Option<Allocation>,
    /// Equal for two ids of one object. An unknown container has that of the place where it turned
    /// up, and any other unknown object has [`NO_IDENTITY`].
    pub(super) identity: u32,
}

pub(super) const NO_IDENTITY: u32 = 0;

/// Something that holds objects.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Place {
    Value(Base),
    Field(i32),
    Elements(ObjectId),
}

pub(super) struct Flow {
    pub(super) objects: Vec<Object>,
    places: FxHashMap<Place, PlaceId>,
    /// For each place.
    held: Vec<SmallVec<[ObjectId; 4]>>,
    /// For each object, whether a second thread can get at it.
    is_shared: Vec<bool>,
    /// For each function, whether some call or thread was seen to run it.
    pub(super) is_called: Vec<bool>,
    /// For each site that starts a thread, the functions that it may run, each with its object.
    pub(super) tasks: FxHashMap<Site, Vec<(FunctionIndex, ObjectId)>>,
    /// What each hub calls. See [`Reach::Hub`].
    pub(super) hubs: Vec<Rc<[FunctionIndex]>>,
}

impl Flow {
    pub(super) fn of<'a>(
        hierarchy: &Hierarchy<'a>,
        lifted: &Lifted<'a>,
        dispatcher: &Dispatcher<'a>,
        progress: &Progress,
    ) -> Self {
        let mut flow = solve::solve(hierarchy, lifted, dispatcher, progress);
        sharing::spread(&mut flow, lifted);
        flow
    }

    pub(super) fn object(&self, id: ObjectId) -> Object {
        self.objects[id as usize]
    }

    fn at(&self, place: Place) -> &[ObjectId] {
        self.places.get(&place).map_or(&[], |&id| &self.held[id as usize])
    }

    /// The objects that a value may be. With none, nothing is known of it.
    pub(super) fn objects_of(&self, loads: &Loads, term: Term) -> &[ObjectId] {
        place_of(loads, term).map_or(&[], |place| self.at(place))
    }

    /// Whether the program's calls pass the value on, directly or not.
    pub(super) fn is_used(&self, value: Base) -> bool {
        self.places.contains_key(&Place::Value(value))
    }

    pub(super) fn is_shared(&self, object: ObjectId) -> bool {
        self.is_shared[object as usize]
    }

    /// Whether two objects could be one, or be equal as keys. `trusts_identity` takes an unknown
    /// container to be none of those that turn up elsewhere.
    pub(super) fn may_be_same(
        &self,
        hierarchy: &Hierarchy,
        pair: [ObjectId; 2],
        trusts_identity: bool,
    ) -> bool {
        let [one, other] = pair.map(|id| self.object(id));
        let [ours, theirs] = [one, other].map(|object| hierarchy.class(object.class));
        let is_half = |name: &str| {
            name.strip_prefix(jdk::LOCKS)
                .is_some_and(|rest| rest.contains("ReadWrite") || rest == "Lock")
        };
        if one.identity == other.identity && one.identity != NO_IDENTITY
            || is_half(&ours.name) && is_half(&theirs.name)
        {
            return true;
        }
        match (one.allocation, other.allocation) {
            (Some(_), Some(_)) => one.class == other.class && jdk::is_value(hierarchy, one.class),
            _ if trusts_identity
                && ours.is_container
                && theirs.is_container
                && one.identity != other.identity =>
            {
                false
            }
            (Some(_), None) => hierarchy.may_fit(one.class, other.class),
            (None, Some(_)) => hierarchy.may_fit(other.class, one.class),
            (None, None) => hierarchy.may_overlap(one.class, other.class),
        }
    }
}

/// `None` for a number, which is also how `null` is spelt.
fn place_of(loads: &Loads, term: Term) -> Option<Place> {
    Some(match term.base {
        Base::Number => return None,
        Base::Load(id) if loads.address(id).offset > 0 => Place::Field(loads.address(id).offset),
        Base::Computed(_) => Place::Value(Base::Unknown),
        base => Place::Value(base),
    })
}
