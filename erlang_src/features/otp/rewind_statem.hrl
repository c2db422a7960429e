%% What the modules behind a managed gen_statem share.

%% Everything that gen_statem keeps between two events. Its engine shows only the state and the
%% data, so the rest is worked out from what the callbacks return.
-record(machine, {
    modules :: [module(), ...],
    mode :: rewind_statem_machine:mode(),
    state :: term(),
    data :: term(),
    %% Newest first.
    postponed = [] :: [rewind_statem_machine:event()],
    %% The events that go ahead of the mailbox.
    queue = [] :: [rewind_statem_machine:event()],
    timers = #{} :: rewind_statem_machine:timers(),
    hibernate = false :: boolean()
}).

%% An event that is being handled. The machine stays as it was until the transition is complete.
-record(transition, {
    machine :: #machine{},
    event :: rewind_statem_machine:event(),
    %% Whether the callback that is due is a state enter call.
    entering = false :: boolean(),
    modules :: [module(), ...],
    mode :: rewind_statem_machine:mode(),
    state :: term(),
    data :: term(),
    %% The actions so far. The lists are newest first.
    postpone = false :: boolean(),
    hibernate = false :: boolean(),
    inserted = [] :: [rewind_statem_machine:event()],
    timeouts = [] :: [{Type :: term(), rewind_statem_machine:time(), Content :: term()}],
    %% The replies of the last callback.
    replies = [] :: [{gen_statem:from(), term()}],
    %% The outcomes of the callbacks, without their replies.
    outcomes = [] :: [rewind_stack:outcome()]
}).

%% Under ?STATEM is where the engine stands: a `#machine{}', a `#transition{}' if a state enter call
%% is due, or one of the following.

%% The engine has yet to catch up with `machine'. `shown' is the state and data that it was left with.
-record(ahead, {engine :: #machine{}, machine :: #machine{}, shown :: {term(), term()}}).
%% A turn has ended where the engine takes no orders. Its next event is to be used for that.
-record(due, {engine :: #machine{}, result :: rewind_statem_turn:result()}).
%% The engine is giving up its queued events, or postponing those that it is handed. `results' are
%% for the events that end these two phases.
-record(aligning, {results :: [term(), ...], then :: rewind_statem_align:standing()}).
%% The engine is going through the last transition again.
-record(replay, {module :: module(), outcomes :: [rewind_stack:outcome()] | escape}).
