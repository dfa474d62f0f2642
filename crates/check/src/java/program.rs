//! Answers the engine's questions about a Java program.

use contractmon_core::{
    contract::{self, CallPattern, Clause, ContractError, LockAddress},
    trace::Location,
    value::Value,
};

use super::{
    JavaProgram,
    body::{Invocation, Literal, Target, merged},
    effects::Effects,
    link::{self, Links, MadeUp},
};
use crate::{
    behaviour::Behaviour,
    graph::{Call, Graph},
    program::{LockLayout, MissingNames, Program, Variable},
    progress::Progress,
    report::Caveat,
    term::{Base, FunctionIndex, Site, Term},
};

const MAX_CLASSES_NAMED: usize = 3;

impl<'a> JavaProgram<'a> {
    pub(super) fn links(&self) -> &Links<'a> {
        self.links.get_or_init(Links::default)
    }

    /// What a function stands for, if it is neither a body nor a hub.
    pub(super) fn made_up(&self, function: FunctionIndex) -> Option<&MadeUp<'a>> {
        let position =
            (function as usize).checked_sub(self.lifted.bodies.len() + self.flow.hubs.len())?;
        self.links().made_up.get(position)
    }

    /// Of a method or a lambda.
    pub(super) fn first_site(&self, function: FunctionIndex) -> Site {
        self.lifted
            .lambda(function)
            .map_or_else(|| self.hierarchy.method(function).first_site, |lambda| lambda.site)
    }

    pub(super) fn is_constructor(&self, function: FunctionIndex) -> bool {
        self.hierarchy
            .methods
            .get(function as usize)
            .is_some_and(|info| info.method.is_constructor())
    }

    pub(super) fn is_own_site(&self, site: Site) -> bool {
        let (method, _) = self.hierarchy.instruction_at(site);
        self.hierarchy.class(self.hierarchy.method(method).class).is_own
    }

    /// The call of a method that is made at a site, and the body that it is in.
    pub(super) fn call_at(&self, site: Site) -> Option<(FunctionIndex, &Invocation<'a>)> {
        let lambda = self.lifted.lambda_at.get(&Site(site.0.wrapping_sub(1))).copied();
        let function = lambda.unwrap_or_else(|| self.hierarchy.instruction_at(site).0);
        let mut calls = self.lifted.body(function).calls.iter();
        Some((
            function,
            calls.find(|call| call.site == site && matches!(call.target, Target::Method(_)))?,
        ))
    }

    pub(super) fn location(&self, site: Site) -> Location {
        let (index, instruction) = self.hierarchy.instruction_at(site);
        let Some(info) = self.hierarchy.methods.get(index as usize) else {
            return Location::default();
        };
        let (code, function) = (info.method.code.as_ref(), self.hierarchy.method_name(index));
        let offset = code
            .and_then(|code| code.instructions.get(instruction as usize))
            .map_or(0, |own| own.offset);
        let class = self.hierarchy.class(info.class);
        Location {
            file: class.loaded.and_then(|loaded| loaded.class.source_path()),
            line: code.and_then(|code| code.line(instruction)),
            function: Some(function),
            address: Some(format!("{}.{}+{offset}", class.name, info.method.name)),
        }
    }

    /// The last part of a class's name, as source would mostly spell it.
    fn short_class(&self, class: u32) -> String {
        self.hierarchy.class(class).name.rsplit('.').next().unwrap_or_default().replace('$', ".")
    }

    /// The offset of a field of `class`, if any code uses it.
    fn offset_of(&self, class: u32, name: &str) -> Option<i32> {
        let (declaring, _) = self.hierarchy.field(class, name)?;
        // A field that nothing reads cannot be a lock that is held, so any unused offset will do.
        Some(self.lifted.field_offsets.get(&(declaring, name)).copied().unwrap_or(i32::MAX))
    }

    /// The class of the value that a call of `callee` has in the place of one of its variables.
    fn class_of_variable(
        &self,
        callee: FunctionIndex,
        pattern: &CallPattern,
        variable: usize,
    ) -> Option<u32> {
        let position = pattern.position_of(variable)?;
        match self.made_up(callee) {
            Some(MadeUp::Stub(class, ..)) if position == 0 => Some(*class),
            Some(MadeUp::Stub(_, _, methods)) => {
                *self.lifted.body(*methods.first()?).parameters.get(position)?
            }
            _ => *self.lifted.bodies.get(callee as usize)?.parameters.get(position)?,
        }
    }

    /// The lock that a dotted name stands for: a static field, or the monitor of a class.
    fn static_lock(&self, path: &str) -> Option<LockLayout> {
        let (owner, field) = path.rsplit_once('.')?;
        let mut classes = (0..).zip(&self.hierarchy.classes);
        let (class, info) = classes.find(|(_, own)| {
            own.loaded.is_some()
                && super::patterns::is_spelling_of(&owner.replace('$', "."), &own.name)
        })?;
        if field == "class" {
            let offset = self.lifted.literal_offsets.get(&Literal::Class(&info.name)).copied();
            return Some(LockLayout::at(Term {
                base: Base::Global,
                offset: offset.unwrap_or(i32::MIN),
            }));
        }
        Some(LockLayout {
            start: Some(Base::Global.into()),
            offset: self.offset_of(class, field)?,
            is_pointer: true,
        })
    }
}

