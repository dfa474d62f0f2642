//! The classes that were given, with what is needed to resolve a name and to find its users.

use std::{
    collections::{HashMap, HashSet},
    fmt,
    hash::{Hash, Hasher},
    ops::Deref,
};

use contractmon_classfile::{Class, Constant, Field, Member, Method, Op, Type};

/// A reference that compares by address.
pub(crate) struct Id<'a, T>(pub(crate) &'a T);

impl<T> Clone for Id<'_, T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Id<'_, T> {}

impl<T> PartialEq for Id<'_, T> {
    fn eq(&self, other: &Self) -> bool {
        std::ptr::eq(self.0, other.0)
    }
}

impl<T> Eq for Id<'_, T> {}

impl<T> Hash for Id<'_, T> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        std::ptr::hash(self.0, state);
    }
}

impl<T> Deref for Id<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0
    }
}

pub(crate) type ClassRef<'a> = Id<'a, Class>;

impl<'a> ClassRef<'a> {
    pub(crate) fn fields(self) -> impl Iterator<Item = FieldRef<'a>> {
        self.0.fields.iter().map(move |field| FieldRef { class: self, field: Id(field) })
    }

    pub(crate) fn methods(self) -> impl Iterator<Item = MethodRef<'a>> {
        self.0.methods.iter().map(move |method| MethodRef { class: self, method: Id(method) })
    }

    pub(crate) fn ty(self) -> Type<'a> {
        Type::Object(&self.0.name)
    }

    /// Whether `name` is its full name, or the end of it, with `.` or `$` before a nested class.
    pub(crate) fn is_called(self, name: &str) -> bool {
        is_spelling_of(name, &self.name)
    }
}

/// Whether `spelling` is the type `name`, with or without its package.
pub(crate) fn is_spelling_of(spelling: &str, name: &str) -> bool {
    format!(".{}", name.replace('$', ".")).ends_with(&format!(".{}", spelling.replace('$', ".")))
}

/// A class name without its package.
pub(crate) fn simple_name(name: &str) -> &str {
    name.rsplit('.').next().unwrap_or(name)
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct FieldRef<'a> {
    pub(crate) class: ClassRef<'a>,
    pub(crate) field: Id<'a, Field>,
}

impl<'a> FieldRef<'a> {
    pub(crate) fn name(self) -> &'a str {
        &self.field.0.name
    }

    pub(crate) fn ty(self) -> Type<'a> {
        self.field.0.ty()
    }

    pub(crate) fn is_static(self) -> bool {
        self.field.flags.is_static()
    }
}

impl fmt::Display for FieldRef<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}.{}", simple_name(&self.class.name), self.field.name)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct MethodRef<'a> {
    pub(crate) class: ClassRef<'a>,
    pub(crate) method: Id<'a, Method>,
}

impl<'a> MethodRef<'a> {
    pub(crate) fn name(self) -> &'a str {
        &self.method.0.name
    }

    pub(crate) fn is_static(self) -> bool {
        self.method.flags.is_static()
    }

    /// Whether it is a constructor or the static initializer.
    pub(crate) fn is_initializer(self) -> bool {
        self.name().starts_with('<')
    }

    pub(crate) fn ops(self) -> impl Iterator<Item = &'a Op> {
        self.method.0.code.iter().flat_map(|code| &code.instructions).map(|each| &each.op)
    }
}

impl fmt::Display for MethodRef<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}.{}", self.class.name, self.method.name)
    }
}

/// Every class given. Of several with one name, the first counts.
#[derive(Default)]
pub(crate) struct Program<'a> {
    pub(crate) classes: Vec<ClassRef<'a>>,
    by_name: HashMap<&'a str, usize>,
    subtypes: HashMap<ClassRef<'a>, Vec<ClassRef<'a>>>,
    /// The method of each instruction that reads or writes a field, and whether it writes.
    users: HashMap<FieldRef<'a>, Vec<(MethodRef<'a>, bool)>>,
    callers: HashMap<MethodRef<'a>, Vec<MethodRef<'a>>>,
    /// Lambda bodies and referenced methods, each with the name of the method that it implements.
    handles: HashMap<MethodRef<'a>, &'a str>,
}

impl<'a> Program<'a> {
    pub(crate) fn new(classes: &'a [Class]) -> Self {
        let mut program = Self::default();
        for class in classes {
            program.by_name.entry(&class.name).or_insert_with(|| {
                program.classes.push(Id(class));
                program.classes.len() - 1
            });
        }
        for class in program.classes.clone() {
            for parent in program.supertypes(class).into_iter().skip(1) {
                program.subtypes.entry(parent).or_default().push(class);
            }
            class.methods().for_each(|method| program.index(method));
        }
        program
    }

    fn index(&mut self, method: MethodRef<'a>) {
        for op in method.ops() {
            match op {
                Op::GetField(member) | Op::GetStatic(member) => self.add_use(member, method, false),
                Op::PutField(member) | Op::PutStatic(member) => self.add_use(member, method, true),
                Op::Invoke(_, member) => {
                    if let Some(callee) = self.method(member) {
                        self.callers.entry(callee).or_default().push(method);
                    }
                }
                Op::InvokeDynamic(site) => {
                    for argument in &method.class.0.bootstraps[site.bootstrap].arguments {
                        if let Constant::Handle(handle) = argument {
                            let body = self.method(&handle.member);
                            self.handles.extend(body.map(|body| (body, &*site.name)));
                            if let Some(body) =
                                body.filter(|body| !body.method.flags.is_synthetic())
                            {
                                self.callers.entry(body).or_default().push(method);
                            }
                        }
                    }
                }
                _ => {}
            }
        }
    }

