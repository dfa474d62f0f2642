//! Records built by hand, and the events that they must give. None needs root or eBPF.

mod calls;
mod gaps;
mod rig;
mod sync;
mod tasks;

use self::rig::{Rig, Step};

/// What a row shows, its steps, and the events that they give.
type Row<'a> = (&'a str, &'a [Step], &'a str);

/// Plays each row on a new rig, and names all that differ.
#[track_caller]
fn check(new_rig: impl Fn() -> Rig, rows: &[Row]) {
    let wrong = rows.iter().filter_map(|&(what, steps, expected)| {
        let found = new_rig().play(steps);
        (found != expected).then(|| format!("\n{what}\n  expected {expected}\n  found    {found}"))
    });
    let wrong: String = wrong.collect();
    assert!(wrong.is_empty(), "{wrong}");
}

fn with_locks() -> Rig {
    Rig::new(contract_common::tier::ALL)
}
