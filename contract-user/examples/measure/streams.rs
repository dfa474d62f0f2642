//! Made-up runs of a program.

use contractmon::{
    trace::{Event, Op, Tid},
    value::Value,
};

pub(crate) const CONTRACT: &str = "contract update: get(O) set(O) <- set(O);";
const GET: u32 = 0;
const SET: u32 = 1;

struct Stream<'a, F> {
    sink: &'a mut F,
    events: u64,
}

impl<'a, F: FnMut(Event)> Stream<'a, F> {
    fn new(sink: &'a mut F) -> Self {
        sink(Event::Callee(GET, "get".to_owned()));
        sink(Event::Callee(SET, "set".to_owned()));
        Self { sink, events: 0 }
    }

    fn emit(&mut self, tid: Tid, op: Op) {
        self.events += 1;
        (self.sink)(Event::Thread(tid, op));
    }

    fn locked(&mut self, tid: Tid, (object, lock): (u64, u64), callees: &[u32]) {
        let lock = || Value::Int(lock);
        self.emit(tid, Op::Acquire { lock: lock(), shared: false, site: None });
        for &callee in callees {
            self.emit(
                tid,
                Op::Enter {
                    callee,
                    arguments: smallvec::SmallVec::from_buf_and_len(
                        [Value::Int(object), Value::Unreadable],
                        1,
                    ),
                    site: None,
                },
            );
            self.emit(tid, Op::Exit { callee, result: Value::Int(0) });
        }
        self.emit(tid, Op::Release { lock: lock(), shared: false });
    }
}

/// Threads picked at random update 16 shared objects picked at random. Each takes the object's lock,
/// or in a buggy run one of its own, so that every update is a violation.
pub(crate) fn steady(threads: u64, events: u64, is_buggy: bool, sink: &mut impl FnMut(Event)) {
    let (mut stream, mut random) = (Stream::new(sink), fastrand::Rng::with_seed(1));
    (2..=threads).for_each(|child| stream.emit(1, Op::Fork { child }));
    while stream.events < events {
        let (tid, object) = (random.u64(1..=threads), 0x1000 * random.u64(1..=16));
        stream.locked(tid, (object, if is_buggy { tid } else { object + 8 }), &[GET, SET]);
    }
}

/// Every object, lock and thread is new. Some targets never finish, and some threads are never joined.
pub(crate) fn churning(events: u64, sink: &mut impl FnMut(Event)) {
    let (mut stream, mut object) = (Stream::new(sink), 0);
    for child in 2.. {
        if stream.events >= events {
            return;
        }
        stream.emit(1, Op::Fork { child });
        for callees in [&[GET, SET][..], &[GET], &[SET]].into_iter().cycle().take(30) {
            object += 0x1000;
            stream.locked(child, (object, object + 8), callees);
        }
        stream.emit(child, Op::End);
        if child % 4 != 0 {
            stream.emit(1, Op::Join { child });
        }
    }
}
