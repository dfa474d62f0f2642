//! The program's threads, and which of them can run at the same time.

mod finder;
mod solitude;
mod unjoined;

use rustc_hash::{FxHashMap, FxHashSet};
use smallvec::SmallVec;

pub(crate) use self::solitude::Solitude;
use crate::{
    graph::Graph,
    role::Library,
    term::{Arguments, FunctionIndex, Term},
};

pub(crate) type ThreadIndex = usize;
/// Threads beyond its width share bits, which only makes more of them seem to overlap.
type ThreadSet = u128;

fn bit(thread: ThreadIndex) -> ThreadSet {
    1 << (thread % ThreadSet::BITS as usize)
}

pub(crate) struct Thread {
    pub(crate) entry: FunctionIndex,
    pub(crate) argument: Term,
    /// `None` for `main`, and for a thread whose start no path was seen to reach.
    parent: Option<ThreadIndex>,
    /// The parent's children that may be running when it starts, itself among them.
    starts_beside: ThreadSet,
    kind: Kind,
}

/// What started a thread, which says what waits for it.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Plain,
    Task,
    /// It stands for any number of the library's threads, all in one callback.
    Library(Library),
}

/// Who may run a piece of code: each thread, with its children that may be running then.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct Actors(Vec<Actor>);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Actor {
    thread: ThreadIndex,
    children: ThreadSet,
    /// No other thread can have been started yet.
    is_first: bool,
    /// The fewest calls that lead here from its entry, where those are counted. At most [`FAR`].
    depth: u8,
}

/// Few of the paths that the code seems to have this many calls deep can be taken.
const FAR: u8 = 4;

impl Actor {
    fn new(thread: ThreadIndex, children: ThreadSet) -> Self {
        Self { thread, children, is_first: false, depth: 0 }
    }
}

impl Actors {
    pub(crate) fn of(thread: ThreadIndex) -> Self {
        Self([Actor::new(thread, 0)].into())
    }

    /// The same, where it is known whether they still have the process to themselves.
    pub(crate) fn being_first(mut self, is_first: bool) -> Self {
        self.0.iter_mut().for_each(|actor| actor.is_first = is_first);
        self
    }

    /// The same, as if they had come a long way.
    pub(crate) fn far(mut self) -> Self {
        self.0.iter_mut().for_each(|actor| actor.depth = FAR);
        self
    }

    pub(crate) fn has_first(&self) -> bool {
        self.0.iter().any(|actor| actor.is_first)
    }

    /// The same, `steps` calls further from their entries. The main thread does all sorts of things.
    pub(crate) fn deeper(mut self, steps: u8, main: Option<ThreadIndex>) -> Self {
        let others = self.0.iter_mut().filter(|actor| Some(actor.thread) != main);
        others.for_each(|actor| actor.depth = FAR.min(actor.depth + steps));
        self
    }

    /// Those that get here by a short way.
    pub(crate) fn near(&self) -> Self {
        Self(self.0.iter().copied().filter(|actor| actor.depth < FAR).collect())
    }

    /// Returns whether that added anything.
    pub(crate) fn add(&mut self, other: &Self) -> bool {
        let (mut has_grown, mut index) = (false, 0);
        for &actor in &other.0 {
            index += self.0[index..].iter().take_while(|own| own.thread < actor.thread).count();
            match self.0.get_mut(index).filter(|own| own.thread == actor.thread) {
                Some(own) => {
                    let merged = Actor {
                        children: own.children | actor.children,
                        is_first: own.is_first && actor.is_first,
                        depth: own.depth.min(actor.depth),
                        ..actor
                    };
                    has_grown |= std::mem::replace(own, merged) != merged;
                }
                None => {
                    has_grown = true;
                    self.0.insert(index, actor);
                }
            }
        }
        has_grown
    }

    pub(crate) fn threads(&self) -> impl Iterator<Item = ThreadIndex> {
        self.0.iter().map(|actor| actor.thread)
    }
}

#[derive(Default)]
pub(crate) struct Threads {
    pub(crate) all: Vec<Thread>,
    /// The one of them that stands for any number of threads, in any of `pooled`.
    pub(crate) pool: Option<ThreadIndex>,
    pooled: Vec<FunctionIndex>,
    /// The entries that the user, the front end or a library's function says that threads run.
    vouched: FxHashSet<FunctionIndex>,
    /// For the functions that start or join threads: each thread that runs them, in order, with its
    /// running children before each node.
    phases: FxHashMap<FunctionIndex, Vec<(ThreadIndex, Vec<ThreadSet>)>>,
    /// The main thread as it is before `main` and after it, if there is one.
    pub(crate) around_main: Option<[Actors; 2]>,
}

