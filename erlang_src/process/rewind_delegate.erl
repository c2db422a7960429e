%% @private
%% @doc Has a process that has ended speculatively make a change that only it can make or undo.
-module(rewind_delegate).

-export([ask/2, serve/0]).

-include("../rewind_runtime.hrl").

%% Tags what is asked of it.
-define(REQUEST, '$rewind_request').
%% How long a request is given at first, and at most.
-define(FIRST_PATIENCE, 5).
-define(PATIENCE, 1000).

%% @doc The caller depends on the end, and the change is undone with it. False if the end has turned stable instead.
-spec ask(pid(), Change :: fun(() -> term())) -> boolean().
ask(Pid, Change) ->
    ask(Pid, Change, ?FIRST_PATIENCE).

%% The caller does not go back while the change may still be made, so it withdraws the request first.
-spec ask(pid(), fun(() -> term()), pos_integer()) -> boolean().
ask(Pid, Change, Patience) ->
    {Ticket, Reply} = {atomics:new(1, []), make_ref()},
    %% Through an alias that nobody has: no receive finds the request, and its release drops it.
    Request = {make_ref(), {?REQUEST, Ticket, {self(), Reply}, Change}},
    Posted = rewind_sync:step(fun() -> rewind_engine:post(Pid, alias, tell, Request) end),
    case Posted =/= stable andalso await_change(Pid, Ticket, Reply, Patience) of
        true ->
            true;
        false ->
            IsThere = rewind_query:is_engaged(Pid) andalso is_process_alive(Pid),
            rewind_sync:catch_up(),
            case IsThere of
                true -> ask(Pid, Change, min(2 * Patience, ?PATIENCE));
                false -> rewind_reaper:await_end(Pid), false
            end
    end.

-spec await_change(pid(), atomics:atomics_ref(), reference(), pos_integer()) -> boolean().
await_change(Pid, Ticket, Reply, Patience) ->
    receive
        Reply -> true
    after Patience ->
        not take(Ticket) andalso
            case is_process_alive(Pid) of
                true -> await_change(Pid, Ticket, Reply, Patience);
                false -> receive Reply -> true after 0 -> false end
            end
    end.

-spec take(atomics:atomics_ref()) -> boolean().
take(Ticket) ->
    atomics:exchange(Ticket, 1, 1) =:= 0.

%% @doc In a process that has ended, makes the changes that it has been asked for.
-spec serve() -> ok.
serve() ->
    case [Post || #post{message = {?REQUEST, _, _, _}} = Post <- rewind_stash:view()] of
        [] ->
            ok;
        [#post{message = {_, Ticket, {Caller, Reply}, Change}} = Request | _] ->
            rewind_stash:forget(Request),
            _ = rewind_sync:step_after_end(fun rewind_engine:shared_effect/0) =:= ok andalso take(Ticket) andalso begin
                %% If it fails, so does the call that the caller needs it for.
                _ = try Change() catch _:_ -> failed end,
                Caller ! Reply
            end,
            serve()
    end.
