//! Turns the bytes of a class file into a [`Class`], with `noak` doing the decoding.

mod annotations;
mod body;
mod ops;
mod pool;

use noak::error::{DecodeError, DecodeErrorKind};
use noak::reader::{Attribute, AttributeContent, DecodeMany};

pub(crate) use self::pool::Names;
use self::pool::Pool;
use crate::{
    Annotation, Bootstrap, Class, Code, Constant, Field, Flags, Method, Name, Op, Signature, Type,
};

/// The newest release of Java whose class files are read.
pub const NEWEST_JAVA: u16 = 25;

/// A class file's major version is its release of Java plus this.
const VERSION_BIAS: u16 = 44;

pub(crate) const MAGIC: [u8; 4] = [0xca, 0xfe, 0xba, 0xbe];

/// Why a class file cannot be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    /// It does not start as a class file does.
    #[error("it is not a class file")]
    NotAClass,
    /// It is for a release after [`NEWEST_JAVA`].
    #[error("it was compiled for Java {0}, and the newest that can be read is {NEWEST_JAVA}")]
    TooNew(u16),
    /// It breaks the format, as the text says.
    #[error("the class file is damaged: {0}")]
    Malformed(String),
}

impl Damage {
    fn malformed(what: impl Into<String>) -> Self {
        Self::Malformed(what.into())
    }

    fn within(self, member: &str) -> Self {
        match self {
            Self::Malformed(what) => {
                Self::Malformed(format!("{what}, in `{}`", member.escape_debug()))
            }
            other => other,
        }
    }
}

impl From<DecodeError> for Damage {
    fn from(error: DecodeError) -> Self {
        let what = match error.kind() {
            DecodeErrorKind::UnexpectedEoi => "it is cut short".to_owned(),
            kind => kind.to_string(),
        };
        Self::Malformed(match error.position() {
            Some(position) => format!("{what} at byte {position} ({})", error.context()),
            None => what,
        })
    }
}

impl Class {
    /// Reads one class file.
    pub fn parse(bytes: &[u8]) -> Result<Self, Damage> {
        class(bytes, &mut Names::default())
    }
}

pub(crate) fn class(bytes: &[u8], names: &mut Names) -> Result<Class, Damage> {
    let release = match bytes.strip_prefix(&MAGIC).ok_or(Damage::NotAClass)? {
        [_, _, high, low, ..] => u16::from_be_bytes([*high, *low]).saturating_sub(VERSION_BIAS),
        _ => return Err(Damage::malformed("it is cut short in its header")),
    };
    if release > NEWEST_JAVA {
        return Err(Damage::TooNew(release));
    }
    let raw = noak::reader::Class::new(bytes)?;
    let pool = &mut Pool::new(raw.pool(), names);
    let attributes = Attributes::read(raw.attributes(), pool)?;
    let class = Class {
        name: pool.class(raw.this_class())?,
        release,
        flags: Flags(raw.access_flags().bits()),
        superclass: raw.super_class().map(|index| pool.class(index)).transpose()?,
        interfaces: raw
            .interfaces()
            .iter()
            .map(|index| pool.class(index?))
            .collect::<Result<_, _>>()?,
        fields: raw.fields().iter().map(|raw| field(&raw?, pool)).collect::<Result<_, _>>()?,
        methods: raw.methods().iter().map(|raw| method(&raw?, pool)).collect::<Result<_, _>>()?,
        annotations: attributes.annotations,
        bootstraps: attributes.bootstraps,
        source_file: attributes.source_file,
    };
    let mut instructions =
        class.methods.iter().flat_map(|method| &method.code).flat_map(|code| &code.instructions);
    if instructions.any(
        |it| matches!(&it.op, Op::InvokeDynamic(site) if site.bootstrap >= class.bootstraps.len()),
    ) {
        return Err(Damage::malformed(
            "an invokedynamic names a bootstrap method that is not there",
        ));
    }
    Ok(class)
}

fn field<'a>(raw: &noak::reader::Field<'a>, pool: &mut Pool<'_, 'a>) -> Result<Field, Damage> {
    let (name, descriptor) = (pool.text(raw.name())?, pool.text(raw.descriptor())?);
    check_field_descriptor(&descriptor).map_err(|damage| damage.within(&name))?;
    let Attributes { constant, annotations, .. } =
        Attributes::read(raw.attributes(), pool).map_err(|damage| damage.within(&name))?;
    Ok(Field { name, descriptor, flags: Flags(raw.access_flags().bits()), constant, annotations })
}

