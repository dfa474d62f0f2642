//! Resolves indexes into the constant pool. Each entry is resolved once, however often it is named.

use std::sync::Arc;

use noak::reader::cpool::{self, ConstantPool, Index, Item, MethodKind};
use rustc_hash::{FxHashMap, FxHashSet};

use super::{Damage, check_field_descriptor, check_method_descriptor};
use crate::{CallSite, Constant, Handle, HandleKind, Invoke, Member, Name};

/// Every name read so far, so that the classes of a program share one copy of each.
#[derive(Debug, Default)]
pub(crate) struct Names(FxHashSet<Name>);

impl Names {
    fn share(&mut self, text: &str) -> Name {
        if let Some(name) = self.0.get(text) {
            return name.clone();
        }
        let name = Name::from(text);
        self.0.insert(name.clone());
        name
    }
}

pub(super) struct Pool<'p, 'a> {
    pub(super) raw: &'p ConstantPool<'a>,
    names: &'p mut Names,
    /// Texts and class names, by their index.
    texts: FxHashMap<u16, Name>,
    members: FxHashMap<u16, Arc<Member>>,
}

impl<'p, 'a> Pool<'p, 'a> {
    pub(super) fn new(raw: &'p ConstantPool<'a>, names: &'p mut Names) -> Self {
        Self { raw, names, texts: FxHashMap::default(), members: FxHashMap::default() }
    }

    pub(super) fn share(&mut self, text: &str) -> Name {
        self.names.share(text)
    }

    pub(super) fn text(&mut self, index: Index<cpool::Utf8<'a>>) -> Result<Name, Damage> {
        let raw = self.raw.get(index)?.content;
        let name = self.texts.entry(index.as_u16()).or_insert_with(|| match raw.to_str() {
            Some(text) => self.names.share(text),
            None => self.names.share(&raw.chars_lossy().collect::<String>()),
        });
        Ok(name.clone())
    }

    /// The binary name of a class, or the descriptor of an array.
    pub(super) fn class(&mut self, index: Index<cpool::Class<'a>>) -> Result<Name, Damage> {
        let spelling = self.raw.get(index)?.name;
        if let Some(name) = self.texts.get(&index.as_u16()) {
            return Ok(name.clone());
        }
        let text = self.text(spelling)?;
        let name = if text.starts_with('[') { text } else { self.share(&text.replace('/', ".")) };
        self.texts.insert(index.as_u16(), name.clone());
        Ok(name)
    }

    pub(super) fn field<T>(&mut self, index: Index<T>) -> Result<Arc<Member>, Damage> {
        self.member(index.as_u16(), true)
    }

    pub(super) fn method<T>(&mut self, index: Index<T>) -> Result<Arc<Member>, Damage> {
        self.member(index.as_u16(), false)
    }

    fn member(&mut self, index: u16, is_field: bool) -> Result<Arc<Member>, Damage> {
        let (class, name_and_type) = match (self.raw.get(Index::<Item<'a>>::new(index)?)?, is_field)
        {
            (Item::FieldRef(raw), true) => (raw.class, raw.name_and_type),
            (Item::MethodRef(raw), false) => (raw.class, raw.name_and_type),
            (Item::InterfaceMethodRef(raw), false) => (raw.class, raw.name_and_type),
            (_, true) => return Err(Damage::malformed(format!("constant {index} is no field"))),
            (_, false) => return Err(Damage::malformed(format!("constant {index} is no method"))),
        };
        if let Some(member) = self.members.get(&index) {
            return Ok(member.clone());
        }
        let (name, descriptor) = self.name_and_type(name_and_type, is_field)?;
        let member = Arc::new(Member { class: self.class(class)?, name, descriptor });
        self.members.insert(index, member.clone());
        Ok(member)
    }

    fn name_and_type(
        &mut self,
        index: Index<cpool::NameAndType<'a>>,
        is_field: bool,
    ) -> Result<(Name, Name), Damage> {
        let raw = self.raw.get(index)?;
        let descriptor = self.text(raw.descriptor)?;
        if is_field {
            check_field_descriptor(&descriptor)?;
        } else {
            check_method_descriptor(&descriptor)?;
        }
        Ok((self.text(raw.name)?, descriptor))
    }

    pub(super) fn call_site(
        &mut self,
        index: Index<cpool::InvokeDynamic<'a>>,
    ) -> Result<Arc<CallSite>, Damage> {
        let raw = self.raw.get(index)?;
        let (name, descriptor) = self.name_and_type(raw.name_and_type, false)?;
        Ok(Arc::new(CallSite { bootstrap: raw.bootstrap_method_attr.into(), name, descriptor }))
    }

    pub(super) fn handle(&mut self, raw: &cpool::MethodHandle<'a>) -> Result<Handle, Damage> {
        let kind = match raw.kind {
            MethodKind::GetField
            | MethodKind::GetStatic
            | MethodKind::PutField
            | MethodKind::PutStatic => HandleKind::Field,
            MethodKind::InvokeVirtual => HandleKind::Invoke(Invoke::Virtual),
            MethodKind::InvokeStatic => HandleKind::Invoke(Invoke::Static),
            MethodKind::InvokeSpecial => HandleKind::Invoke(Invoke::Special),
            MethodKind::InvokeInterface => HandleKind::Invoke(Invoke::Interface),
            MethodKind::NewInvokeSpecial => HandleKind::New,
        };
        Ok(Handle { kind, member: self.member(raw.reference.as_u16(), kind == HandleKind::Field)? })
    }

    pub(super) fn constant(&mut self, index: Index<Item<'a>>) -> Result<Constant, Damage> {
        Ok(match self.raw.get(index)? {
            Item::Integer(raw) => Constant::Int(raw.value),
            Item::Long(raw) => Constant::Long(raw.value),
            Item::Float(raw) => Constant::Float(raw.value),
            Item::Double(raw) => Constant::Double(raw.value),
            Item::String(raw) => Constant::String(self.text(raw.string)?),
            Item::Class(_) => Constant::Class(self.class(Index::new(index.as_u16())?)?),
            Item::MethodType(raw) => Constant::MethodType(self.text(raw.descriptor)?),
            Item::MethodHandle(raw) => Constant::Handle(self.handle(raw)?),
            Item::Dynamic(raw) => Constant::Dynamic(self.name_and_type(raw.name_and_type, true)?.1),
            _ => return Err(Damage::malformed(format!("constant {} is no value", index.as_u16()))),
        })
    }
}
