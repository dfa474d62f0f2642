//! Probes that go in and come out together.

use std::sync::Arc;

use contractmon_elf::Binary;

use crate::{
    ProbeError,
    kernel::{Kernel, Program},
    links::{Closing, Link, Point, Scope},
    plan::Probe,
    translate::Translator,
};

pub(super) struct Described {
    pub(super) binary: Arc<Binary>,
    pub(super) bias: u64,
    pub(super) probe: Probe,
    pub(super) spec_id: u32,
}

impl Described {
    pub(super) fn point(&self, program: Program) -> Option<Point<'_>> {
        let Self { binary, probe, spec_id, .. } = self;
        Some(Point {
            file: binary.file(),
            offset: binary.file_offset(probe.address)?,
            spec_id: *spec_id,
            program,
            on_return: probe.on_return,
        })
    }

    pub(super) fn live_point(&self) -> Option<Point<'_>> {
        self.point(if self.probe.on_return { Program::OnReturn } else { Program::OnInstruction })
    }
}

#[derive(Default)]
pub(super) struct Group {
    pub(super) described: Vec<Described>,
    /// How many are in the process.
    pub(super) attached: usize,
    pub(super) links: Vec<Link>,
    pub(super) closing: Closing,
    /// Its links may still fire, under spec ids that are in use. New ones would double every hit.
    pub(super) has_echo: bool,
}

impl Group {
    /// Where probes go in one at a time, `may_go_on` is asked after each; the result is its last answer.
    pub(super) fn attach(
        &mut self,
        scope: Scope,
        kernel: &mut Kernel,
        mut may_go_on: impl FnMut(&Kernel) -> bool,
    ) -> Result<bool, ProbeError> {
        let at_once = if kernel.is_quick(scope) { usize::MAX } else { 1 };
        for batch in self.described[self.attached..].chunks(at_once) {
            let points: Vec<Point> = batch.iter().filter_map(Described::live_point).collect();
            self.attached += batch.len();
            kernel.attach(&points, scope, &mut self.links)?;
            if at_once == 1 && !may_go_on(kernel) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The hottest go first, and of those never heard from, the newest.
    pub(super) fn detach(&mut self, translator: &Translator) {
        self.links.reverse();
        self.links.sort_by_key(|link| {
            std::cmp::Reverse(link.spec_id.map(|spec_id| translator.hits(spec_id)))
        });
        self.has_echo |= !self.links.is_empty();
        self.attached = 0;
        self.closing.close(std::mem::take(&mut self.links));
    }

    /// Takes its probes out for good. The ring may still hold their records.
    pub(super) fn retire(
        &mut self,
        kernel: &mut Kernel,
        translator: &Translator,
    ) -> Vec<Described> {
        self.detach(translator);
        self.described.iter().for_each(|old| kernel.retire_spec(old.spec_id));
        self.has_echo = false;
        std::mem::take(&mut self.described)
    }

    pub(super) fn is_ready(&mut self) -> bool {
        self.has_echo &= !self.closing.is_done();
        !self.has_echo
    }
}
