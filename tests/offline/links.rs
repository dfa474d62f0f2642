//! The links of the README and of `docs/` lead somewhere, and the README leads to every page.

use std::{
    fs,
    path::{Path, PathBuf},
};

use crate::support::fixture;

fn readme() -> PathBuf {
    fixture("../README.md")
}

fn pages() -> Vec<PathBuf> {
    let files = fixture("../docs").read_dir().unwrap().map(|entry| entry.unwrap().path());
    files.filter(|path| path.extension().is_some_and(|ending| ending == "md")).collect()
}

/// A page without its blocks of code.
fn prose(page: &Path) -> String {
    fs::read_to_string(page).unwrap().split("```").step_by(2).collect()
}

/// Where a page's links lead, but for those to other sites.
fn links(page: &Path) -> Vec<String> {
    let text: String = prose(page).split('`').step_by(2).collect();
    let links = text.split("](").skip(1).filter_map(|rest| rest.split(')').next());
    links.filter(|link| !link.contains("://")).map(str::to_owned).collect()
}

/// The anchors that GitHub gives to a page's headings.
fn anchors(page: &Path) -> Vec<String> {
    let anchor = |heading: &str| {
        let title = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        title.chars().filter(|&own| own.is_alphanumeric() || "-_".contains(own)).collect()
    };
    prose(page).lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

fn leads_somewhere(page: &Path, link: &str) -> bool {
    let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
    let file = if file.is_empty() { page.to_owned() } else { page.with_file_name(file) };
    file.exists() && (anchor.is_empty() || anchors(&file).iter().any(|own| own == anchor))
}

#[test]
fn every_link_and_anchor_exists() {
    let mut broken = Vec::new();
    for page in pages().into_iter().chain([readme()]) {
        let dead = links(&page).into_iter().filter(|link| !leads_somewhere(&page, link));
        broken.extend(dead.map(|link| format!("{}: {link}", page.display())));
    }
    assert!(broken.is_empty(), "broken links: {broken:#?}");
}

#[test]
fn a_missing_file_or_anchor_is_noticed() {
    assert!(leads_somewhere(&readme(), "docs/operating.md#1-install"));
    for link in ["docs/absent.md", "docs/operating.md#absent", "#absent"] {
        assert!(!leads_somewhere(&readme(), link), "{link}");
    }
}

#[test]
fn the_readme_lists_every_page() {
    let listed = links(&readme());
    for page in pages() {
        let link = format!("docs/{}", page.file_name().unwrap().display());
        assert!(listed.contains(&link), "the README does not link {link}");
    }
}
