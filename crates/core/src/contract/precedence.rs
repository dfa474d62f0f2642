//! Settles clashes between a user's files and the shipped packs, in the user's favour.
//!
//! Packs grow from release to release, and a file that once compiled beside one must go on doing
//! so. So a pack gives way to a user's clause of the same name, and to a user's `fn` line.

use std::collections::HashMap;

use super::{
    Misreading, Part, Parts, Place, Signature, Type,
    syntax::{Body, Call, Clause, Item, TermKind},
};

type Line = (Signature, Parts);

/// What the user's files say, which the packs must fit.
#[derive(Default)]
struct Own {
    clauses: HashMap<String, Place>,
    lines: HashMap<String, (Line, Place)>,
    /// The most arguments that a clause gives to each function.
    arguments: HashMap<String, usize>,
}

/// Rewrites `files` so that the packs among them agree with the others. Returns a warning for each
/// place that has cost a pack some of its clauses.
pub(super) fn settle(files: &mut [Vec<Item>]) -> Vec<Misreading> {
    let own = Own::of(files);
    let mut warnings = Vec::new();
    // The line that holds for everyone, and the pack's own.
    let mut changed: HashMap<String, (Line, Line)> = HashMap::new();
    for item in files.iter().flatten() {
        if let Item::Function(name, shipped) = item
            && name.place.source.is_pack
        {
            let settled = own.settled_line(&name.text, shipped);
            changed.entry(name.text.clone()).or_insert((settled, shipped.clone()));
        }
    }
    for items in files {
        leave_out_clashes(items, &own, &changed, &mut warnings);
        for item in items {
            let Item::Function(name, line) = item else { continue };
            let Some((settled, shipped)) = changed.get(&name.text) else { continue };
            // Any other line differs from one of its own kind, which stays an error.
            let first = match name.place.source.is_pack {
                true => shipped,
                false => &own.lines[&name.text].0,
            };
            if line == first {
                *line = settled.clone();
            }
        }
    }
    warnings
}

impl Own {
    fn of(files: &[Vec<Item>]) -> Self {
        let mut own = Self::default();
        for item in files.iter().flatten() {
            match item {
                Item::Function(name, line) if !name.place.source.is_pack => {
                    own.lines
                        .entry(name.text.clone())
                        .or_insert_with(|| (line.clone(), name.place.clone()));
                }
                Item::Clause(clause) if !clause.place.source.is_pack => {
                    own.clauses.insert(clause.name.text.clone(), clause.name.place.clone());
                    for call in clause.body.calls() {
                        let most = own.arguments.entry(call.name.text.clone()).or_default();
                        *most = call.arguments.as_ref().map_or(1, Vec::len).max(*most);
                    }
                }
                _ => {}
            }
        }
        own
    }

    /// The user's line, completed from the pack's. Without one, it is the pack's, with room for
    /// all the arguments that the user gives: a pack's line may stop at the last that it reads.
    fn settled_line(&self, name: &str, (shipped, shipped_parts): &Line) -> Line {
        let Some(((signature, parts), _)) = self.lines.get(name) else {
            let (mut signature, mut parts) = (shipped.clone(), shipped_parts.clone());
            let given = self.arguments.get(name).copied().unwrap_or_default();
            if given > signature.parameters.len() {
                signature.parameters.resize(given, Type::default());
                parts.parameters.resize(given, None);
            }
            return (signature, parts);
        };
        let (mut signature, mut parts) = (signature.clone(), parts.clone());
        let declared = signature.parameters.len();
        signature.parameters.extend(shipped.parameters.iter().skip(declared).cloned());
        parts.parameters.resize(declared, None);
        parts.parameters.extend(shipped_parts.parameters.iter().skip(declared).cloned());
        if signature.result == Type::default() && parts.result.is_none() {
            (signature.result, parts.result) =
                (shipped.result.clone(), shipped_parts.result.clone());
        }
        (signature, parts)
    }

    /// The place in the user's files that a pack's `clause` cannot stand beside, and why.
    fn clash(
        &self,
        clause: &Clause,
        lines: &HashMap<String, (Line, Line)>,
    ) -> Option<(&Place, &'static str)> {
        let may_share_name = matches!(clause.body, Body::Drop { .. } | Body::Task { .. });
        if let Some(place) = self.clauses.get(&clause.name.text).filter(|_| !may_share_name) {
            return Some((place, "rename this clause"));
        }
        let is_misread = |call: &&Call| {
            lines.get(&call.name.text).is_some_and(|(settled, shipped)| {
                values_used(call).any(|at| reading(settled, at) != reading(shipped, at))
            })
        };
        let call = clause.body.calls().into_iter().find(is_misread)?;
        let (_, place) = self.lines.get(&call.name.text)?;
        Some((place, "remove this `fn` line, and the pack's will do for both"))
    }
}

/// The arguments that `call` looks at, and `None` for its result.
fn values_used(call: &Call) -> impl Iterator<Item = Option<usize>> {
    let bare = call.arguments.is_none().then_some(Some(0));
    let arguments = call.arguments.iter().flatten().zip((0..).map(Some));
    let terms = arguments.chain(call.result.iter().zip([None]));
    terms.filter(|(term, _)| !matches!(term.kind, TermKind::Any)).map(|(_, at)| at).chain(bare)
}

fn reading((signature, parts): &Line, at: Option<usize>) -> (Option<&Type>, Option<&Part>) {
    (at.map_or(Some(&signature.result), |at| signature.parameters.get(at)), parts.at(at))
}

/// If `items` are a pack's, removes the clauses that clash with the user's files.
fn leave_out_clashes(
    items: &mut Vec<Item>,
    own: &Own,
    lines: &HashMap<String, (Line, Line)>,
    warnings: &mut Vec<Misreading>,
) {
    fn shipped(item: &Item) -> Option<&Clause> {
        let Item::Clause(clause) = item else { return None };
        clause.place.source.is_pack.then_some(clause)
    }
    // Without a clause that describes the library, the rest of its file would accuse correct code.
    let describes = |clause: &&Clause| {
        matches!(
            clause.body,
            Body::Drop { .. } | Body::Task { .. } | Body::Sync { .. } | Body::Lock { .. }
        )
    };
    let mut describing = items.iter().filter_map(shipped).filter(describes);
    let for_all = describing.find_map(|clause| own.clash(clause, lines));
    let mut left_out: Vec<((&Place, &str), Vec<String>)> = Vec::new();
    items.retain(|item| {
        let Some(clause) = shipped(item) else { return true };
        let Some(clash) = for_all.or_else(|| own.clash(clause, lines)) else { return true };
        let name = format!("`{}`", clause.name.text);
        match left_out.iter_mut().find(|((place, _), _)| std::ptr::eq(*place, clash.0)) {
            Some((_, names)) => names.push(name),
            None => left_out.push((clash, vec![name])),
        }
        false
    });
    warnings.extend(left_out.into_iter().map(|((place, hint), names)| Misreading {
        kind: "overrides-pack",
        place: place.clone(),
        message: format!("this clashes with a pack, which goes without {}", names.join(", ")),
        hint: hint.to_owned(),
    }));
}
