//! Bounds what a trace can make its reader's clients keep for as long as it lasts.

use rustc_hash::FxHashMap;

use crate::trace::{Event, Frame, MAX_SITES, Op, SiteId};

/// Of all sites and stacks together.
pub(super) const MAX_SITE_BYTES: usize = 128 << 20;
/// Far more than a recording has.
const MAX_FRAMES: usize = 1024;
/// Linux allows 15.
const MAX_THREAD_NAME_BYTES: usize = 256;

/// The size of what has been declared of each site.
#[derive(Default)]
pub(super) struct Limits {
    locations: FxHashMap<SiteId, usize>,
    stacks: FxHashMap<SiteId, usize>,
    site_bytes: usize,
}

impl Limits {
    /// Shortens what is too long. Returns false for a declaration that there is no room for.
    #[inline]
    pub(super) fn admit(&mut self, event: &mut Event) -> bool {
        let length = |text: &Option<String>| text.as_ref().map_or(0, String::len);
        let (sizes, site, bytes) = match event {
            Event::Thread(_, Op::Name(name)) => {
                name.truncate(name.floor_char_boundary(MAX_THREAD_NAME_BYTES));
                name.shrink_to_fit();
                return true;
            }
            Event::Site(site, at) => (
                &mut self.locations,
                *site,
                [&at.file, &at.function, &at.address].map(length).iter().sum(),
            ),
            Event::Stack(site, frames) => {
                if frames.len() > MAX_FRAMES {
                    *frames = frames[..MAX_FRAMES].into();
                }
                let each = frames.iter().map(|frame| {
                    let texts = [&frame.function, &frame.file, &frame.build_id].map(length);
                    size_of::<Frame>() + frame.module.len() + texts.iter().sum::<usize>()
                });
                (&mut self.stacks, *site, each.sum::<usize>())
            }
            _ => return true,
        };
        let earlier = sizes.get(&site).copied();
        let total = self.site_bytes - earlier.unwrap_or(0) + bytes;
        if total > MAX_SITE_BYTES || earlier.is_none() && sizes.len() == MAX_SITES {
            return false;
        }
        sizes.insert(site, bytes);
        self.site_bytes = total;
        true
    }
}
