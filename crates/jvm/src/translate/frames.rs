//! The places that calls are made from, and their stacks.

use contractmon_core::{
    source::Output,
    trace::{Frame, Location, SiteId},
};
use rustc_hash::FxHashMap;

const MAX_SITES: usize = 1 << 17;
/// Stacks that are remembered by their text, which spares parsing them again.
const MAX_KNOWN_STACKS: usize = 4096;

#[derive(Default)]
pub(super) struct Sites {
    /// By the agent's number. The id is that of the place alone, with no callers.
    places: FxHashMap<u32, (Frame, Option<SiteId>)>,
    stacks: FxHashMap<(u32, String), SiteId>,
}

/// From a line in the form of `Site.place`.
fn frame(line: &str) -> Frame {
    let mut fields = line.split('\t');
    let [class, method, file, line, module] = [(); 5].map(|()| fields.next().unwrap_or_default());
    let package =
        class.rsplit_once('.').map_or_else(String::new, |(own, _)| own.replace('.', "/") + "/");
    let line = line.parse().ok().filter(|&line| line > 0);
    Frame {
        function: Some(format!("{class}.{method}")),
        file: (!file.is_empty()).then(|| package + file),
        line,
        module: if module.is_empty() { class } else { module.trim_end_matches('/') }.to_owned(),
        // An offset in the bytecode would be one in rewritten code, which is in no file.
        offset: line.map_or(0, u64::from),
        is_system: module.starts_with("java.") || module.starts_with("jdk."),
        ..Frame::default()
    }
}

impl Sites {
    pub(super) fn declare(&mut self, number: u32, place: &str) {
        if self.places.len() < MAX_SITES {
            self.places.entry(number).or_insert_with(|| (frame(place), None));
        }
    }

    /// The trace's id for a call from the agent's site, with the `stack` that was taken for it, if any.
    pub(super) fn id(
        &mut self,
        number: u32,
        stack: Option<String>,
        output: &mut Output,
    ) -> Option<SiteId> {
        let (own, id) = self.places.get_mut(&number)?;
        let location = || Location {
            file: own.file.clone(),
            line: own.line,
            function: own.function.clone(),
            address: None,
        };
        if let Some(key) = stack.map(|stack| (number, stack)) {
            if let Some(&known) = self.stacks.get(&key) {
                return Some(known);
            }
            let mut frames: Vec<Frame> = key.1.lines().map(frame).collect();
            // A method reference is called from somewhere other than where it is written.
            if frames.first() != Some(own) {
                frames.insert(0, own.clone());
            }
            if let Some(way) = output.way(location(), frames) {
                if self.stacks.len() == MAX_KNOWN_STACKS {
                    self.stacks.clear();
                }
                self.stacks.insert(key, way);
                return Some(way);
            }
        }
        if id.is_none() {
            *id = output.place(location(), vec![own.clone()]);
        }
        *id
    }
}
