%% Kills a process at an exact point in another's work. The node must have one scheduler.
-module(rewind_killer).

-export([start/2, aim/2, mark/2, outcome/1, note/2]).

-define(TIME_SLICE, 4000).
%% The most reductions that a mark takes before it starts to count.
-define(OVERHEAD, 10).

%% It strikes so many reductions after the mark, or as soon as the marked process blocks.
start(Mark, Reductions) ->
    Passed = rewind_test:tally(),
    Killer = spawn_opt(fun() -> receive {victim, Victim} -> wait(Victim, Passed) end end, [{priority, max}]),
    {Killer, Mark, Reductions, Passed}.

aim({Killer, _, _, _}, Victim) ->
    Killer ! {victim, Victim},
    ok.

%% Ends the caller's time slice at the chosen point, which lets the killer in.
mark(Mark, {Killer, Mark, Reductions, _}) ->
    %% A collection inside the mark would take more reductions than it may.
    garbage_collect(),
    erlang:yield(),
    put(?MODULE, marked),
    Killer ! {strike, self(), reductions(self())},
    erlang:bump_reductions(?TIME_SLICE - Reductions);
mark(_, {_, _, _, Passed}) ->
    get(?MODULE) =:= marked andalso rewind_test:count(Passed).

wait(Victim, Passed) ->
    receive
        {strike, Marked, Before} ->
            Within = reductions(Marked) - Before >= ?TIME_SLICE - ?OVERHEAD andalso rewind_test:counted(Passed) =:= 0,
            exit(Victim(), kill),
            receive {outcome, From} -> From ! {outcome, Within} end
    end.

reductions(Pid) ->
    case process_info(Pid, reductions) of
        {_, Reductions} -> Reductions;
        undefined -> 0
    end.

%% False once the marked process got as far as blocking, or as its next mark, before the kill.
outcome({Killer, _, _, _}) ->
    Killer ! {outcome, self()},
    rewind_test:expect(outcome).

%% Out of Rewind's sight.
note(Table, Note) ->
    ets:insert(Table, Note).