    fn add_use(&mut self, member: &Member, method: MethodRef<'a>, is_write: bool) {
        if let Some(field) = self.field(member) {
            self.users.entry(field).or_default().push((method, is_write));
        }
    }

    pub(crate) fn class(&self, name: &str) -> Option<ClassRef<'a>> {
        self.by_name.get(name).map(|&index| self.classes[index])
    }

    pub(crate) fn class_of(&self, ty: Type<'_>) -> Option<ClassRef<'a>> {
        self.class(&ty.class_name()?)
    }

    pub(crate) fn number(&self, class: ClassRef<'a>) -> usize {
        self.by_name[&*class.name]
    }

    /// The class and its superclasses, as far as they were given.
    pub(crate) fn chain(&self, class: ClassRef<'a>) -> Vec<ClassRef<'a>> {
        let mut chain = vec![class];
        while let Some(parent) = chain[chain.len() - 1].superclass.as_ref()
            && let Some(parent) = self.class(parent).filter(|parent| !chain.contains(parent))
        {
            chain.push(parent);
        }
        chain
    }

    /// The chain, and then its interfaces.
    pub(crate) fn supertypes(&self, class: ClassRef<'a>) -> Vec<ClassRef<'a>> {
        let mut all = self.chain(class);
        let mut seen: HashSet<_> = all.iter().copied().collect();
        let mut next = 0;
        while let Some(&each) = all.get(next) {
            let interfaces = each.0.interfaces.iter().filter_map(|name| self.class(name));
            all.extend(interfaces.filter(|&interface| seen.insert(interface)));
            next += 1;
        }
        all
    }

    pub(crate) fn subtypes(&self, class: ClassRef<'a>) -> &[ClassRef<'a>] {
        self.subtypes.get(&class).map_or(&[], Vec::as_slice)
    }

    /// The first superclass that was not given.
    pub(crate) fn library_base(&self, class: ClassRef<'a>) -> Option<&'a str> {
        self.chain(class).last()?.0.superclass.as_deref()
    }

    pub(crate) fn field_named(&self, class: ClassRef<'a>, name: &str) -> Option<FieldRef<'a>> {
        self.supertypes(class).into_iter().flat_map(Id::fields).find(|field| field.name() == name)
    }

    pub(crate) fn field(&self, member: &Member) -> Option<FieldRef<'a>> {
        self.field_named(self.class(&member.class)?, &member.name)
    }

    /// The method that an object of `class` runs for this name and descriptor.
    pub(crate) fn find(
        &self,
        class: ClassRef<'a>,
        name: &str,
        descriptor: &str,
    ) -> Option<MethodRef<'a>> {
        let fitting = (self.supertypes(class).into_iter().flat_map(Id::methods))
            .filter(|each| each.name() == name && &*each.method.descriptor == descriptor);
        fitting.min_by_key(|each| each.class.flags.is_interface() && each.method.code.is_none())
    }

    pub(crate) fn method(&self, member: &Member) -> Option<MethodRef<'a>> {
        self.find(self.class(&member.class)?, &member.name, &member.descriptor)
    }

    /// The other methods that a virtual call of `method` on a `receiver` may run.
    pub(crate) fn overriders(
        &self,
        receiver: ClassRef<'a>,
        method: MethodRef<'a>,
    ) -> Vec<MethodRef<'a>> {
        if method.is_static() || method.is_initializer() || method.method.flags.is_private() {
            return Vec::new();
        }
        let mut seen = HashSet::from([method]);
        let subtypes = self.subtypes(receiver).iter();
        let found =
            subtypes.filter_map(|&c| self.find(c, method.name(), &method.method.descriptor));
        found.filter(|&each| seen.insert(each)).collect()
    }

    pub(crate) fn users(&self, field: FieldRef<'a>) -> &[(MethodRef<'a>, bool)] {
        self.users.get(&field).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn callers(&self, method: MethodRef<'a>) -> &[MethodRef<'a>] {
        self.callers.get(&method).map_or(&[], Vec::as_slice)
    }

    /// The interface method that `method` implements through a lambda or a method reference.
    pub(crate) fn implemented_by_handle(&self, method: MethodRef<'a>) -> Option<&'a str> {
        self.handles.get(&method).copied()
    }

    /// Whether every call of the method is an instruction in the classes given.
    pub(crate) fn is_internal(&self, method: MethodRef<'a>) -> bool {
        let flags = method.method.flags;
        (flags.is_private() || flags.is_synthetic() && flags.is_static())
            && !method.is_initializer()
            && self.callers(method).iter().any(|&caller| caller != method)
            && !self.handles.contains_key(&method)
    }

    /// Whether the field could be declared `final`: nothing but its initializers can write it.
    pub(crate) fn is_effectively_final(&self, field: FieldRef<'a>) -> bool {
        let flags = field.field.flags;
        let initializes = |method: MethodRef<'a>| {
            method.class == field.class
                && method.is_initializer()
                && method.is_static() == field.is_static()
        };
        !(flags.is_public() || flags.is_protected() || flags.is_volatile())
            && self.users(field).iter().all(|&(method, is_write)| !is_write || initializes(method))
    }
}
