//! Which objects a second thread can get at: tasks, unknown objects, what static fields hold, and
//! all that can be reached from those.

use rustc_hash::FxHashSet;

use super::{Flow, NO_IDENTITY, ObjectId, Place};
use crate::{
    java::body::{ELEMENT, Lifted},
    term::Base,
};

pub(super) fn spread(flow: &mut Flow, lifted: &Lifted) {
    // For each object, the fields that the program uses on it.
    let mut fields = vec![Vec::new(); flow.objects.len()];
    let (mut seen, mut work) = (FxHashSet::default(), Vec::new());
    for body in &lifted.bodies {
        let addresses =
            body.stores.iter().map(|store| store.address).chain(body.reads.iter().copied());
        for address in addresses.filter(|address| address.offset != ELEMENT) {
            let holders = flow.objects_of(&lifted.loads, address.base.into());
            if address.base == Base::Global || holders.is_empty() {
                work.push(Place::Field(address.offset));
            } else {
                holders.iter().for_each(|&holder| fields[holder as usize].push(address.offset));
            }
        }
        for store in body.stores.iter().filter(|store| store.address.offset == ELEMENT) {
            let holders = flow.objects_of(&lifted.loads, store.address.base.into());
            if holders.iter().any(|&holder| flow.object(holder).identity == NO_IDENTITY) {
                work.extend(super::place_of(&lifted.loads, store.value));
            }
        }
    }
    let inside = |object: ObjectId| {
        let own = fields[object as usize].iter().map(|&offset| Place::Field(offset));
        own.chain([Place::Elements(object)])
    };
    let mut is_shared = std::mem::take(&mut flow.is_shared);
    work.extend(
        (0..)
            .zip(&is_shared)
            .filter(|(_, is_shared)| **is_shared)
            .flat_map(|(object, _)| inside(object)),
    );
    while let Some(place) = work.pop() {
        if seen.insert(place) {
            for &object in flow.at(place) {
                if !std::mem::replace(&mut is_shared[object as usize], true) {
                    work.extend(inside(object));
                }
            }
        }
    }
    flow.is_shared = is_shared;
}