fn method<'a>(raw: &noak::reader::Method<'a>, pool: &mut Pool<'_, 'a>) -> Result<Method, Damage> {
    let (name, descriptor) = (pool.text(raw.name())?, pool.text(raw.descriptor())?);
    let flags = Flags(raw.access_flags().bits());
    let slots = check_method_descriptor(&descriptor).map_err(|damage| damage.within(&name))?;
    let Attributes { code, parameter_names, annotations, .. } =
        Attributes::read(raw.attributes(), pool).map_err(|damage| damage.within(&name))?;
    if code
        .as_ref()
        .is_some_and(|code| usize::from(code.max_locals) < slots + usize::from(!flags.is_static()))
    {
        return Err(Damage::malformed("the parameters do not fit the local slots").within(&name));
    }
    Ok(Method { name, descriptor, flags, code, parameter_names, annotations })
}

fn check_field_descriptor(descriptor: &str) -> Result<(), Damage> {
    match Type::parse(descriptor) {
        None | Some(Type::Void) => Err(Damage::malformed(format!("{descriptor:?} is no type"))),
        Some(_) => Ok(()),
    }
}

/// Gives the number of slots that the parameters take.
fn check_method_descriptor(descriptor: &str) -> Result<usize, Damage> {
    Signature::parse(descriptor)
        .map(|signature| signature.parameters.iter().map(|ty| ty.slots()).sum())
        .filter(|slots| *slots < 256)
        .ok_or_else(|| Damage::malformed(format!("{descriptor:?} is no method descriptor")))
}

/// What the model keeps of the attributes of a class, a field or a method.
#[derive(Default)]
struct Attributes {
    annotations: Vec<Annotation>,
    bootstraps: Vec<Bootstrap>,
    code: Option<Code>,
    constant: Option<Constant>,
    parameter_names: Vec<Option<Name>>,
    source_file: Option<Name>,
}

impl Attributes {
    fn read<'a>(
        list: DecodeMany<'a, Attribute<'a>, u16>,
        pool: &mut Pool<'_, 'a>,
    ) -> Result<Self, Damage> {
        let mut found = Self::default();
        for attribute in list.iter() {
            let attribute = attribute?;
            match pool.raw.retrieve(attribute.name())?.as_bytes() {
                b"RuntimeVisibleAnnotations" | b"RuntimeInvisibleAnnotations" => {
                    found.annotations.extend(annotations::read(attribute.content(), pool)?);
                }
                b"BootstrapMethods" | b"Code" | b"ConstantValue" | b"MethodParameters"
                | b"SourceFile" => {
                    found.add(&attribute, pool)?;
                }
                _ => {}
            }
        }
        Ok(found)
    }

    fn add<'a>(
        &mut self,
        attribute: &Attribute<'a>,
        pool: &mut Pool<'_, 'a>,
    ) -> Result<(), Damage> {
        match attribute.read_content(pool.raw)? {
            AttributeContent::BootstrapMethods(table) => {
                for entry in table.methods().iter() {
                    let entry = entry?;
                    let method = pool.handle(pool.raw.get(entry.method_ref())?)?;
                    let arguments = entry
                        .arguments()
                        .iter()
                        .map(|index| pool.constant(index?))
                        .collect::<Result<_, _>>()?;
                    self.bootstraps.push(Bootstrap { method, arguments });
                }
            }
            AttributeContent::Code(code) => {
                self.code = Some(body::read(&code, attribute.content(), pool)?)
            }
            AttributeContent::ConstantValue(constant) => {
                self.constant = Some(pool.constant(constant.value())?)
            }
            AttributeContent::MethodParameters(table) => {
                for parameter in table.parameters().iter() {
                    self.parameter_names
                        .push(parameter?.name().map(|index| pool.text(index)).transpose()?);
                }
            }
            AttributeContent::SourceFile(source) => {
                self.source_file = Some(pool.text(source.source_file())?)
            }
            _ => {}
        }
        Ok(())
    }
}
