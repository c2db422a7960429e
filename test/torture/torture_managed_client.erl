%% A client or bystander that is instrumented all the way up. It may go on speculatively and be taken back, so
%% its outcomes are noted by a hook.
-module(torture_managed_client).
-compile({parse_transform, rewind_transform}).

-export([loop/1, once/1]).

loop(Id) ->
    receive
        Message -> torture_journal:stray(managed_client, Message), loop(Id)
    after 0 ->
        case torture_client:is_over() of
            true -> ok;
            false -> loop(once(Id))
        end
    end.

%% Gives the id of the next transaction.
once({Slot, Life, N} = Id) ->
    Outcome = torture_steps:outcome(Id, torture_client:invoke(Id)),
    rewind:on_commit(torture_journal:later([{outcome, Id, Outcome}])),
    {Slot, Life, N + 1}.
