//! The `invokedynamic` instructions that Java's compiler makes: lambdas, strings and switches.

use contractmon_classfile::{CallSite, Constant, Member, Signature, Type};

use super::{
    flow::Outflow,
    run::{Run, Step},
    state::{State, Value},
};
use crate::{jdk, model::Mode};

impl<'a> Run<'_, 'a> {
    pub(super) fn invoke_dynamic(
        &mut self,
        state: &mut State<'a>,
        site: &'a CallSite,
        out: &mut Outflow<'a>,
    ) -> Step<'a> {
        self.impure("makes a lambda or a string")?;
        let signature = Signature::parse(&site.descriptor).unwrap_or_default();
        let arguments = self.pop_arguments(state, &signature.parameters)?;
        let bootstrap = &self.site().class.0.bootstraps[site.bootstrap];
        let factory = bootstrap.method.member.class.trim_start_matches("java.lang.invoke.");
        let object = Value::new(self.heap.new_object(), signature.result);
        match factory {
            "LambdaMetafactory" => {
                for argument in &bootstrap.arguments {
                    if let Constant::Handle(handle) = argument {
                        self.check_reference(&handle.member)?;
                    }
                }
                for argument in arguments {
                    self.release_content(state, argument);
                    if !self.carry(object.term, argument) {
                        self.let_object_escape(state, argument)?;
                    }
                }
                state.push(object);
            }
            "StringConcatFactory" => {
                arguments
                    .iter()
                    .for_each(|&argument| self.use_content(state, argument, Mode::Read));
                if arguments.iter().any(|it| {
                    it.is_reference()
                        && it.ty.class_name().is_none_or(|it| it != "java.lang.String")
                }) {
                    self.trust("these do not call back", "java.lang.Object.toString");
                    self.throw_if(state, self.maybe(), None, out);
                }
                state.push(object);
            }
            "java.lang.runtime.SwitchBootstraps" => {
                let case = self.arbitrary(Type::Int, None);
                state.push(case);
            }
            "java.lang.runtime.ObjectMethods" => {
                self.call_back(state, "a component of a record")?;
                self.throw_if(state, self.maybe(), None, out);
                let result = self.arbitrary(signature.result, None);
                state.push(result);
            }
            _ => return Err(self.unmodelled(format!("it has a call that {factory} links"))),
        }
        Ok(())
    }

    /// A method reference is called from where no precondition is checked and no lock is followed.
    fn check_reference(&self, member: &Member) -> Step<'a> {
        let contract = self.program.method(member).and_then(|it| self.model.contracts.get(&it));
        let releases =
            jdk::is_among(&member.name, "unlock wait") || member.class.ends_with("locks.Condition");
        if releases || contract.is_some_and(|it| it.demands_something()) {
            let name = format!("{}.{}", member.class, member.name);
            return Err(self.unmodelled(format!("it makes a method reference to {name}")));
        }
        Ok(())
    }
}
