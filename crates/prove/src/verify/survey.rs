//! What a run notes when the code is only being read for proposals.

use super::{
    heap::Key,
    run::Run,
    state::{Origin, State, Value},
};
use crate::{
    model::{Mode, Use, Written},
    program::FieldRef,
    smt::Term,
};

/// A half of a read-write lock that is in no field, as a constructor stored it.
pub(super) struct StoredHalf<'a> {
    whole: Term<'a>,
    owner: Term<'a>,
    field: FieldRef<'a>,
    mode: Mode,
}

impl<'a> Run<'_, 'a> {
    pub(super) fn survey_use(
        &mut self,
        state: &State<'a>,
        field: FieldRef<'a>,
        owner: Term<'a>,
        of_content: bool,
        mode: Mode,
    ) {
        let Some(site) = self.site().instruction.filter(|_| self.model.is_survey) else { return };
        if !self.is_building(state.heap, owner).is_false() {
            return;
        }
        let (mut locks, mut has_other_lock) = (Vec::new(), state.doubt.is_some());
        for hold in self.log.holds.clone() {
            if self.count(state.heap, hold).constant() == Some(0) {
                continue;
            } else if hold.owner == owner && hold.lock.class == field.class {
                locks.push(hold.lock);
            } else {
                has_other_lock = true;
            }
        }
        let each = Use { site, of_content, is_write: mode == Mode::Write, locks, has_other_lock };
        self.survey.uses.entry(field).or_default().push(each);
    }

    pub(super) fn survey_store(
        &mut self,
        state: &State<'a>,
        field: FieldRef<'a>,
        object: Term<'a>,
        value: Value<'a>,
    ) {
        let Some(site) = self.site().instruction.filter(|_| self.model.is_survey) else { return };
        let written = match value.origin {
            _ if value.term.constant() == Some(0) => Written::Harmless,
            Origin::CopyOf(source) if source == field => Written::Harmless,
            Origin::Made(class) => Written::Made(self.library_class(class).unwrap_or(class)),
            Origin::Field { field: whole, owner, half: Some(mode), .. } if owner == object => {
                Written::Half(whole, mode)
            }
            Origin::Field { half: Some(_), .. } => Written::StrayHalf,
            Origin::StrayHalf(whole, mode) => {
                self.pair(state, StoredHalf { whole, owner: object, field, mode })
            }
            _ => Written::Unknown,
        };
        self.survey.stores.entry(field).or_default().push((site, written));
    }

    /// Finds the field that a half's lock goes by: the one that holds the whole lock, or else the
    /// one that holds its write lock.
    fn pair(&mut self, state: &State<'a>, half: StoredHalf<'a>) -> Written<'a> {
        let StoredHalf { whole, owner, field, mode } = half;
        let holds_whole =
            |&it: &FieldRef<'a>| self.heap.read(state.heap, Key::Constant(it).of(owner)) == whole;
        let name = field.class.fields().find(holds_whole);
        self.stored_halves.push(half);
        let halves =
            || self.stored_halves.iter().filter(|it| it.whole == whole && it.owner == owner);
        let Some(name) = name.or(halves().find(|it| it.mode == Mode::Write).map(|it| it.field))
        else {
            return Written::StrayHalf;
        };
        for earlier in halves().filter(|it| it.field != field) {
            if let Some((_, written @ Written::StrayHalf)) =
                self.survey.stores.get_mut(&earlier.field).and_then(|all| all.last_mut())
            {
                *written = Written::Half(name, earlier.mode);
            }
        }
        Written::Half(name, mode)
    }
}