impl Program for JavaProgram<'_> {
    fn lift(&self, progress: &Progress) -> Graph<'_> {
        let (graph, links) = link::link(self, progress);
        self.links.get_or_init(|| links);
        graph
    }

    fn path(&self) -> &str {
        &self.classes.path
    }

    fn function_name(&self, function: FunctionIndex) -> String {
        let (hierarchy, bodies) = (&self.hierarchy, self.lifted.bodies.len());
        match (self.made_up(function), self.lifted.lambda(function)) {
            (Some(MadeUp::Stub(class, (name, _), _)), _) => {
                format!("{}.{name}", hierarchy.spelling(*class))
            }
            (Some(MadeUp::Around(inner)), _) => self.function_name(*inner),
            (Some(MadeUp::Other(name)), _) => name.clone(),
            (None, Some(lambda)) => hierarchy.method_name(
                lambda.implementation.unwrap_or(hierarchy.instruction_at(lambda.site).0),
            ),
            (None, None) => match (function as usize).checked_sub(bodies) {
                Some(hub) => self.function_name(self.flow.hubs[hub][0]),
                None => hierarchy.method_name(function),
            },
        }
    }

    fn is_operation(&self, function: FunctionIndex) -> bool {
        let is_plain = |name: &str| !name.contains(['<', '$']);
        match (self.made_up(function), self.hierarchy.methods.get(function as usize)) {
            (Some(MadeUp::Stub(_, (name, _), _)), _) => is_plain(name),
            (_, Some(info)) => is_plain(&info.method.name) && !info.method.flags.is_private(),
            _ => false,
        }
    }

    fn behaviour(&self) -> Option<Box<dyn Behaviour + '_>> {
        Some(Box::new(Effects::new(self)))
    }

    fn locate(&self, site: Site) -> Location {
        self.location(site)
    }

    fn variable_at(&self, address: Term) -> Variable {
        let name = match (self.lifted.literal_at(address), self.lifted.field(address.offset)) {
            (Some(Literal::Text(text)), _) => format!("{text:?}"),
            (Some(Literal::Class(class)), _) => {
                format!("{}.class", self.short_class(self.hierarchy.id(class)))
            }
            (None, Some(field)) => format!("{}.{}", self.short_class(field.class), field.name),
            (None, None) => "?".to_owned(),
        };
        Variable { name, offset: 0, size: None }
    }

    fn text_at(&self, address: Term) -> Option<Value> {
        match self.lifted.literal_at(address)? {
            Literal::Text(text) => Some(Value::text(text)),
            Literal::Class(_) => None,
        }
    }

    fn spell(&self, graph: &Graph, term: Term) -> Option<String> {
        match term.base {
            Base::Load(id) => {
                let address = graph.loads.address(id);
                let field = self.lifted.field(address.offset)?;
                let class = self.short_class(field.class);
                // What a lambda captured has no name.
                Some(match *self.flow.objects_of(&graph.loads, term) {
                    _ if !field.name.is_empty() => format!("{class}.{}", field.name),
                    [only] if let Some(made) = self.flow.object(only).allocation => {
                        format!("the object made at {}", self.location(made.site))
                    }
                    _ => format!("a value that a lambda of {class} captured"),
                })
            }
            Base::Parameter(function, position) => {
                let method = self.hierarchy.methods.get(function as usize)?.method;
                match usize::from(position).checked_sub(usize::from(!method.flags.is_static())) {
                    Some(declared) => method.parameter_name(declared).map(|name| name.to_string()),
                    None => Some("this".to_owned()),
                }
            }
            Base::Merged(site, merged::CALLED) => {
                Some(format!("the result at {}", self.location(site)))
            }
            _ => None,
        }
    }

    fn method_of(&self, object: Term, call: &Call) -> Option<FunctionIndex> {
        let Base::Made(made) = object.base else { return None };
        self.links().choices.get(&[call.site, made]).copied()
    }

    fn may_alias(&self, graph: &Graph, left: Term, right: Term) -> bool {
        let [ours, theirs] = [left, right].map(|term| self.flow.objects_of(&graph.loads, term));
        let is_open = self.world.is_open();
        let may_be_same = |&one: &u32| {
            theirs
                .iter()
                .any(|&other| self.flow.may_be_same(&self.hierarchy, [one, other], is_open))
        };
        match (left.base, right.base) {
            (Base::NamedLock | Base::Import(_), _) | (_, Base::NamedLock | Base::Import(_)) => {
                left == right
            }
            _ => ours.is_empty() || theirs.is_empty() || ours.iter().any(may_be_same),
        }
    }

    fn is_own(&self, site: Site) -> bool {
        self.is_own_site(site)
    }

    fn is_alone(&self, site: Site) -> bool {
        self.is_on_private_container(site) || self.is_on_field_of_one_task(site)
    }

    fn rules_out(&self, clause: &Clause, target: &[Site]) -> bool {
        self.contradicts_branches(clause, target)
    }

    fn caveat(&self, clause: &Clause, target: &[Site], spoiler: &[Site]) -> Option<Caveat> {
        self.judge(clause, target, spoiler)
    }

    fn find_lock(
        &self,
        lock: &LockAddress,
        callee: FunctionIndex,
        pattern: &CallPattern,
    ) -> Result<LockLayout, ContractError> {
        let hint = "in Java a lock is an object `X`, its field `X.lock`, a static field `Class.lock`, or `Class.class`";
        let layout = match (&lock.base, &lock.fields[..]) {
            _ if lock.offset != 0 || lock.is_indirect => None,
            (contract::Base::Variable(_), []) => {
                Some(LockLayout { start: None, offset: 0, is_pointer: false })
            }
            (&contract::Base::Variable(variable), [field]) => {
                let offset = self
                    .class_of_variable(callee, pattern, variable)
                    .and_then(|class| self.offset_of(class, field));
                offset.map(|offset| LockLayout { start: None, offset, is_pointer: true })
            }
            // The engine follows one field, so any lock that is held will do for a longer path.
            (contract::Base::Variable(_), _) => Some(LockLayout::at(Term::UNKNOWN)),
            _ => self.static_lock(&lock.place.text().replace(' ', "")),
        };
        layout.ok_or_else(|| {
            lock.place.error(format!("no lock `{}` in {}", lock.place.text(), self.path()), hint)
        })
    }

    fn doubts(&self, clause: &Clause) -> Vec<String> {
        let mut doubts = Vec::new();
        let untyped =
            clause.calls().into_iter().filter_map(|call| self.links().untyped.get(&call.function));
        let mut sites: Vec<Site> = untyped.flatten().copied().collect();
        sites.sort_unstable();
        sites.dedup();
        if let Some(&first) = sites.first() {
            doubts.push(format!(
                "the class of the receiver is unknown at {} that may be its calls, such as {}; name the type that the source declares, or use `contractmon run`",
                if sites.len() == 1 { "1 place".to_owned() } else { format!("{} places", sites.len()) },
                self.location(first)
            ));
        }
        let unread =
            self.lifted.undecoded.iter().find(|&&function| self.mentions(function, clause));
        doubts.extend(unread.map(|&function| {
            format!("the code of `{}` could not be followed", self.function_name(function))
        }));
        if let contract::Rule::Guarded { lock, .. } = &clause.rule
            && matches!(lock.base, contract::Base::Variable(_))
            && lock.fields.len() > 1
        {
            doubts.push("its lock is more than one field away, so any lock was taken for it; use `contractmon run`".to_owned());
        }
        doubts
    }

    fn notes(&self) -> Vec<String> {
        let mut notes = self.links().notes.clone();
        let missing = self.hierarchy.missing_supertypes();
        if !missing.is_empty() {
            let shown = missing[..missing.len().min(MAX_CLASSES_NAMED)].join(", ");
            let more = if missing.len() > MAX_CLASSES_NAMED {
                format!(" and {} more", missing.len() - MAX_CLASSES_NAMED)
            } else {
                String::new()
            };
            notes.push(format!(
                "some supertypes were not found: {shown}{more}; add their jars with --classpath"
            ));
        }
        notes
    }

    fn advice_on_missing_names(&self) -> MissingNames {
        MissingNames {
            elsewhere: None,
            if_all: "a Java method is named with its package and class, as in `java.util.Map.get`",
            if_some: "check the spelling, or add the library with --classpath",
        }
    }
}

impl JavaProgram<'_> {
    /// Whether a method's bytecode calls anything of the same name as one of the clause's methods.
    fn mentions(&self, function: FunctionIndex, clause: &Clause) -> bool {
        let names = clause
            .calls()
            .into_iter()
            .filter_map(|call| self.contracts.functions[call.function].java_name());
        let globs: Vec<_> = names.map(|name| wildmatch::WildMatch::new(&name.method)).collect();
        let mut code =
            self.hierarchy.method(function).method.code.iter().flat_map(|code| &code.instructions);
        code.any(|own| matches!(&own.op, contractmon_classfile::Op::Invoke(_, method) if globs.iter().any(|glob| glob.matches(&method.name))))
    }
}
