//! A class and its members.

use std::sync::Arc;

use crate::{Code, Signature, Type};

/// A name or descriptor. Equal names that one [`Loader`](crate::Loader) read share their text.
pub type Name = Arc<str>;

/// The access flags of a class, a field or a method.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Flags(pub u16);

macro_rules! flag_tests {
    ($($(#[$doc:meta])* $test:ident = $bit:literal;)*) => {
        impl Flags {
            $($(#[$doc])* pub fn $test(self) -> bool { self.0 & $bit != 0 })*
        }
    };
}

flag_tests! {
    /// Whether it is `public`.
    is_public = 0x1;
    /// Whether the member is `private`.
    is_private = 0x2;
    /// Whether the member is `protected`.
    is_protected = 0x4;
    /// Whether the member is `static`.
    is_static = 0x8;
    /// Whether it is `final`.
    is_final = 0x10;
    /// Whether the method is `synchronized`.
    is_synchronized = 0x20;
    /// Whether the field is `volatile`.
    is_volatile = 0x40;
    /// Whether the compiler made the method to forward to one with a narrower signature.
    is_bridge = 0x40;
    /// Whether the method is `native`.
    is_native = 0x100;
    /// Whether the class is an interface.
    is_interface = 0x200;
    /// Whether the class or method is `abstract`.
    is_abstract = 0x400;
    /// Whether the compiler made it up.
    is_synthetic = 0x1000;
    /// Whether the class is an enum, or the field one of its constants.
    is_enum = 0x4000;
}

/// One class file.
#[derive(Debug, Clone)]
pub struct Class {
    /// Its binary name, such as `java.util.Map$Entry`.
    pub name: Name,
    /// The release of Java that it was compiled for, such as 17.
    pub release: u16,
    /// Its access flags.
    pub flags: Flags,
    /// The class that it extends. Only `java.lang.Object` and module descriptors have none.
    pub superclass: Option<Name>,
    /// The interfaces that it names itself.
    pub interfaces: Vec<Name>,
    /// The fields that it declares.
    pub fields: Vec<Field>,
    /// The methods that it declares.
    pub methods: Vec<Method>,
    /// Its annotations, visible at run time or not.
    pub annotations: Vec<Annotation>,
    /// What its `invokedynamic` instructions and dynamic constants call to link themselves.
    pub bootstraps: Vec<Bootstrap>,
    /// The name of its source file, without a folder.
    pub source_file: Option<Name>,
}

impl Class {
    /// The field of this name that the class declares.
    pub fn field(&self, name: &str) -> Option<&Field> {
        self.fields.iter().find(|field| &*field.name == name)
    }

    /// The method of this name and descriptor that the class declares.
    pub fn method(&self, name: &str, descriptor: &str) -> Option<&Method> {
        self.methods
            .iter()
            .find(|method| &*method.name == name && &*method.descriptor == descriptor)
    }

    /// Its package, which is empty for the unnamed one.
    pub fn package(&self) -> &str {
        self.name.rsplit_once('.').map_or("", |(package, _)| package)
    }

    /// The path of its source below a source root, such as `java/util/Map.java`.
    pub fn source_path(&self) -> Option<String> {
        let file = self.source_file.as_ref()?;
        Some(match self.package() {
            "" => file.to_string(),
            package => format!("{}/{file}", package.replace('.', "/")),
        })
    }
}

/// A field that a class declares.
#[derive(Debug, Clone)]
pub struct Field {
    /// Its name.
    pub name: Name,
    /// Its type, such as `Ljava/lang/String;`.
    pub descriptor: Name,
    /// Its access flags.
    pub flags: Flags,
    /// Its value, if it is a compile-time constant.
    pub constant: Option<Constant>,
    /// Its annotations, visible at run time or not.
    pub annotations: Vec<Annotation>,
}

impl Field {
    /// Its type.
    pub fn ty(&self) -> Type<'_> {
        Type::parse(&self.descriptor).unwrap_or(Type::Void)
    }
}

/// A method that a class declares.
#[derive(Debug, Clone)]
pub struct Method {
    /// Its name. A constructor is `<init>`, and the static initializer `<clinit>`.
    pub name: Name,
    /// Its parameter and result types, such as `(IJ)V`.
    pub descriptor: Name,
    /// Its access flags.
    pub flags: Flags,
    /// Its body, unless it is abstract or native.
    pub code: Option<Code>,
    /// The names that `javac -parameters` recorded, without the receiver. Empty if it recorded none.
    pub parameter_names: Vec<Option<Name>>,
    /// Its annotations, visible at run time or not.
    pub annotations: Vec<Annotation>,
}

impl Method {
    /// Its parameter and result types.
    pub fn signature(&self) -> Signature<'_> {
        Signature::parse(&self.descriptor).unwrap_or_default()
    }

    /// Whether it is a constructor.
    pub fn is_constructor(&self) -> bool {
        &*self.name == "<init>"
    }

    /// The name of a parameter, counted from 0 without the receiver, from whichever table has it.
    pub fn parameter_name(&self, index: usize) -> Option<&Name> {
        if let Some(Some(name)) = self.parameter_names.get(index) {
            return Some(name);
        }
        let signature = self.signature();
        let before: usize =
            signature.parameters.get(..=index)?[..index].iter().map(|ty| ty.slots()).sum();
        let slot = u16::try_from(before + usize::from(!self.flags.is_static())).ok()?;
        Some(&self.code.as_ref()?.local(slot, 0)?.name)
    }
}

/// A field or method as an instruction names it. `class` may only inherit it.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Member {
    /// The class that the source wrote it on. For a method of an array, the array's descriptor.
    pub class: Name,
    /// Its name.
    pub name: Name,
    /// Its field or method descriptor.
    pub descriptor: Name,
}

impl Member {
    /// The type of a field. For a method it is [`Type::Void`].
    pub fn ty(&self) -> Type<'_> {
        Type::parse(&self.descriptor).unwrap_or(Type::Void)
    }

    /// The parameter and result types of a method. For a field it is empty.
    pub fn signature(&self) -> Signature<'_> {
        Signature::parse(&self.descriptor).unwrap_or_default()
    }
}

