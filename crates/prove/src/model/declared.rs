//! Builds the model from `class` blocks and `@GuardedBy` annotations.

use contractmon_classfile::{Annotation, Constant, Op};
use contractmon_core::contract::ContractError;

use super::{Contract, FieldKind, Lock, Model, Part};
use crate::{
    graph::Graph,
    jdk,
    program::{ClassRef, FieldRef, MethodRef, Program, is_spelling_of},
    spec::{ClassSpec, Expr, ExprKind, MethodSpec, MonitorClause, Name},
};

type Built<T = ()> = Result<T, ContractError>;

/// The fields that a set names outright, each with whether it is their content that is meant.
pub(super) fn members(set: &Expr) -> Vec<(&str, bool)> {
    match &set.kind {
        ExprKind::Set(all) => all.iter().flat_map(members).collect(),
        ExprKind::Binary(_, a, b) | ExprKind::Choice(_, a, b) => [members(a), members(b)].concat(),
        _ => match set.argument_of("elems") {
            Some(inner) => inner.last_name().map(|name| (name, true)).into_iter().collect(),
            None => set.last_name().map(|name| (name, false)).into_iter().collect(),
        },
    }
}

/// What a `@GuardedBy` of any package names.
fn guarded_by(annotations: &[Annotation]) -> Vec<&str> {
    let guards = annotations.iter().filter(|each| each.simple_name() == "GuardedBy");
    guards.flat_map(|each| each.strings("value")).collect()
}

impl<'a> Model<'a> {
    /// Whether the class takes some lock, or says that it has one.
    pub(crate) fn has_locking(class: ClassRef<'a>) -> bool {
        let locks = |op: &Op| match op {
            Op::Invoke(_, call) => jdk::is_explicit_lock(&call.class),
            other => *other == Op::MonitorEnter,
        };
        Self::is_annotated(class)
            || class.methods().any(|it| it.method.flags.is_synchronized() || it.ops().any(locks))
    }

    pub(crate) fn is_annotated(class: ClassRef<'a>) -> bool {
        class.fields().any(|field| !guarded_by(&field.field.annotations).is_empty())
    }

