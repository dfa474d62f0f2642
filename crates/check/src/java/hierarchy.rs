//! The classes of a program, how they are related, and which method a call on each one runs.

use std::{cell::RefCell, rc::Rc};

use contractmon_classfile::{Class, Field, Loaded, Method, Op, Type};
use rustc_hash::{FxHashMap, FxHashSet};

use super::jdk;
use crate::term::{FunctionIndex, Site};

/// An index into [`Hierarchy::classes`].
pub(super) type ClassId = u32;

pub(super) const OBJECT: ClassId = 0;
/// Stands for every array type.
pub(super) const ARRAY: ClassId = 1;

/// An instruction has two sites. The second is for the call that a method reference makes.
pub(super) const SITES_PER_INSTRUCTION: u32 = 2;
/// Keeps the work linear, whatever a damaged input says of its supertypes.
const MAX_SUPERTYPES: usize = 512;

/// A class that the program has, or only mentions.
#[derive(Default)]
pub(super) struct ClassInfo<'a> {
    /// Its binary name.
    pub(super) name: String,
    pub(super) loaded: Option<&'a Loaded>,
    /// It is in the input, and not only on the class path.
    pub(super) is_own: bool,
    /// It is loaded, or in the table of the JDK.
    is_known: bool,
    /// All of its supertypes are known.
    is_complete: bool,
    /// It is a collection, an atomic or the like: see [`jdk::CONTAINERS`].
    pub(super) is_container: bool,
    parents: Vec<ClassId>,
    /// Itself, its superclasses, and then its interfaces.
    pub(super) lineage: Vec<ClassId>,
    /// The loaded classes that have it in their lineage.
    subtypes: Vec<ClassId>,
}

/// A method of a loaded class. Its index in [`Hierarchy::methods`] is also that of its function.
pub(super) struct MethodInfo<'a> {
    pub(super) class: ClassId,
    pub(super) method: &'a Method,
    pub(super) first_site: Site,
}

/// A method's name and descriptor.
pub(super) type Selector<'a> = (&'a str, &'a str);

type Implementations<'a> = FxHashMap<(ClassId, Selector<'a>), Rc<[FunctionIndex]>>;

#[derive(Default)]
pub(super) struct Hierarchy<'a> {
    pub(super) classes: Vec<ClassInfo<'a>>,
    pub(super) methods: Vec<MethodInfo<'a>>,
    by_name: FxHashMap<String, ClassId>,
    /// By the name with slashes, as descriptors spell it.
    by_path: FxHashMap<String, ClassId>,
    selectors: FxHashMap<Selector<'a>, u32>,
    declared: FxHashMap<(ClassId, u32), FunctionIndex>,
    overlaps: RefCell<FxHashMap<[ClassId; 2], bool>>,
    implementations: RefCell<Implementations<'a>>,
}

impl<'a> Hierarchy<'a> {
    /// Of several classes with one name the first counts, as on a class path.
    pub(super) fn new(own: &'a [Loaded], libraries: &'a [Loaded]) -> Self {
        let mut all = Self::default();
        for name in ["java.lang.Object", "[]"] {
            all.describe(name, []);
        }
        let mut next_site = 0;
        for (is_own, classes) in [(true, own), (false, libraries)] {
            classes.iter().for_each(|loaded| all.add(loaded, is_own, &mut next_site));
        }
        for (name, parents) in jdk::classes() {
            if all.find(&name).is_none_or(|id| !all.class(id).is_known) {
                all.describe(&name, parents.iter().map(String::as_str));
            }
        }
        for index in 0..all.methods.len() {
            for instruction in
                all.methods[index].method.code.iter().flat_map(|code| &code.instructions)
            {
                match &instruction.op {
                    Op::Invoke(_, member) | Op::GetField(member) | Op::GetStatic(member) => {
                        all.intern(&member.class)
                    }
                    Op::New(class) | Op::CheckCast(class) => all.intern(class),
                    _ => continue,
                };
            }
        }
        all.relate();
        all
    }

    fn intern(&mut self, name: &str) -> ClassId {
        self.find(name).unwrap_or_else(|| {
            let id = self.classes.len() as ClassId;
            self.classes.push(ClassInfo { name: name.to_owned(), ..ClassInfo::default() });
            self.by_name.insert(name.to_owned(), id);
            self.by_path.insert(name.replace('.', "/"), id);
            id
        })
    }

