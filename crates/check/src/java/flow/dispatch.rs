//! What a call runs, given one object that its receiver may be.

use std::{cell::RefCell, rc::Rc};

use rustc_hash::FxHashMap;

use super::Object;
use crate::{
    java::{
        body::{Callee, Lifted},
        hierarchy::{ClassId, Hierarchy, OBJECT, Selector},
    },
    term::FunctionIndex,
};

/// A call through one of the JDK's types, on an unknown object, is followed only if the program has
/// at most this many methods that it could run. Otherwise every `run` and `close` would call all others.
const MAX_THROUGH_THE_JDK: usize = 16;
/// A call that could run more methods than this goes through a hub.
const MAX_DIRECT: usize = 4;

/// The loaded code that a call may run.
#[derive(Clone)]
pub(in crate::java) enum Reach {
    One(FunctionIndex),
    Few(Rc<[FunctionIndex]>),
    /// A made-up function calls all of these, and every such call calls that. The edges are then
    /// the sum of the calls and the methods, and not their product.
    Hub(FunctionIndex, Rc<[FunctionIndex]>),
}

impl Reach {
    pub(in crate::java) fn methods(&self) -> &[FunctionIndex] {
        match self {
            Self::One(only) => std::slice::from_ref(only),
            Self::Few(all) | Self::Hub(_, all) => all,
        }
    }

    /// The functions that the call has an edge to.
    pub(in crate::java) fn callees(&self) -> &[FunctionIndex] {
        match self {
            Self::One(only) | Self::Hub(only, _) => std::slice::from_ref(only),
            Self::Few(all) => all,
        }
    }
}

pub(in crate::java) struct Dispatch {
    /// The most that is known of the receiver's class.
    pub(in crate::java) class: ClassId,
    pub(in crate::java) reach: Option<Reach>,
    /// It may run code that is not loaded.
    pub(in crate::java) is_foreign: bool,
    /// It may run loaded code that `reach` leaves out.
    pub(in crate::java) is_unfollowed: bool,
}

#[derive(Default)]
pub(in crate::java) struct Dispatcher<'a> {
    /// The lambdas that implement each interface, or one that extends it.
    lambdas: FxHashMap<ClassId, Vec<FunctionIndex>>,
    by_type: RefCell<FxHashMap<(ClassId, Selector<'a>), Option<Reach>>>,
    /// What each hub calls. Their functions are numbered on from the last body.
    pub(super) hubs: RefCell<Vec<Rc<[FunctionIndex]>>>,
}

impl<'a> Dispatcher<'a> {
    pub(in crate::java) fn new(hierarchy: &Hierarchy, lifted: &Lifted) -> Self {
        let mut lambdas: FxHashMap<_, Vec<_>> = FxHashMap::default();
        for (function, lambda) in (hierarchy.methods.len() as FunctionIndex..).zip(&lifted.lambdas)
        {
            for &interface in
                hierarchy.class(lambda.interface).lineage.iter().filter(|&&own| own != OBJECT)
            {
                lambdas.entry(interface).or_default().push(function);
            }
        }
        Self { lambdas, ..Self::default() }
    }

    /// `None` if the object cannot be the receiver of this call.
    pub(in crate::java) fn dispatch(
        &self,
        hierarchy: &Hierarchy<'a>,
        lifted: &Lifted,
        callee: Callee<'a>,
        object: Object,
    ) -> Option<Dispatch> {
        let one = |class, target: Option<FunctionIndex>| Dispatch {
            class,
            reach: target.map(Reach::One),
            is_foreign: target.is_none(),
            is_unfollowed: false,
        };
        let is_below = hierarchy.is_subtype(object.class, callee.class);
        let class = if is_below { object.class } else { callee.class };
        let fits = match object.allocation {
            Some(_) => hierarchy.may_fit(object.class, callee.class),
            None => hierarchy.may_overlap(object.class, callee.class),
        };
        if !fits {
            return None;
        }
        if let Some(bound) = callee.bound_target(hierarchy) {
            return Some(one(class, bound));
        }
        if let Some(allocation) = object.allocation {
            let lambda = allocation.lambda.filter(|&own| implements(lifted, own, callee.selector));
            return Some(one(class, hierarchy.body_of(object.class, callee.selector).or(lambda)));
        }
        let reach = self.of_type(hierarchy, lifted, class, callee.selector);
        let is_unfollowed = reach.is_none()
            && (!hierarchy.implementations(class, callee.selector).is_empty()
                || self.lambdas.contains_key(&class));
        Some(Dispatch {
            class,
            is_unfollowed,
            is_foreign: reach.is_none() || hierarchy.file(class).is_none(),
            reach,
        })
    }

    /// Every method and lambda that a call could run on an object of this type.
    pub(super) fn candidates(
        &self,
        hierarchy: &Hierarchy<'a>,
        lifted: &Lifted,
        class: ClassId,
        selector: Selector<'a>,
    ) -> Vec<FunctionIndex> {
        let lambdas = self.lambdas.get(&class).into_iter().flatten().copied();
        let lambdas = lambdas.filter(|&own| implements(lifted, own, selector));
        hierarchy.implementations(class, selector).iter().copied().chain(lambdas).collect()
    }

    fn of_type(
        &self,
        hierarchy: &Hierarchy<'a>,
        lifted: &Lifted,
        class: ClassId,
        selector: Selector<'a>,
    ) -> Option<Reach> {
        let info = hierarchy.class(class);
        let is_of_the_jdk = info.loaded.is_none() && info.name.starts_with("java.");
        if class == OBJECT || is_of_the_jdk && info.is_container {
            return None;
        }
        let mut cache = self.by_type.borrow_mut();
        let reach = cache.entry((class, selector)).or_insert_with(|| {
            let all: Rc<[_]> = self.candidates(hierarchy, lifted, class, selector).into();
            match all.len() {
                0 => None,
                count if is_of_the_jdk && count > MAX_THROUGH_THE_JDK => None,
                count if count <= MAX_DIRECT => Some(Reach::Few(all)),
                _ => {
                    let mut hubs = self.hubs.borrow_mut();
                    hubs.push(all.clone());
                    Some(Reach::Hub((lifted.bodies.len() + hubs.len() - 1) as FunctionIndex, all))
                }
            }
        });
        reach.clone()
    }
}

/// Whether the call is of a lambda's one method. A callback with no name is that of any lambda.
fn implements(lifted: &Lifted, lambda: FunctionIndex, (name, _): Selector) -> bool {
    name.is_empty() || lifted.lambda(lambda).is_some_and(|own| own.name == name)
}
