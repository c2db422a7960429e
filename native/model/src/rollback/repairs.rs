/// Where the model departs from the rules as printed. Turning a field off gives the literal rule.
#[derive(Clone, Copy, Debug)]
pub struct Repairs {
    /// Forward *Receive* logs under C ∪ C′, so the receive that forces a checkpoint can be undone.
    pub log_forcing_receive: bool,
    /// Backward *Receive* removes only the checkpoints that the message introduced.
    pub remove_only_introduced: bool,
    /// Backward *Send* and *Spawn* find the message or child by tag or pid, whatever its C.
    pub match_by_identity: bool,
    /// `last` looks only at checkpoints that are still unsettled.
    pub last_unsettled: bool,
    /// Delayed commits that wait only for each other settle together.
    pub settle_cycles: bool,
    /// A receiver does not acquire a checkpoint that settled while the message was in flight.
    pub ignore_settled: bool,
}

impl Repairs {
    pub const ALL: Repairs = Repairs {
        log_forcing_receive: true,
        remove_only_introduced: true,
        match_by_identity: true,
        last_unsettled: true,
        settle_cycles: true,
        ignore_settled: true,
    };
}
