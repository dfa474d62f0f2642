//! Lambda expressions and method references, and the other uses of `invokedynamic`.

use contractmon_classfile::{CallSite, Constant, Handle, HandleKind, Invoke, Signature, Type};

use super::{Unreadable, calls::Values, walk::Walker};
use crate::{
    java::{
        body::{Allocation, Body, FieldInfo, Lambda},
        hierarchy::{ClassId, OBJECT},
    },
    term::{Base, FunctionIndex, Site, Store, Term},
};

impl<'a> Walker<'_, '_, 'a> {
    pub(super) fn invoke_dynamic(&mut self, call_site: &'a CallSite) -> Result<(), Unreadable> {
        let hierarchy = self.lifter.hierarchy;
        let signature = Signature::parse(&call_site.descriptor).ok_or(Unreadable)?;
        let operands = self.pop_arguments(&signature, false)?;
        let file = hierarchy.file(hierarchy.method(self.method).class).ok_or(Unreadable)?;
        let bootstrap = &file.bootstraps[call_site.bootstrap];
        let result = match &bootstrap.arguments[..] {
            [Constant::MethodType(descriptor), Constant::Handle(handle), ..]
                if &*bootstrap.method.member.class == "java.lang.invoke.LambdaMetafactory" =>
            {
                let interface = hierarchy.of_type(signature.result).unwrap_or(OBJECT);
                let parameters = Signature::parse(descriptor).ok_or(Unreadable)?.parameters;
                self.lambda(interface, &call_site.name, &parameters, handle, &operands)
            }
            // Joined strings, a switch on types, and the methods of records.
            _ => self.computed(&operands),
        };
        self.push(result, signature.result.slots());
        Ok(())
    }

    /// A lambda is an object with a field for each captured value, and one function. That reads the
    /// fields, and passes them and its own arguments to `handle`.
    fn lambda(
        &mut self,
        interface: ClassId,
        name: &'a str,
        parameters: &[Type],
        handle: &'a Handle,
        captured: &[Term],
    ) -> Term {
        let (hierarchy, site, object) =
            (self.lifter.hierarchy, self.site, Term::from(Base::Made(self.site)));
        let function = self.lifter.lifted.lambda_at.get(&site).copied().unwrap_or_else(|| {
            let member = &handle.member;
            let implementation =
                hierarchy.body_of(hierarchy.id(&member.class), (&member.name, &member.descriptor));
            let lifted = &mut self.lifter.lifted;
            let function = lifted.bodies.len() as FunctionIndex;
            lifted.bodies.push(Body::default());
            lifted.lambdas.push(Lambda { site, interface, name, implementation });
            lifted.lambda_at.insert(site, function);
            let body = self.lambda_body(function, parameters.len(), handle, captured.len());
            let types = [Some(interface)]
                .into_iter()
                .chain(parameters.iter().map(|&ty| hierarchy.of_type(ty)));
            self.lifter.lifted.bodies[function as usize] =
                Body { parameters: types.collect(), ..body };
            function
        });
        let lifted = &mut self.lifter.lifted;
        let fields = lifted.body(function).reads.iter().zip(captured);
        self.body.stores.extend(
            fields.map(|(field, &value)| Store { address: object.plus(field.offset), value }),
        );
        lifted
            .allocations
            .insert(object.base, Allocation { site, class: interface, lambda: Some(function) });
        object
    }

    fn lambda_body(
        &mut self,
        function: FunctionIndex,
        parameters: usize,
        handle: &'a Handle,
        captured: usize,
    ) -> Body<'a> {
        let class = self.lifter.hierarchy.method(self.method).class;
        let mut walker = Walker::new(self.lifter, self.method, Site(self.site.0 + 1));
        let mut arguments = Values::new();
        let member = &*handle.member;
        if handle.kind == HandleKind::New {
            arguments.push(walker.new_object(walker.lifter.hierarchy.id(&member.class)));
        }
        for _ in 0..captured {
            let offset = walker.lifter.new_field(FieldInfo {
                class,
                name: "",
                ty: Some(OBJECT),
                is_foreign: false,
            });
            let address = Term { base: Base::Parameter(function, 0), offset };
            walker.body.reads.push(address);
            arguments.push(walker.lifter.lifted.loads.load(address));
        }
        arguments.extend(
            (1..=u8::MAX)
                .take(parameters)
                .map(|position| Base::Parameter(function, position).into()),
        );
        let result = match handle.kind {
            HandleKind::Invoke(kind) => walker.call(kind, member, &member.signature(), &arguments),
            HandleKind::New => {
                walker.call(Invoke::Special, member, &member.signature(), &arguments);
                arguments[0]
            }
            HandleKind::Field => Term::UNKNOWN,
        };
        walker.body.returns.push(result);
        walker.finish()
    }
}