    fn describe<'n>(&mut self, name: &str, parents: impl IntoIterator<Item = &'n str>) -> ClassId {
        let id = self.intern(name);
        let parents = parents.into_iter().map(|parent| self.intern(parent)).collect();
        let class = &mut self.classes[id as usize];
        (class.parents, class.is_known) = (parents, true);
        id
    }

    fn add(&mut self, loaded: &'a Loaded, is_own: bool, next_site: &mut u32) {
        let class = &loaded.class;
        if self.find(&class.name).is_some_and(|id| self.class(id).is_known) {
            return;
        }
        let parents = class.superclass.iter().chain(&class.interfaces);
        let id = self.describe(&class.name, parents.map(|parent| &**parent));
        let info = &mut self.classes[id as usize];
        (info.loaded, info.is_own) = (Some(loaded), is_own);
        for method in &class.methods {
            let fresh = self.selectors.len() as u32;
            let selector =
                *self.selectors.entry((&method.name, &method.descriptor)).or_insert(fresh);
            self.declared.insert((id, selector), self.methods.len() as FunctionIndex);
            self.methods.push(MethodInfo { class: id, method, first_site: Site(*next_site) });
            let length = method.code.as_ref().map_or(1, |code| code.instructions.len() as u32);
            *next_site += SITES_PER_INSTRUCTION * length;
        }
    }

    /// Fills in what follows from each class's direct supertypes.
    fn relate(&mut self) {
        let containers: Vec<_> =
            jdk::CONTAINERS.iter().filter_map(|name| self.find(name)).collect();
        for id in 0..self.classes.len() as ClassId {
            let lineage = self.lineage_of(id);
            if self.class(id).loaded.is_some() {
                lineage.iter().for_each(|&above| self.classes[above as usize].subtypes.push(id));
            }
            let is_complete = lineage.iter().all(|&above| self.class(above).is_known);
            let class = &mut self.classes[id as usize];
            class.is_container = lineage.iter().any(|above| containers.contains(above))
                || class.name.starts_with(jdk::ATOMICS);
            (class.lineage, class.is_complete) = (lineage, is_complete);
        }
    }

    fn lineage_of(&self, id: ClassId) -> Vec<ClassId> {
        let mut seen = FxHashSet::default();
        let chain =
            std::iter::successors(Some(id), |&own| self.class(own).parents.first().copied());
        let mut lineage: Vec<_> =
            chain.take(MAX_SUPERTYPES).take_while(|&own| seen.insert(own)).collect();
        let mut next = 0;
        while next < lineage.len().min(MAX_SUPERTYPES) {
            lineage
                .extend(self.class(lineage[next]).parents.iter().filter(|&&own| seen.insert(own)));
            next += 1;
        }
        lineage.extend(seen.insert(OBJECT).then_some(OBJECT));
        lineage
    }

    pub(super) fn class(&self, id: ClassId) -> &ClassInfo<'a> {
        &self.classes[id as usize]
    }

    /// The class file, if it was loaded.
    pub(super) fn file(&self, id: ClassId) -> Option<&'a Class> {
        self.class(id).loaded.map(|loaded| &loaded.class)
    }

    pub(super) fn method(&self, index: FunctionIndex) -> &MethodInfo<'a> {
        &self.methods[index as usize]
    }

    /// The method that a site is in, and the index of its instruction.
    pub(super) fn instruction_at(&self, site: Site) -> (FunctionIndex, u32) {
        let index =
            self.methods.partition_point(|method| method.first_site <= site).saturating_sub(1);
        let first = self.methods.get(index).map_or(0, |method| method.first_site.0);
        (index as FunctionIndex, (site.0 - first) / SITES_PER_INSTRUCTION)
    }

    pub(super) fn find(&self, name: &str) -> Option<ClassId> {
        if name.starts_with('[') && self.classes.len() > ARRAY as usize {
            return Some(ARRAY);
        }
        self.by_name.get(name).copied()
    }

    /// A class that nothing is known of is as good as `Object`.
    pub(super) fn id(&self, name: &str) -> ClassId {
        self.find(name).unwrap_or(OBJECT)
    }

    /// `None` for a primitive.
    pub(super) fn of_type(&self, ty: Type) -> Option<ClassId> {
        match ty {
            Type::Object(path) => Some(self.by_path.get(path).copied().unwrap_or(OBJECT)),
            Type::Array(_) => Some(ARRAY),
            _ => None,
        }
    }

    pub(super) fn is_subtype(&self, class: ClassId, of: ClassId) -> bool {
        self.class(class).lineage.contains(&of)
    }

    /// Whether it is the named class, or a subtype of it.
    pub(super) fn is_a(&self, class: ClassId, name: &str) -> bool {
        self.class(class).lineage.iter().any(|&above| self.class(above).name == name)
    }

    /// Whether an object of exactly this class could be held in a variable of type `bound`.
    pub(super) fn may_fit(&self, class: ClassId, bound: ClassId) -> bool {
        let above = self.class(bound);
        self.is_subtype(class, bound)
            || above.loaded.is_none() && !(above.is_known && self.class(class).is_complete)
    }

    /// Whether one object could be of both types.
    pub(super) fn may_overlap(&self, one: ClassId, other: ClassId) -> bool {
        if self.is_subtype(one, other) || self.is_subtype(other, one) {
            return true;
        }
        *self.overlaps.borrow_mut().entry([one.min(other), one.max(other)]).or_insert_with(|| {
            let mut sides = [one, other].map(|id| (self.class(id), id));
            sides.sort_by_key(|(class, _)| class.subtypes.len());
            let [(smaller, _), (larger, larger_id)] = sides;
            let is_open = |class: &ClassInfo| !class.is_known && !class.name.starts_with("java.");
            is_open(smaller) && !larger.is_own
                || is_open(larger) && !smaller.is_own
                || smaller.subtypes.iter().any(|&below| self.is_subtype(below, larger_id))
        })
    }

    /// The loaded method that `class` declares or inherits. One with a body wins over one without.
    pub(super) fn resolve(&self, class: ClassId, selector: Selector) -> Option<FunctionIndex> {
        let selector = *self.selectors.get(&selector)?;
        let declared = self
            .class(class)
            .lineage
            .iter()
            .filter_map(|&above| self.declared.get(&(above, selector)));
        let mut best: Option<FunctionIndex> = None;
        for &index in declared {
            let found = self.method(index);
            let has_body = !found.method.flags.is_abstract();
            if has_body && self.file(found.class).is_some_and(|file| !file.flags.is_interface()) {
                return Some(index);
            }
            // Of two default methods, that of the narrower interface counts.
            let is_better = best.map(|best| self.method(best)).is_none_or(|best| {
                has_body
                    && (best.method.flags.is_abstract() || self.is_subtype(found.class, best.class))
            });
            best = if is_better { Some(index) } else { best };
        }
        best
    }

    /// Likewise, if it has code.
    pub(super) fn body_of(&self, class: ClassId, selector: Selector) -> Option<FunctionIndex> {
        self.resolve(class, selector).filter(|&index| self.method(index).method.code.is_some())
    }

    /// Every method with code that a call could run on an object of this type.
    pub(super) fn implementations(
        &self,
        class: ClassId,
        selector: Selector<'a>,
    ) -> Rc<[FunctionIndex]> {
        let mut cache = self.implementations.borrow_mut();
        let found = cache.entry((class, selector)).or_insert_with(|| {
            let below = self.class(class).subtypes.iter();
            let mut found: Vec<_> =
                below.filter_map(|&below| self.body_of(below, selector)).collect();
            found.sort_unstable();
            found.dedup();
            found.into()
        });
        found.clone()
    }

    /// The field of this name that `class` declares or inherits, and the class that declares it.
    pub(super) fn field(&self, class: ClassId, name: &str) -> Option<(ClassId, &'a Field)> {
        let mut lineage = self.class(class).lineage.iter();
        lineage.find_map(|&above| Some((above, self.file(above)?.field(name)?)))
    }

    /// The class's name as source and contracts spell it. An anonymous class keeps its `$`.
    pub(super) fn spelling(&self, class: ClassId) -> String {
        let mut parts = self.class(class).name.split('$');
        let outermost = parts.next().unwrap_or_default().to_owned();
        parts.fold(outermost, |name, part| {
            let is_member = part.starts_with(char::is_alphabetic) && !name.ends_with(['.', '$']);
            name + if is_member { "." } else { "$" } + part
        })
    }

    /// Such as `shop.Cart.add`. A lambda loses its number, which changes as others are added.
    pub(super) fn method_name(&self, index: FunctionIndex) -> String {
        let MethodInfo { class, method, .. } = *self.method(index);
        let numbered = method.name.rsplit_once('$').filter(|(stem, _)| stem.starts_with("lambda$"));
        format!("{}.{}", self.spelling(class), numbered.map_or(&*method.name, |(stem, _)| stem))
    }

    /// The supertypes of the input's classes that are neither loaded nor the JDK's, in order.
    pub(super) fn missing_supertypes(&self) -> Vec<&str> {
        let missing = self.classes.iter().filter(|class| {
            !class.is_known
                && !jdk::has_package_of(&class.name)
                && class.subtypes.iter().any(|&below| self.class(below).is_own)
        });
        let mut names: Vec<_> = missing.map(|class| class.name.as_str()).collect();
        names.sort_unstable();
        names
    }
}