    /// A model of `subjects` that knows only the kinds of their fields, and their contracts' claims.
    pub(crate) fn bare(
        program: &Program<'a>,
        subjects: Vec<ClassRef<'a>>,
        specs: &'a [(ClassRef<'a>, ClassSpec)],
    ) -> Self {
        let mut model = Self { subjects, ..Self::default() };
        model.monitors.extend(model.subjects.iter().map(|&class| (class, Vec::new())));
        for (class, spec) in specs {
            model.specs.insert(*class, spec);
            model.claim(program, *class, spec);
        }
        for field in model.subjects.iter().flat_map(|class| class.fields()) {
            let flags = field.field.flags;
            let is_claimed =
                model.claimed.contains(&field) || !guarded_by(&field.field.annotations).is_empty();
            let kind = if flags.is_final() || !is_claimed && program.is_effectively_final(field) {
                FieldKind::Constant
            } else if (flags.is_volatile() || flags.is_synthetic()) && !is_claimed {
                FieldKind::Free
            } else {
                FieldKind::Tracked
            };
            model.kinds.insert(field, kind);
        }
        model
    }

    /// Notes the fields that the block puts in a set. Types are not known yet, so `other.name`
    /// claims the field of that name in every class that has a block.
    fn claim(&mut self, program: &Program<'a>, class: ClassRef<'a>, spec: &'a ClassSpec) {
        let footprints = spec.monitor.iter().filter(|clause| !clause.is_invariant);
        let mut sets: Vec<&Expr> = footprints.map(|clause| &clause.expression).collect();
        sets.extend(spec.definitions.iter().filter(|each| each.is_frame).map(|each| &each.body));
        for expression in spec.expressions() {
            expression.walk(&mut |part| {
                sets.extend(part.argument_of("acc").or(part.argument_of("read")));
                sets.extend(part.argument_of("elems").map(|_| part));
            });
        }
        for set in sets {
            let mut is_foreign = false;
            set.walk(&mut |part| {
                is_foreign |= matches!(&part.kind,
                    ExprKind::Field(object, _) if object.last_name() != Some("this"));
            });
            let mut classes = if is_foreign { self.subjects.clone() } else { program.chain(class) };
            classes.retain(|&class| self.is_subject(class));
            for (name, is_content) in members(set) {
                let named = |field: &FieldRef<'a>| {
                    field.name() == name || name == "*" && !is_foreign && !field.is_static()
                };
                let fields = classes.iter().flat_map(|class| class.fields()).filter(named);
                if is_content { &mut self.owning } else { &mut self.claimed }.extend(fields);
            }
        }
    }

    /// Adds the monitors and the contracts that were written down.
    pub(crate) fn declare(&mut self, program: &Program<'a>) -> Built {
        for class in self.subjects.clone() {
            self.read_annotations(program, class);
            self.find_gaps(class);
            let Some(&spec) = self.specs.get(&class) else { continue };
            for clause in spec.monitor.iter().filter(|clause| !clause.is_invariant) {
                self.add_clause(program, class, clause)?;
            }
            for name in &spec.shared_fields {
                let field = program.field_named(class, &name.text);
                self.shared_fields.insert(field.ok_or_else(|| no_field(class, name))?);
            }
            for method in &spec.methods {
                self.add_contract(class, method)?;
            }
        }
        self.subjects.clone().into_iter().try_for_each(|class| self.inherit(program, class))
    }

    /// Adds the invariants. One with no `by` goes to the lock of the fields that it names, so
    /// this comes after the proposals.
    pub(crate) fn declare_invariants(&mut self, program: &Program<'a>) -> Built {
        for class in self.subjects.clone() {
            let clauses = self.specs.get(&class).into_iter().flat_map(|spec| &spec.monitor);
            for clause in clauses.filter(|clause| clause.is_invariant).collect::<Vec<_>>() {
                self.add_clause(program, class, clause)?;
            }
        }
        Ok(())
    }

    fn add_clause(
        &mut self,
        program: &Program<'a>,
        class: ClassRef<'a>,
        clause: &'a MonitorClause,
    ) -> Built {
        let lock = match &clause.lock {
            Some(name) => (self.lock_named(program, class, &name.text)).map_err(|reason| {
                name.place.error(reason, "name `this`, `class` or a final field")
            })?,
            None => self.default_lock(class, clause),
        };
        let (monitor, expression) = (self.monitor_mut(lock), &clause.expression);
        match (clause.is_invariant, clause.for_readers) {
            (true, true) => monitor.read_invariants.extend(expression.conjuncts()),
            (true, false) => monitor.invariants.extend(expression.conjuncts()),
            (false, true) => monitor.read_footprint.push(expression),
            (false, false) => {
                monitor.footprint.push((Part::Written(expression), "declared".into()))
            }
        }
        Ok(())
    }

    fn default_lock(&self, class: ClassRef<'a>, clause: &MonitorClause) -> Lock<'a> {
        let mut named = Vec::new();
        clause.expression.walk(&mut |part| {
            named.extend(class.fields().filter(|field| part.last_name() == Some(field.name())));
        });
        let protector = |&field| self.protector(field, false).or(self.protector(field, true));
        let mut in_use = self.monitors(class).iter().filter(|(_, it)| !it.footprint.is_empty());
        let only =
            in_use.next().filter(|_| clause.is_invariant && in_use.next().is_none()).map(|it| it.0);
        let is_static = !named.is_empty() && named.iter().all(|field| field.is_static());
        let own = Lock { class, field: None, is_static };
        named.iter().find_map(protector).or(only).unwrap_or(own)
    }

    fn lock_named(
        &self,
        program: &Program<'a>,
        class: ClassRef<'a>,
        text: &str,
    ) -> Result<Lock<'a>, String> {
        let text = text.trim_end_matches(".writeLock()").trim_end_matches(".readLock()");
        let name = match text.rsplit_once('.') {
            Some((owner, name)) if owner == "this" || class.is_called(owner) => name,
            _ => text,
        };
        if name == "this" || name == "class" {
            return Ok(Lock { class, field: None, is_static: name == "class" });
        }
        let missing = || format!("the lock `{text}` is not a field of {}", class.name);
        let field = program.field_named(class, name).ok_or_else(missing)?;
        if self.kind(field) != FieldKind::Constant {
            return Err(format!("the lock `{text}` is in a field that can change"));
        }
        let field = self.lock_halves.get(&field).map_or(field, |&(whole, _)| whole);
        Ok(Lock { class, field: Some(field), is_static: field.is_static() })
    }

    fn read_annotations(&mut self, program: &Program<'a>, class: ClassRef<'a>) {
        for field in class.fields() {
            let lock = match guarded_by(&field.field.annotations)[..] {
                [] => continue,
                ["itself"] => self.lock_named(program, class, field.name()),
                [name] => self.lock_named(program, class, name),
                _ => Err("it names several locks".to_owned()),
            };
            self.claimed.insert(field);
            let reason = match lock {
                Ok(lock) if lock.is_static == field.is_static() => {
                    self.monitor_mut(lock)
                        .footprint
                        .push((Part::Field(field), "@GuardedBy".into()));
                    continue;
                }
                Ok(_) => "only one of the field and its lock is static".to_owned(),
                Err(reason) => reason,
            };
            let reason = format!("the @GuardedBy of {field} is not modelled: {reason}");
            self.doubts.insert(field, reason.clone());
            self.gaps.push((class, reason));
        }
        for method in class.methods() {
            if let [name] = guarded_by(&method.method.annotations)[..]
                && let Ok(lock) = self.lock_named(program, class, name)
                && (lock.is_static || !method.is_static())
            {
                self.monitor_mut(lock);
                self.contracts.insert(method, Contract { class, spec: None, guard: Some(lock) });
            }
        }
    }

    /// Native code and reflection can use a field with no instruction to show for it.
    fn find_gaps(&mut self, class: ClassRef<'a>) {
        const REFLECTIVE: &str = "findVarHandle findStaticVarHandle findSetter findGetter \
                                  getDeclaredField getField newUpdater objectFieldOffset";
        let ops = || class.methods().flat_map(MethodRef::ops);
        let reflects =
            ops().any(|op| matches!(op, Op::Invoke(_, it) if jdk::is_among(&it.name, REFLECTIVE)));
        for field in class.fields().filter(|_| reflects) {
            let names =
                |op: &Op| matches!(op, Op::Push(Constant::String(it)) if &**it == field.name());
            if self.kind(field) != FieldKind::Free && ops().any(names) {
                self.gaps.push((class, format!("{field} is used through reflection")));
            }
        }
        for method in class.methods().filter(|method| method.method.flags.is_native()) {
            self.gaps.push((class, format!("{method} is native")));
        }
    }

    fn add_contract(&mut self, class: ClassRef<'a>, spec: &'a MethodSpec) -> Built {
        let place = &spec.name.place;
        let methods: Vec<_> = class.methods().filter(|&method| fits(spec, method)).collect();
        if methods.is_empty() {
            let known = class.methods().filter(|method| !method.method.flags.is_synthetic());
            let known: Vec<String> = known.map(header).collect();
            let message = format!("{} declares no such method", class.name);
            return Err(place.error(message, format!("it has {}", known.join(", "))));
        }
        for method in methods {
            let graph = method.method.code.as_ref().and_then(Graph::of);
            let count = graph.map_or(0, |graph| graph.loops.len());
            if let Some(stray) =
                spec.clauses.loops.iter().find(|it| !(1..=count).contains(&it.number))
            {
                let message = format!("{} has no loop {}", header(method), stray.number);
                return Err(stray.place.error(message, format!("it has {count}")));
            }
            let loops = &spec.clauses.loops;
            if let Some((_, again)) = (0..)
                .zip(loops)
                .find(|(index, it)| loops[..*index].iter().any(|other| other.number == it.number))
            {
                return Err(again
                    .place
                    .error(format!("loop {} is described twice", again.number), ""));
            }
            let blank = Contract { class, spec: None, guard: None };
            if self.contracts.entry(method).or_insert(blank).spec.replace(spec).is_some() {
                return Err(place.error(format!("{} has two contracts", header(method)), ""));
            }
        }
        let stays_unshared = |conjunct: &Expr| match &conjunct.kind {
            ExprKind::Not(inner) => match &inner.kind {
                ExprKind::Field(object, name) if name == "shared" => object.last_name(),
                _ => inner.argument_of("shared").and_then(Expr::last_name),
            }
            .is_some_and(|name| name == "this"),
            _ => false,
        };
        let mut ensured = spec.clauses.ensures.iter().flat_map(Expr::conjuncts);
        if spec.name.text == "<init>" && ensured.any(stays_unshared) {
            self.shared_by_hand.insert(class);
        }
        Ok(())
    }

    /// Gives each overriding method the contract of the method that it overrides.
    fn inherit(&mut self, program: &Program<'a>, class: ClassRef<'a>) -> Built {
        for method in class.methods() {
            let contract = self.contracts.get(&method).filter(|each| each.class == class);
            let Some(&contract) = contract else { continue };
            for overrider in program.overriders(class, method) {
                let earlier = self.contracts.insert(overrider, contract);
                if let Some(own) = earlier.filter(|it| it.class != class).and_then(|it| it.spec) {
                    let message = format!("{overrider} inherits the contract of {method}");
                    return Err(own.name.place.error(message, "remove one of the two"));
                }
            }
        }
        let definitions: Vec<_> = (program.supertypes(class).iter())
            .filter_map(|each| self.specs.get(each))
            .flat_map(|spec| &spec.definitions)
            .map(|definition| &definition.name)
            .collect();
        for (index, name) in definitions.iter().enumerate() {
            if definitions[index + 1..].iter().any(|other| other.text == name.text) {
                let message = format!("`{}` is defined twice for {}", name.text, class.name);
                return Err(name.place.error(message, "give one of them another name"));
            }
        }
        Ok(())
    }
}

fn no_field(class: ClassRef<'_>, name: &Name) -> ContractError {
    name.place.error(format!("{} has no field `{}`", class.name, name.text), "")
}

fn fits(spec: &MethodSpec, method: MethodRef<'_>) -> bool {
    let types = method.method.signature().parameters;
    let parameters_fit = spec.parameters.as_ref().is_none_or(|written| {
        written.len() == types.len()
            && written.iter().zip(&types).all(|(parameter, ty)| {
                parameter
                    .type_name
                    .as_ref()
                    .is_none_or(|name| is_spelling_of(name, &ty.to_string()))
            })
    });
    method.name() == spec.name.text && !method.method.flags.is_bridge() && parameters_fit
}

fn header(method: MethodRef<'_>) -> String {
    let types = method.method.signature().parameters;
    let types: Vec<String> = types.iter().map(ToString::to_string).collect();
    format!("{}({})", method.name().replace("<init>", "constructor"), types.join(", "))
}