/// A value that the class file spells out.
#[derive(Debug, Clone, PartialEq)]
pub enum Constant {
    /// `null`.
    Null,
    /// An `int`, or a `boolean`, `byte`, `char` or `short`.
    Int(i32),
    /// A `long`.
    Long(i64),
    /// A `float`.
    Float(f32),
    /// A `double`.
    Double(f64),
    /// A string.
    String(Name),
    /// A class literal.
    Class(Name),
    /// A method descriptor.
    MethodType(Name),
    /// A handle on a method or field.
    Handle(Handle),
    /// A value that a bootstrap method computes. This is its type's descriptor.
    Dynamic(Name),
}

impl Constant {
    /// How many slots of the operand stack it takes.
    pub fn slots(&self) -> usize {
        match self {
            Self::Long(_) | Self::Double(_) => 2,
            Self::Dynamic(descriptor) => Type::parse(descriptor).map_or(1, Type::slots),
            _ => 1,
        }
    }
}

/// A method handle, such as the body of a lambda.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Handle {
    /// What invoking it does with the member.
    pub kind: HandleKind,
    /// The member.
    pub member: Arc<Member>,
}

/// What invoking a [`Handle`] does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum HandleKind {
    /// It reads or writes a field.
    Field,
    /// It calls a method.
    Invoke(crate::Invoke),
    /// It makes an object and calls its constructor.
    New,
}

/// A method that links an `invokedynamic` instruction, and its constant arguments.
#[derive(Debug, Clone)]
pub struct Bootstrap {
    /// The method, such as `LambdaMetafactory.metafactory`.
    pub method: Handle,
    /// Its arguments. For a lambda, the second is a handle on the body.
    pub arguments: Vec<Constant>,
}

/// An annotation. Elements that were left at their default are absent.
#[derive(Debug, Clone, PartialEq)]
pub struct Annotation {
    /// The binary name of its type.
    pub name: Name,
    /// Its elements, by name.
    pub elements: Vec<(Name, AnnotationValue)>,
}

impl Annotation {
    /// The name of its type, without the package and the enclosing classes.
    pub fn simple_name(&self) -> &str {
        self.name.rsplit(['.', '$']).next().unwrap_or(&self.name)
    }

    /// The value of an element.
    pub fn element(&self, name: &str) -> Option<&AnnotationValue> {
        self.elements.iter().find(|(element, _)| &**element == name).map(|(_, value)| value)
    }

    /// The strings of an element that is a string or an array of them.
    pub fn strings(&self, element: &str) -> Vec<&str> {
        let values = match self.element(element) {
            Some(AnnotationValue::Array(values)) => &values[..],
            Some(value) => std::slice::from_ref(value),
            None => &[],
        };
        let strings = values.iter().filter_map(|value| match value {
            AnnotationValue::Constant(Constant::String(text)) => Some(&**text),
            _ => None,
        });
        strings.collect()
    }
}

/// The value of an annotation's element.
#[derive(Debug, Clone, PartialEq)]
pub enum AnnotationValue {
    /// A number, a string or a class literal.
    Constant(Constant),
    /// The name of an enum constant.
    Enum(Name),
    /// Another annotation.
    Annotation(Annotation),
    /// An array.
    Array(Vec<AnnotationValue>),
}
