//! Names a recording's sites as it is read, so that folding, ids, suppressions and advice are what
//! they would have been had the symbols been there when it was made.

use std::{collections::HashMap, path::PathBuf};

use contractmon_core::trace::{Event, Frame, Location, MAX_SITES, SiteId};
use contractmon_elf::debug_file::debuginfod;

use super::{
    client::Client,
    names::{Address, Builds, file_name, frame_at, lacks_line, relocated},
};

/// Stands between a trace's reader and its analysis.
pub(crate) struct Renamer {
    builds: Builds,
    client: Client,
    has_directories: bool,
    is_active: bool,
    /// A frame of each module, by file name. A site has only that name, and a frame has the build id.
    modules: HashMap<String, Frame>,
    /// The sites that were recorded without a line.
    sites: HashMap<SiteId, Location>,
    /// The first of the user's own frames that stayed without a name.
    nameless: Option<Frame>,
}

impl Renamer {
    /// It changes nothing unless there are `directories`, or debuginfod is enabled.
    pub(crate) fn new(directories: &[PathBuf]) -> Self {
        Self {
            builds: Builds::new(directories),
            client: Client::new(),
            has_directories: !directories.is_empty(),
            is_active: !directories.is_empty() || debuginfod::is_enabled(),
            modules: HashMap::new(),
            sites: HashMap::new(),
            nameless: None,
        }
    }

    /// Gives `apply` the event with its names, after any earlier sites that it lets us name.
    #[inline]
    pub(crate) fn pass(&mut self, event: Event, apply: &mut impl FnMut(Event)) {
        match event {
            Event::Site(site, location) if self.is_active => {
                self.sites.remove(&site);
                if Address::of(&location).is_some() && self.sites.len() < MAX_SITES {
                    self.sites.insert(site, (*location).clone());
                }
                apply(self.named_site(site).unwrap_or(Event::Site(site, location)));
            }
            Event::Stack(site, frames) if self.is_active => {
                for site in self.learn_modules(site, &frames) {
                    self.named_site(site).into_iter().for_each(&mut *apply);
                }
                let frames = frames.into_iter().flat_map(|frame| self.named_frames(frame));
                apply(Event::Stack(site, frames.collect()));
            }
            other => apply(other),
        }
    }

    /// Says so if the directories were of no use, since the report would look just as without them.
    pub(crate) fn finish(self) {
        match self.nameless.filter(|_| self.has_directories) {
            Some(Frame { module, build_id: Some(id), .. }) => {
                log::warn!("--debug-dir has no symbols for {module} (build id {id})");
            }
            Some(Frame { module, .. }) => {
                log::warn!("{module} has no build id, so --debug-dir cannot name its code");
            }
            None if self.has_directories && self.modules.is_empty() && !self.sites.is_empty() => {
                log::warn!("the recording has no build ids, so --debug-dir cannot name its code");
            }
            None => {}
        }
    }

    /// Returns the sites that may be named now: those in modules that are new, or else just `own`.
    fn learn_modules(&mut self, own: SiteId, frames: &[Frame]) -> Vec<SiteId> {
        let mut due = Vec::new();
        for frame in frames.iter().filter(|frame| lacks_line(frame)) {
            let name = file_name(frame);
            let known = self.modules.get_mut(name);
            if let Some(known) = known {
                // After an upgrade the name is another build's. Earlier sites keep their names.
                if known.build_id != frame.build_id || known.is_system && !frame.is_system {
                    *known = frame.clone();
                }
            } else if self.modules.len() < MAX_SITES {
                self.modules.insert(name.to_owned(), frame.clone());
                let is_inside =
                    |location| Address::of(location).is_some_and(|at| at.file_name == name);
                let inside = self.sites.iter().filter(|(_, location)| is_inside(location));
                due.extend(inside.map(|(&site, _)| site));
            }
        }
        due.push(own);
        due.sort_unstable();
        due.dedup();
        due
    }

    fn named_site(&mut self, site: SiteId) -> Option<Event> {
        let location = self.sites.get(&site)?;
        let address = Address::of(location)?;
        let frame = frame_at(&address, self.modules.get(address.file_name)?);
        let frames = self.builds.frames(&frame, &self.client)?;
        Some(Event::Site(site, Box::new(relocated(location, &frames)?)))
    }

    fn named_frames(&mut self, frame: Frame) -> Vec<Frame> {
        self.builds.frames(&frame, &self.client).unwrap_or_else(|| {
            if frame.function.is_none() && !frame.is_system && !self.builds.has(&frame) {
                self.nameless.get_or_insert_with(|| frame.clone());
            }
            vec![frame]
        })
    }
}
