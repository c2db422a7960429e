%% @private
%% @doc What a process keeps while its parent waits for its start, and while it has ended speculatively.
-module(rewind_lifecycle).

-export([begin_start/3, end_start/0, waiting_parent/0, is_first/1, fail_start/1, release_parent/1]).
-export([linger/2, once_back/1]).
-export_type([ticket/0]).

-include("../rewind_runtime.hrl").

%% Uninstrumented code may acknowledge a start unnoticed. The first of parent and child to be done
%% with the start says so here. A behaviour needs none.
-type ticket() :: atomics:atomics_ref() | none.

%% @doc `Fail' runs if the process ends first, and says whether it may really end.
-spec begin_start(Parent :: pid(), ticket(), Fail :: fun((pid(), ticket(), Reason :: term()) -> boolean())) -> term().
begin_start(Parent, Ticket, Fail) -> put(?STARTING, {Parent, Ticket, Fail}).

-spec end_start() -> term().
end_start() -> erase(?STARTING).

-spec waiting_parent() -> [pid()].
waiting_parent() -> [Parent || {Parent, _, _} <- [get(?STARTING)]].

%% @doc For a process that is about to end. True if its parent still waits, and it may really end.
-spec fail_start(Reason :: term()) -> boolean().
fail_start(Reason) ->
    case get(?STARTING) of
        {Parent, Ticket, Fail} -> Fail(Parent, Ticket, Reason);
        undefined -> false
    end.

-spec is_first(ticket()) -> boolean().
is_first(none) -> true;
is_first(Ticket) -> atomics:exchange(Ticket, 1, 1) =:= 0.

%% @doc Gives a parent that still waits for the caller's start this result.
-spec release_parent(term()) -> ok.
release_parent(Result) ->
    _ = [proc_lib:init_ack(Parent, Result) || {Parent, Ticket, _} <- [get(?STARTING)], is_first(Ticket)],
    ok.

%% @doc Runs the wait of a process that has ended. If the end is undone, `AwaitWitnesses' runs, and then
%% what has been put off.
-spec linger(Wait :: fun(() -> ok), AwaitWitnesses :: fun(() -> ok)) -> ok.
linger(Wait, AwaitWitnesses) ->
    put(?ONCE_BACK, []),
    try
        Wait()
    catch
        exit:?SIGNAL ->
            AwaitWitnesses(),
            _ = [Fun() || Fun <- lists:reverse(get(?ONCE_BACK))],
            exit(?SIGNAL)
    after
        erase(?ONCE_BACK)
    end.

%% @doc While an end is being undone, puts something off until those that saw it are back too. It is
%% dropped if the spawn is undone as well, or if the process had not ended.
-spec once_back(fun(() -> term())) -> ok.
once_back(Fun) ->
    _ = [put(?ONCE_BACK, [Fun | Funs]) || Funs <- [get(?ONCE_BACK)], is_list(Funs)],
    ok.
