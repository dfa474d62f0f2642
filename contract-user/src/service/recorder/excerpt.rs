//! Turns the recent events of one process into a trace that can be replayed alone.

use std::{io, sync::Arc};

use contractmon_core::trace::{Event, Gap, Op, Unchecked, Watching, Writer};
use rustc_hash::FxHashSet;

/// One process's part of a history.
pub(super) struct Excerpt {
    pub(super) pid: u32,
    pub(super) declarations: Vec<Arc<Event>>,
    pub(super) had_locks: bool,
    /// What was last said to be watched before the first of `events`.
    pub(super) watching: Option<Watching>,
    /// What was said to be withheld before the first of `events`.
    pub(super) withheld: Vec<Unchecked>,
    pub(super) events: Vec<Event>,
}

impl Excerpt {
    /// A trace of the last `length` events, which opens with a gap.
    pub(super) fn trace_of_last(&self, length: usize) -> io::Result<Vec<u8>> {
        let Self { pid, declarations, had_locks, watching, withheld, events } = self;
        let (skipped, kept) = events.split_at(events.len().saturating_sub(length));
        let last_gap = skipped.iter().rev().find_map(|event| match event {
            Event::Gap(gap) => Some(gap.locks),
            Event::Watching(watching) => Some(watching.locks),
            _ => None,
        });
        let sites: FxHashSet<_> = kept
            .iter()
            .filter_map(|event| match event {
                Event::Thread(_, Op::Enter { site, .. } | Op::Acquire { site, .. }) => *site,
                Event::Thread(_, Op::Snapshot(snapshot)) => snapshot.site,
                _ => None,
            })
            .collect();
        let needed = declarations.iter().map(Arc::as_ref).filter(|event| match event {
            Event::Site(site, _) | Event::Stack(site, _) => sites.contains(site),
            _ => true,
        });
        // A replay must not show what the daemon withheld, however long ago that was decided.
        let mut unchecked: Vec<_> =
            withheld.iter().map(|earlier| Event::Unchecked(Box::new(earlier.clone()))).collect();
        let mut watching = watching.as_ref();
        for event in skipped {
            match event {
                Event::Unchecked(_) => unchecked.push(event.clone()),
                Event::Watching(newer) => watching = Some(newer),
                Event::ProcessEnd => (unchecked, watching) = (Vec::new(), None),
                _ => {}
            }
        }
        let locks = last_gap.unwrap_or(*had_locks);
        let mut opening = vec![Event::Process(*pid), Event::Gap(Gap { locks, ..Gap::default() })];
        opening.extend(
            watching.map(|own| Event::Watching(Box::new(Watching { locks, ..own.clone() }))),
        );
        let mut trace = Vec::new();
        let mut writer = Writer::new(&mut trace)?;
        let events = needed.chain(&opening).chain(&unchecked);
        events.chain(kept).try_for_each(|event| writer.write(event))?;
        Ok(trace)
    }
}
