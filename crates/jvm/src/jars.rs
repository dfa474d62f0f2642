//! The agent's jar, and ASM, which it rewrites classes with.

use std::path::{Path, PathBuf};

/// The agent, as `cargo xtask build-agent` made it.
pub const AGENT_JAR: &[u8] = include_bytes!("contractmon-agent.jar");

/// Names a folder to look in, in place of the usual ones.
const VARIABLE: &str = "CONTRACTMON_ASM_DIR";
/// Debian's, and Fedora's.
const FOLDERS: [&str; 2] = ["/usr/share/java", "/usr/share/java/objectweb-asm"];
const ASM_JARS: [&str; 3] = ["asm", "asm-tree", "asm-commons"];

/// The host's jars of ASM, or why there are none. A JVM gets copies, so its container needs none.
pub fn find_asm() -> Result<Vec<PathBuf>, String> {
    let folders: Vec<PathBuf> = match std::env::var_os(VARIABLE) {
        Some(folder) => vec![folder.into()],
        None => FOLDERS.map(PathBuf::from).into(),
    };
    let all_in = |folder: &PathBuf| ASM_JARS.iter().map(|name| jar_in(folder, name)).collect();
    folders.iter().find_map(all_in).ok_or_else(|| {
        format!(
            "the Java agent needs ASM 9, which is not in {}; install `libasm-java`, or set \
             {VARIABLE} to a folder with asm.jar, asm-tree.jar and asm-commons.jar",
            folders[0].display()
        )
    })
}

/// `NAME.jar`, or else `NAME-VERSION.jar`.
fn jar_in(folder: &Path, name: &str) -> Option<PathBuf> {
    let is_versioned = |path: &PathBuf| {
        let file = path.file_name().unwrap_or_default().to_string_lossy();
        let version = file.strip_prefix(name).and_then(|rest| rest.strip_prefix('-'));
        version.is_some_and(|own| own.starts_with(char::is_numeric) && own.ends_with(".jar"))
    };
    let plain = Some(folder.join(format!("{name}.jar"))).filter(|path| path.is_file());
    let others =
        || folder.read_dir().ok()?.flatten().map(|entry| entry.path()).filter(is_versioned).max();
    plain.or_else(others)
}
