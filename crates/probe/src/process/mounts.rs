//! Reads from `/proc/PID/mountinfo` where an overlay mount's lower layers are.
//!
//! `procfs-core` cannot do this. It keeps only the last of an option that is repeated, as `lowerdir+`
//! is for each layer, and it leaves the kernel's escapes in the paths.

use std::{
    ffi::OsString,
    os::unix::ffi::OsStringExt,
    path::{Path, PathBuf},
};

/// One overlayfs mount.
#[derive(Debug, PartialEq)]
pub(super) struct Overlay {
    /// The part of the file system that is mounted: `/`, except for a bind mount.
    pub(super) subtree: PathBuf,
    /// Under the root of the process whose table this came from.
    pub(super) mount_point: PathBuf,
    /// Where the lower layers may be, topmost first, as whoever mounted it saw them.
    pub(super) lower: Vec<PathBuf>,
}

impl Overlay {
    /// `None` unless `table` has a mount with this id, and it is an overlay.
    pub(super) fn find(table: &str, id: u64) -> Option<Self> {
        let line = table.lines().find_map(|line| line.strip_prefix(&format!("{id} ")))?;
        let (mount, file_system) = line.split_once(" - overlay ")?;
        let mut paths = mount.split(' ').skip(2).map(|field| path(unescape(field)));
        let (mut lower, mut upper) = (Vec::new(), PathBuf::new());
        for option in file_system.rsplit(' ').next()?.split(',') {
            match option.split_once('=') {
                Some(("lowerdir", list)) => lower.extend(split_layers(&unescape(list))),
                Some(("lowerdir+", layer)) => lower.push(path(unescape(layer))),
                Some(("upperdir", layer)) => upper = path(unescape(layer)),
                _ => {}
            }
        }
        Some(Self {
            subtree: paths.next()?,
            mount_point: paths.next()?,
            lower: lower.iter().flat_map(|layer| places(layer, &upper)).collect(),
        })
    }
}

/// Runtimes shorten a long list of layers by mounting from a directory that holds them all, which
/// nothing records. The upper layer is usually in it too.
fn places(layer: &Path, upper: &Path) -> Vec<PathBuf> {
    if layer.is_absolute() {
        return vec![layer.to_owned()];
    }
    upper.ancestors().filter(|above| above.is_absolute()).map(|above| above.join(layer)).collect()
}

fn path(bytes: Vec<u8>) -> PathBuf {
    OsString::from_vec(bytes).into()
}

/// The kernel writes spaces, commas and the like as a backslash and three octal digits.
fn unescape(field: &str) -> Vec<u8> {
    let mut parts = field.split('\\');
    let mut bytes = Vec::from(parts.next().unwrap_or_default());
    for part in parts {
        let escaped = part
            .split_at_checked(3)
            .and_then(|(digits, rest)| u8::from_str_radix(digits, 8).ok().map(|byte| (byte, rest)));
        let (byte, rest) = escaped.unwrap_or((b'\\', part));
        bytes.push(byte);
        bytes.extend(rest.bytes());
    }
    bytes
}

/// Colons separate the layers, and a backslash takes the meaning from the byte after it.
fn split_layers(list: &[u8]) -> Vec<PathBuf> {
    let (mut layers, mut layer) = (Vec::new(), Vec::new());
    let mut bytes = list.iter().copied();
    while let Some(byte) = bytes.next() {
        match byte {
            b':' => layers.push(std::mem::take(&mut layer)),
            b'\\' => layer.extend(bytes.next()),
            _ => layer.push(byte),
        }
    }
    layers.into_iter().chain([layer]).filter(|layer| !layer.is_empty()).map(path).collect()
}

#[test]
fn lower_layers_are_read_in_every_spelling() {
    let table = "\
        7 1 8:1 / / rw - ext4 /dev/sda1 rw\n\
        70 7 0:40 /usr /my\\040root rw shared:3 - overlay overlay rw,lowerdir=/a\\134:b:/c\\054d::/e,upperdir=/u\n\
        71 7 0:41 / /m rw - overlay none ro,lowerdir+=/a:b,lowerdir+=/c\n\
        72 7 0:42 / /m rw - overlay overlay rw,lowerdir=1/fs,upperdir=/s/2,workdir=/s/w\n";
    let lower = |id| Overlay::find(table, id).map(|overlay| overlay.lower);
    let paths = |paths: &[&str]| paths.iter().map(PathBuf::from).collect::<Vec<_>>();
    let expected = Overlay {
        subtree: "/usr".into(),
        mount_point: "/my root".into(),
        lower: paths(&["/a:b", "/c,d", "/e"]),
    };
    assert_eq!(Overlay::find(table, 70), Some(expected));
    assert_eq!(lower(71), Some(paths(&["/a:b", "/c"])));
    assert_eq!(lower(72), Some(paths(&["/s/2/1/fs", "/s/1/fs", "/1/fs"])));
    assert_eq!((lower(7), lower(73)), (None, None));
}
