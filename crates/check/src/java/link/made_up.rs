//! The functions of the graph that no class file has.

use contractmon_classfile::{Invoke, Signature};
use smallvec::SmallVec;

use super::Linker;
use crate::{
    graph::{Call, Function, Node, Step},
    java::{
        body::Callee,
        hierarchy::{ClassId, Selector},
        jdk,
        patterns::Ids,
    },
    role::Role,
    term::{Base, FunctionIndex, Site, Term},
};

/// What a made-up function stands for.
pub(in crate::java) enum MadeUp<'a> {
    /// The method of this name, called on an object of this class. It calls these loaded methods.
    Stub(ClassId, Selector<'a>, SmallVec<[FunctionIndex; 2]>),
    /// It calls this function, whose name it has.
    Around(FunctionIndex),
    /// Something that reports show by this name, such as a lock.
    Other(String),
}

/// What tells stubs apart.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct StubKey<'a> {
    class: ClassId,
    selector: Selector<'a>,
    has_receiver: bool,
    ids: Ids,
    methods: SmallVec<[FunctionIndex; 2]>,
}

impl<'a> StubKey<'a> {
    pub(super) fn new(
        callee: Callee<'a>,
        class: ClassId,
        ids: Ids,
        methods: SmallVec<[FunctionIndex; 2]>,
    ) -> Self {
        Self {
            class,
            selector: callee.selector,
            has_receiver: callee.kind != Invoke::Static,
            ids,
            methods,
        }
    }
}

/// A call of one function.
pub(super) fn direct_call(callee: FunctionIndex, site: Site, arguments: &[Term]) -> Call {
    Call {
        site,
        destination: Base::Import(callee).into(),
        callees: SmallVec::from_slice(&[callee]),
        arguments: arguments.iter().copied().collect(),
        result: Base::Result(site).into(),
        memory: Box::default(),
    }
}

/// A function that makes these calls, one after another.
fn making(site: Site, parameters: u8, calls: Vec<Call>) -> Function {
    let count = calls.len() as u32;
    let steps = (0..count)
        .map(|index| Node { step: Step::Call(index), next: SmallVec::from_slice(&[index + 1]) });
    let nodes = steps.chain([Node { step: Step::Return, next: SmallVec::new() }]).collect();
    Function { start: Some(site), parameters, nodes, calls, ..Function::default() }
}

impl<'a> Linker<'_, 'a> {
    fn next_index(&self) -> FunctionIndex {
        self.graph.functions.len() as FunctionIndex
    }

    pub(super) fn add(&mut self, function: Function, meaning: MadeUp<'a>) -> FunctionIndex {
        self.graph.functions.push(function);
        self.links.made_up.push(meaning);
        self.next_index() - 1
    }

    /// The one function that has this role.
    pub(super) fn role_function(&mut self, role: Role) -> FunctionIndex {
        if let Some(&(_, function)) = self.roles.iter().find(|(own, _)| *own == role) {
            return function;
        }
        let name = if matches!(role, Role::Locks { .. }) { "lock" } else { "the JDK" };
        let function = self.add(
            Function { role, parameters: 2, ..Function::default() },
            MadeUp::Other(name.to_owned()),
        );
        self.roles.push((role, function));
        function
    }

    pub(super) fn role_call(&mut self, role: Role, site: Site, arguments: &[Term]) -> Call {
        direct_call(self.role_function(role), site, arguments)
    }

    /// The calls that take a lock and release it.
    fn locking(&mut self, site: Site) -> impl Fn(Term) -> [Call; 2] + use<> {
        let roles = [Role::Locks { shared: false, success: None }, Role::Unlocks];
        let functions = roles.map(|role| self.role_function(role));
        move |lock| functions.map(|function| direct_call(function, site, &[lock]))
    }

    /// `site` is that of some call of it.
    pub(super) fn stub(&mut self, key: StubKey<'a>, site: Site) -> FunctionIndex {
        if let Some(&function) = self.stubs.get(&key) {
            return function;
        }
        let StubKey { class, selector, has_receiver, ids, methods } = key.clone();
        let declared = Signature::parse(selector.1).map_or(0, |own| own.parameters.len());
        let parameters = (declared + usize::from(has_receiver)) as u8;
        let locking = self.locking(site);
        let index = self.next_index();
        let function = if !methods.is_empty() {
            Function::forwarding(index, site, parameters, methods.clone())
        } else if has_receiver && jdk::locks_itself(&self.program.hierarchy, class) {
            making(site, parameters, locking(Base::Parameter(index, 0).into()).into())
        } else {
            making(site, parameters, Vec::new())
        };
        if !ids.is_empty() {
            self.named.insert(index, (ids, selector.1, has_receiver));
        }
        self.stubs.insert(key, index);
        self.add(function, MadeUp::Stub(class, selector, methods))
    }

    /// A function that runs a task while it holds a lock.
    pub(super) fn under_lock(
        &mut self,
        task: FunctionIndex,
        lock: Term,
        site: Site,
    ) -> FunctionIndex {
        let [take, release] = self.locking(site)(lock);
        let run = direct_call(task, site, &[Base::Parameter(self.next_index(), 0).into()]);
        self.add(making(site, 1, vec![take, run, release]), MadeUp::Around(task))
    }

    /// A `main` that runs any one of several, each of which is a program of its own.
    pub(super) fn any_of(&mut self, mains: &[FunctionIndex]) -> FunctionIndex {
        let (site, count) = (self.program.first_site(mains[0]), mains.len() as u32);
        let calls = mains
            .iter()
            .map(|&main| direct_call(main, self.program.first_site(main), &[]))
            .collect();
        let branches = (0..count).map(|index| Node {
            step: Step::Call(index),
            next: SmallVec::from_slice(&[count + 1]),
        });
        let (first, last) = (
            Node { step: Step::Pass, next: (1..=count).collect() },
            Node { step: Step::Return, next: SmallVec::new() },
        );
        let nodes = [first].into_iter().chain(branches).chain([last]).collect();
        self.add(
            Function { start: Some(site), nodes, calls, ..Function::default() },
            MadeUp::Other("main".to_owned()),
        )
    }
}
