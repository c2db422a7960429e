//! What users of a decoded history may rely on.

use crate::{History, Index, Kind};

fn within<T>(list: &[T], indexes: impl IntoIterator<Item = Index>) -> bool {
    indexes.into_iter().all(|index| (index as usize) < list.len())
}

pub(crate) fn validate(history: &History) -> Result<(), &'static str> {
    let History { processes, sites, checkpoints, messages, events, .. } = history;
    let require = |holds: bool, fault| if holds { Ok(()) } else { Err(fault) };
    let owners = checkpoints.iter().map(|checkpoint| checkpoint.owner);
    let ends = messages.iter().flat_map(|message| message.from.into_iter().chain([message.to]));
    require(within(processes, owners.chain(ends)), "it refers to a process that it does not list")?;

    let mut in_rollback = false;
    for (position, event) in events.iter().enumerate() {
        let listed = match event.kind {
            Kind::Check { checkpoint }
            | Kind::Commit { checkpoint }
            | Kind::Settle { checkpoint }
            | Kind::Rollback { checkpoint, .. } => within(checkpoints, [checkpoint]),
            Kind::Send { message }
            | Kind::Receive { message, .. }
            | Kind::Release { message }
            | Kind::Redeliver { message } => within(messages, [message]),
            Kind::Spawn { child: process } | Kind::Observe { ended: process, .. } => within(processes, [process]),
            Kind::Restore { since, .. } => within(&events[..position], since),
            Kind::Other { .. } | Kind::State { .. } | Kind::Irreversible { .. } | Kind::End { .. } => true,
        };
        let placed = within(processes, [event.process]) && within(sites, event.site);
        require(listed && placed, "an event refers to something that it does not list")?;
        let continues = matches!(event.kind, Kind::Restore { .. } | Kind::Redeliver { .. });
        require(in_rollback || !continues, "something is undone without a rollback")?;
        in_rollback = continues || matches!(event.kind, Kind::Rollback { .. });
    }
    Ok(())
}
