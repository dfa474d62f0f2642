//! Finds the text of contracts: files on disk, and the packs built into the binary.

use std::{
    cell::RefCell,
    fs::File,
    io::Read,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use contractmon_core::{
    contract::{ContractError, Contracts, MAX_FILE_BYTES, Source, Sources},
    text,
};

/// Each shipped pack's name and text.
pub const PACKS: &[(&str, &str)] = &[
    ("curl", include_str!("../../contracts/curl.contract")),
    ("glib", include_str!("../../contracts/glib.contract")),
    ("hiredis", include_str!("../../contracts/hiredis.contract")),
    ("java", include_str!("../../contracts/java.contract")),
    ("leveldb", include_str!("../../contracts/leveldb.contract")),
    ("libc", include_str!("../../contracts/libc.contract")),
    ("libpq", include_str!("../../contracts/libpq.contract")),
    ("mariadb", include_str!("../../contracts/mariadb.contract")),
    ("openssl", include_str!("../../contracts/openssl.contract")),
    ("rocksdb", include_str!("../../contracts/rocksdb.contract")),
    ("sqlite3", include_str!("../../contracts/sqlite3.contract")),
    ("zlib", include_str!("../../contracts/zlib.contract")),
];

/// The files that a pack includes, each named `PACK/PART`.
pub const PARTS: &[(&str, &str)] = &[
    (JAVA_ORDER, include_str!("../../contracts/java/order.contract")),
    ("libc/descriptors", include_str!("../../contracts/libc/descriptors.contract")),
    ("libc/lookups", include_str!("../../contracts/libc/lookups.contract")),
    ("libc/paths", include_str!("../../contracts/libc/paths.contract")),
    ("libc/statics", include_str!("../../contracts/libc/statics.contract")),
];

const JAVA_ORDER: &str = "java/order";

/// Stands for every shipped pack that fits the program.
pub const AUTOMATIC: &str = "auto";

/// These have always meant a pack. A later pack's name may be that of a file which a user has stored,
/// and then still means the file.
const FIRST_PACKS: [&str; 3] = ["glib", "libc", "sqlite3"];

/// The text of the shipped pack, or part of one, with this name.
pub fn pack(name: &str) -> Option<&'static str> {
    PACKS.iter().chain(PARTS).find(|(pack, _)| *pack == name).map(|(_, text)| *text)
}

/// The packs' names, joined with commas, for a message.
pub fn pack_names() -> String {
    PACKS.iter().map(|(pack, _)| *pack).collect::<Vec<_>>().join(", ")
}

/// Compiles the named packs and files. Relative paths start at `directory`.
pub fn contracts(names: &[String], directory: &Path) -> Result<Contracts, ContractError> {
    contracts_and(names, directory, Vec::new())
}

/// Likewise, and then the `carried` texts, which come from a program's own annotations.
pub fn contracts_and(
    names: &[String],
    directory: &Path,
    carried: Vec<Source>,
) -> Result<Contracts, ContractError> {
    let names = &[names, &Vec::from_iter(carried.iter().map(|own| own.identity.clone()))].concat();
    let files = Files { directory: directory.to_owned(), asked_for: RefCell::default(), carried };
    let mut contracts = Contracts::compile(names, &files)?;
    // Nothing can be predicted of a JVM without what its library says of order.
    // A user's own copy of it will do.
    let has_order = contracts.clauses.iter().any(|own| own.name == "java_task");
    if !has_order && contracts.clauses.iter().any(|clause| clause.is_java()) {
        contracts = Contracts::compile(&[names, &[JAVA_ORDER.to_owned()][..]].concat(), &files)?;
    }
    let asked_for = files.asked_for.into_inner();
    let is_asked_for = |name: &str| asked_for.iter().any(|own| own == name);
    if is_asked_for(AUTOMATIC) {
        let others = PACKS.iter().map(|&(name, _)| name).filter(|name| !is_asked_for(name));
        contracts.automatic_packs = others.map(str::to_owned).collect();
    }
    Ok(contracts)
}

/// Looks a name up as a pack, as a file, or as a file with `.contract` added.
struct Files {
    /// Where a relative path starts, unless it is in an `include`.
    directory: PathBuf,
    /// The packs that the user has named.
    asked_for: RefCell<Vec<String>>,
    /// Texts that are in no file.
    carried: Vec<Source>,
}

fn shipped(name: &str) -> Option<Source> {
    let text = match name {
        AUTOMATIC => PACKS.iter().map(|(pack, _)| format!("include \"{pack}\";\n")).collect(),
        _ => pack(name)?.to_owned(),
    };
    Some(Source {
        identity: name.to_owned(),
        path: format!("{name}.contract"),
        text,
        is_pack: true,
    })
}

/// A folder or a program that is called `curl` is not what `-c curl` means.
fn may_be_contract(path: &Path) -> bool {
    path.metadata().is_ok_and(|own| own.is_file() && own.permissions().mode() & 0o111 == 0)
}

impl Sources for Files {
    fn open(&self, name: &str, included_from: Option<&Source>) -> Result<Source, String> {
        if let Some(Source { identity, path, text, .. }) =
            self.carried.iter().find(|own| own.identity == name)
        {
            let [identity, path, text] = [identity, path, text].map(String::clone);
            return Ok(Source { identity, path, text, is_pack: false });
        }
        let directory = included_from.and_then(|source| Path::new(&source.path).parent());
        let mut path = directory.unwrap_or(&self.directory).join(name);
        let with_extension = path.with_added_extension("contract");
        if let Some(pack) = shipped(name) {
            if included_from.is_some_and(|source| source.is_pack) {
                return Ok(pack);
            }
            let is_stored = may_be_contract(&path) || !path.exists() && with_extension.is_file();
            if FIRST_PACKS.contains(&name) || name == JAVA_ORDER || !is_stored {
                self.asked_for.borrow_mut().push(name.to_owned());
                return Ok(pack);
            }
        }
        if !path.exists() && with_extension.exists() {
            path = with_extension;
        }
        let shown = path.display().to_string();
        let mut bytes = Vec::new();
        File::open(&path)
            .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
            .map_err(|error| {
                let hint = match name.contains(['/', '.']) {
                    true => String::new(),
                    false => format!("; the shipped packs are: {}", pack_names()),
                };
                format!("cannot read {shown}: {error}{hint}")
            })?;
        if bytes.len() > MAX_FILE_BYTES {
            return Err(format!(
                "{shown} is over the limit of {} KiB for a contract file",
                MAX_FILE_BYTES / 1024
            ));
        }
        Ok(Source {
            identity: path.canonicalize().unwrap_or(path).display().to_string(),
            text: text::decode_with_comments(&bytes, &['"'])
                .map_err(|error| format!("{shown}: {error}"))?,
            path: shown,
            is_pack: false,
        })
    }
}

/// Every shipped pack, to be used where it fits, whatever files are about.
pub(crate) fn automatic() -> Result<Contracts, ContractError> {
    // No file can be found under this.
    contracts(&[AUTOMATIC.to_owned()], Path::new("/dev/null"))
}
