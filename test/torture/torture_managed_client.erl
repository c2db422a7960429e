%% A client or bystander that is instrumented all the way up. It may go on speculatively and be taken back, so
%% its outcomes are noted by a hook.
-module(torture_managed_client).
-compile({parse_transform, rewind_transform}).

-export([loop/1, once/1]).

%% This and once/1 give the id of the next transaction.
loop(Id) ->
    receive
        Message -> torture_journal:stray(managed_client, Message), loop(Id)
    after 0 ->
        case torture_client:is_over() of
            true -> Id;
            false -> go_on(once(Id))
        end
    end.

go_on(Id) ->
    case torture_client:pauses(Id) of
        true -> Id;
        false -> loop(Id)
    end.

once({Slot, Life, N} = Id) ->
    Outcome = torture_steps:outcome(Id, torture_client:invoke(Id)),
    rewind:on_commit(torture_journal:later([{outcome, Id, Outcome}])),
    {Slot, Life, N + 1}.
