//! Lost processes and lost sessions. Neither may undo what is sealed, so for that they are put off
//! until the round has ended, and come to nothing if it commits.

use super::border::End;
use super::frame::{Frame, Id, Wave};
use super::node::ClusterOps;
use super::peer::Session;
use super::tables::TieOutcome;
use crate::base::{Cause, CheckId, Mode, Pid, SegId};
use crate::state::{Direction, Group, Through};

impl<T> Group<T> {
    pub(super) fn break_ties(&mut self, session: Session) {
        let Some(border) = self.border_mut() else { return };
        for tie in border.ties.values_mut().filter(|tie| tie.link.session == session && !tie.broken) {
            (tie.broken, border.changed) = (true, true);
            tie.failed.get_or_insert(Cause::Nodedown);
        }
    }

    pub(super) fn fail_tie(&mut self, id: Id, cause: Cause) {
        if let Some(tie) = self.tie_mut(id) {
            tie.failed.get_or_insert(cause);
            self.note_remote_change();
        }
    }

    /// Acts on one failed tie that is not sealed, and says whether there was one. Exports go first,
    /// so that an owner hears the cause rather than being run again for what it had imported.
    pub(super) fn apply_failure(&mut self, ops: &ClusterOps<'_, T>) -> bool {
        let due = self.ties().filter(|(_, tie)| tie.failed.is_some() && (tie.broken || tie.export().is_some()));
        let first = due.filter(|(_, tie)| !self.is_sealed(tie.seg)).min_by_key(|(_, tie)| tie.import().is_some());
        let Some((id, tie)) = first else { return false };
        let (seg, cause) = (tie.seg, tie.failed.unwrap_or(Cause::Nodedown));
        match &tie.end {
            End::Import(_) => self.undo_from(ops, seg, Cause::Nodedown, Mode::Resume),
            End::Export(export) if export.heir && tie.broken => {
                self.ensure_border().remove(ops, &mut ops.tables(), id, TieOutcome::Killed { wave: id });
            }
            End::Export(_) => self.blame(ops, seg, cause),
        }
        self.note_remote_change();
        true
    }

    /// Rolls back the checkpoints that `seg` is under, on whatever node. If there are none it is
    /// only run again.
    pub(super) fn blame(&mut self, ops: &ClusterOps<'_, T>, seg: SegId, cause: Cause) {
        let mut checks = self.checks_in(&self.reach(seg, Direction::Up, Through::Causal));
        // Other nodes hear the cause ahead of the kills.
        checks.sort_by_key(|check| !check.start.pid.is_proxy());
        for id in checks.into_iter().map(|check| check.checkpoint.id).collect::<Vec<CheckId>>() {
            let Some(check) = self.checks.get(&id) else { continue };
            let mode = if check.checkpoint.is_open() { Mode::Abandon } else { Mode::Resume };
            self.undo(ops, id, cause, mode);
        }
        if self.segs.contains_key(&seg) && !self.is_sealed(seg) {
            if seg.pid.is_proxy() {
                // Only its exporter may undo a proxy, but the ties that pass it on can be given up.
                self.kill_exports(ops, seg);
            } else {
                self.undo_from(ops, seg, Cause::Dependency, Mode::Resume);
            }
        }
    }

    fn kill_exports(&mut self, ops: &ClusterOps<'_, T>, seg: SegId) {
        let Some(border) = self.border_mut() else { return };
        let mut tables = ops.tables();
        let failed = border.at(seg).filter(|(_, tie)| tie.export().is_some() && tie.failed.is_some());
        for id in failed.map(|(id, _)| id).collect::<Vec<_>>() {
            let wave = Wave { id, cause: Cause::Dependency, reach: 0, void: false };
            if let Some(tie) = border.remove(ops, &mut tables, id, TieOutcome::Killed { wave: id }) {
                tables.send_on(ops, &tie.link, Frame::Kill { tie: id, wave, heirs: Vec::new(), reader: None });
            }
        }
    }

    /// Whether the checkpoint that starts here is this node's to roll back. If it is a proxy's,
    /// and lost, its exporter is told.
    pub(super) fn may_undo(&mut self, ops: &ClusterOps<'_, T>, start: SegId, cause: Cause) -> bool {
        if self.is_sealed(start) {
            return false;
        }
        let import = self.border().and_then(|border| border.import_at(start)).map(|(id, _)| id);
        if let Some(id) = import.filter(|_| !cause.is_transient())
            && let Some(tie) = self.tie_mut(id).filter(|tie| tie.failed.is_none())
        {
            tie.failed = Some(cause);
            ops.tables().send_on(ops, &tie.link, Frame::Fail { tie: id, cause });
        }
        !start.pid.is_proxy()
    }

    /// A lost process cannot wait for the kills that its loss will bring.
    pub(super) fn lose_abroad(&mut self, ops: &ClusterOps<'_, T>, pid: Pid) {
        let failed =
            self.ties().filter(|(_, tie)| tie.import().is_some() && tie.failed.is_some() && !self.is_sealed(tie.seg));
        let failing = self.reach_within(failed.map(|(_, tie)| tie.seg), Direction::Down, Through::Causal, |_, _| true);
        if let Some(first) = failing.into_iter().filter(|seg| seg.pid == pid).min() {
            self.undo_from(ops, first, Cause::Dependency, Mode::Resume);
        }
    }
}