impl Threads {
    /// The functions that a thread may start in. Only the pool has several.
    pub(crate) fn entries(&self, thread: ThreadIndex) -> &[FunctionIndex] {
        match self.pool == Some(thread) {
            true => &self.pooled,
            false => std::slice::from_ref(&self.all[thread].entry),
        }
    }

    /// Whether it is only a guess that `thread` runs `entry`, or when: no path was seen to start it,
    /// or a library may only perhaps run it in a thread.
    pub(crate) fn is_guess(&self, thread: ThreadIndex, entry: FunctionIndex) -> bool {
        self.lineage(thread).any(|own| match self.all[own] {
            _ if self.pool == Some(own) && own == thread => !self.vouched.contains(&entry),
            _ if self.pool == Some(own) => self.vouched.is_empty(),
            Thread { kind: Kind::Library(_), entry, .. } => !self.vouched.contains(&entry),
            Thread { parent, .. } => parent.is_none() && (own > 0 || self.around_main.is_none()),
        })
    }

    /// How many there are, with one for each entry of the pool.
    pub(crate) fn count(&self) -> usize {
        self.all.len() + self.pooled.len().saturating_sub(1)
    }

    /// The actors at `node`, given those that enter its function.
    pub(crate) fn at(&self, actors: &Actors, function: FunctionIndex, node: u32) -> Actors {
        let mut actors = actors.clone();
        let mut phases = self.phases.get(&function).map_or(&[][..], Vec::as_slice);
        for actor in &mut actors.0 {
            while let [(thread, children), rest @ ..] = phases
                && *thread <= actor.thread
            {
                if *thread == actor.thread {
                    actor.children = children[node as usize];
                }
                phases = rest;
            }
        }
        actors
    }

    /// A thread of each that can run at the same time as the other, and that `can_meet` allows.
    pub(crate) fn rivals(
        &self,
        left: &Actors,
        right: &Actors,
        can_meet: impl Fn([ThreadIndex; 2]) -> bool,
    ) -> Option<[ThreadIndex; 2]> {
        let mut pairs =
            left.0.iter().flat_map(|&left| right.0.iter().map(move |&right| (left, right)));
        pairs
            .find(|&(left, right)| {
                self.overlap(left, right) && can_meet([left.thread, right.thread])
            })
            .map(|(left, right)| [left.thread, right.thread])
    }

    /// The thread, its parent, and so on.
    pub(crate) fn lineage(&self, thread: ThreadIndex) -> impl Iterator<Item = ThreadIndex> {
        std::iter::successors(Some(thread), |&thread| self.all[thread].parent)
    }

    fn of_kind(&self, kind: Kind) -> ThreadSet {
        let own = self.all.iter().enumerate().filter(|(_, thread)| thread.kind == kind);
        own.fold(0, |set, (index, _)| set | bit(index))
    }

    /// Two threads overlap if they have no ancestor in common, if a common one may run twice at once,
    /// or if their lines of descent were running together at the ancestor where they part.
    fn overlap(&self, left: Actor, right: Actor) -> bool {
        if left.is_first || right.is_first {
            return false;
        }
        let lineage = |thread| {
            let mut line: SmallVec<[ThreadIndex; 4]> = self.lineage(thread).collect();
            line.reverse();
            line
        };
        let (lefts, rights) = (lineage(left.thread), lineage(right.thread));
        let common = lefts.iter().zip(&rights).take_while(|(left, right)| left == right).count();
        let beside = |one: ThreadIndex, other| self.all[one].starts_beside & bit(other) != 0;
        common == 0
            || lefts[..common].iter().any(|&ancestor| beside(ancestor, ancestor))
            || match (lefts.get(common), rights.get(common)) {
                (Some(&one), Some(&other)) => beside(one, other) || beside(other, one),
                (None, Some(&child)) => left.children & bit(child) != 0,
                (Some(&child), None) => right.children & bit(child) != 0,
                (None, None) => false,
            }
    }
}

impl Thread {
    /// What its function is given.
    pub(crate) fn arguments(&self, graph: &Graph) -> Arguments {
        let count = match self.kind {
            // Which parameter brings a callback its data is up to the library.
            Kind::Library(_) => graph.function(self.entry).parameters,
            Kind::Plain | Kind::Task => 1,
        };
        std::iter::repeat_n(self.argument, count.into()).collect()
    }
}
