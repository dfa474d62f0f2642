//! The order in which a method's instructions are executed, and its loops.

use std::collections::{BTreeMap, BTreeSet};

use contractmon_classfile::{Arithmetic, Code, Handler, Op};

pub(crate) struct Graph {
    /// Each instruction's position in reverse postorder. Only a loop's back edge goes down in it.
    pub(crate) rank: Vec<usize>,
    /// Each loop's first instruction, with all of its instructions.
    pub(crate) loops: BTreeMap<u32, BTreeSet<u32>>,
}

impl Graph {
    /// `None` if a loop can be entered in the middle, which no Java compiler brings about.
    pub(crate) fn of(code: &Code) -> Option<Self> {
        let count = code.instructions.len();
        let successors: Vec<Vec<u32>> = (0..count as u32).map(|at| successors(code, at)).collect();
        let mut rank = vec![usize::MAX; count];
        let (mut is_seen, mut left) = (vec![false; count], count);
        let mut predecessors = vec![Vec::new(); count];
        let mut path = vec![(0, successors[0].iter())];
        is_seen[0] = true;
        while let Some((at, rest)) = path.last_mut() {
            if let Some(&next) = rest.next() {
                predecessors[next as usize].push(*at);
                if !std::mem::replace(&mut is_seen[next as usize], true) {
                    path.push((next, successors[next as usize].iter()));
                }
            } else {
                left -= 1;
                rank[*at as usize] = left;
                path.pop();
            }
        }
        let mut loops = BTreeMap::new();
        for (header, sources) in (0..).zip(&predecessors) {
            let goes_back = |source: &u32| rank[*source as usize] >= rank[header as usize];
            let mut pending: Vec<u32> = sources.iter().copied().filter(goes_back).collect();
            if pending.is_empty() {
                continue;
            }
            let mut members = BTreeSet::from([header]);
            while let Some(at) = pending.pop() {
                if members.insert(at) {
                    pending.extend(&predecessors[at as usize]);
                }
            }
            if header != 0 && members.contains(&0) {
                return None;
            }
            loops.insert(header, members);
        }
        Some(Self { rank, loops })
    }
}

/// The handlers that an exception at an instruction can reach, in order.
pub(crate) fn handlers(code: &Code, at: u32) -> Vec<&Handler> {
    let mut found: Vec<_> = code.handlers.iter().filter(|each| each.range.contains(&at)).collect();
    if let Some(last) = found.iter().position(|handler| catches_all(handler)) {
        found.truncate(last + 1);
    }
    found
}

pub(crate) fn catches_all(handler: &Handler) -> bool {
    handler.catches.as_deref().is_none_or(|name| name == "java.lang.Throwable")
}

fn successors(code: &Code, at: u32) -> Vec<u32> {
    let op = &code.instructions[at as usize].op;
    let mut next: Vec<u32> = op.targets().chain(op.falls_through().then_some(at + 1)).collect();
    if may_throw(op) {
        next.extend(handlers(code, at).iter().map(|handler| handler.target));
    }
    next
}

/// `monitorexit` is left out: its lock is known to be held, and its handler covers itself.
fn may_throw(op: &Op) -> bool {
    matches!(
        op,
        Op::ArrayLoad(_)
            | Op::ArrayStore(_)
            | Op::ArrayLength
            | Op::Arithmetic(_, Arithmetic::Div | Arithmetic::Rem)
            | Op::Throw
            | Op::GetField(_)
            | Op::PutField(_)
            | Op::Invoke(..)
            | Op::InvokeDynamic(_)
            | Op::NewArray(..)
            | Op::CheckCast(_)
            | Op::MonitorEnter
    )
}
