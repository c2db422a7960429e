%% @private
%% @doc Starts that the parent blocks on until the child acknowledges them.
%%
%% The parent waits in OTP's own receive, which no post reaches. So a child whose start fails really
%% ends. No rollback needs it back: the parent's step has joined its end, and takes the spawn along.
%% Only the exit signals to its links have to stay speculative.
-module(rewind_proc_lib).

-export([start/2, init_ack/2, init_fail/2]).
-export([child/5, adopt/2, initialised/1, fail_start/3]).

-include("../../rewind_runtime.hrl").

-type ticket() :: rewind_lifecycle:ticket().

-spec start(rewind_effects:site(), {proc_lib, start | start_link | start_monitor, list()}) -> term().
start(_, {proc_lib, start_monitor, Arguments}) ->
    {monitors, Before} = process_info(self(), monitors),
    {_, Monitor} = Result = run(start_monitor, Arguments),
    {monitors, After} = process_info(self(), monitors),
    _ = [rewind_monitor:note(Monitor, Child, Child, []) || {process, Child} <- After -- Before],
    finish(Result);
start(_, {proc_lib, Start, Arguments}) ->
    finish(run(Start, Arguments)).

-spec run(start | start_link | start_monitor, list()) -> term().
run(Start, [M, F, A | Rest]) ->
    case is_atom(M) andalso is_atom(F) andalso is_list(A) andalso rewind_effects:begin_change() of
        false ->
            apply(proc_lib, Start, [M, F, A | Rest]);
        true ->
            {Ticket, Alias} = {atomics:new(1, []), alias()},
            Result = apply(proc_lib, Start, [?MODULE, child, [{self(), Alias}, Ticket, M, F, A] | Rest]),
            %% A child that is killed for a timeout may introduce itself too late.
            unalias(Alias),
            _ = [
                rewind_history:add_effect(fun() -> rewind_discard:remove_monitor(Monitor) end, none)
             || Start =:= start_monitor, {_, Monitor} <- [Result]
            ],
            Ended = not rewind_lifecycle:is_first(Ticket),
            receive
                {Alias, Child} ->
                    rewind_history:add_effect(fun() -> rewind_relink:sever(Child) end, none),
                    _ = Ended andalso flush_ack(Child)
            after 0 -> ok
            end,
            Result
    end.

-spec flush_ack(pid()) -> ok.
flush_ack(Child) ->
    rewind_reaper:await_end(Child),
    receive
        {ack, Child, _} -> ok
    after 0 -> ok
    end.

-spec finish(Result) -> Result.
finish(Result) ->
    _ = rewind_history:is_speculative() andalso begin rewind_sync:catch_up(), rewind_ending:heed_links() end,
    Result.

-spec child({Parent :: pid(), Alias :: reference()}, ticket(), module(), atom(), list()) -> term().
child({Parent, Alias}, Ticket, M, F, A) ->
    put('$initial_call', {M, F, length(A)}),
    Alias ! {Alias, self()},
    rewind_child:begin_at(bottom, adopt(Parent, Ticket), fun() -> apply(M, F, A) end).

%% @doc Makes the caller a spawn of its parent, which is blocked until it has started.
-spec adopt(pid(), ticket()) -> rewind_engine:point() | none.
adopt(Parent, Ticket) ->
    _ = rewind_lifecycle:begin_start(Parent, Ticket, fun ?MODULE:fail_start/3),
    case rewind_query:is_engaged(Parent) andalso rewind_engine:adopt(Parent) of
        rewound -> rewind_reaper:vanish();
        Point when is_integer(Point) -> Point;
        _ -> none
    end.

-spec init_ack(rewind_effects:site(), {proc_lib, init_ack, list()}) -> ok.
init_ack(_, {proc_lib, init_ack, Arguments}) ->
    %% The calls that come before `enter_loop' keep their stamps.
    ok = rewind_engine:starting(),
    acknowledge(),
    apply(proc_lib, init_ack, Arguments).

%% @doc The failure travels bare, as an acknowledgement does. The parent then waits for the end.
-spec init_fail(rewind_effects:site(), {proc_lib, init_fail, list()}) -> no_return().
init_fail(_, {Module, Function, Arguments}) ->
    _ = join_parent(),
    apply(Module, Function, Arguments).

-spec acknowledge() -> ok.
acknowledge() ->
    _ = join_parent(),
    _ = rewind_lifecycle:end_start(),
    ok.

%% An acknowledgement travels bare. So a speculative parent joins what the start depends on, and for
%% a stable parent the start has to be stable.
-spec join_parent() -> Joined :: boolean().
join_parent() ->
    case not ?IS_IDLE andalso rewind_sync:step(fun rewind_engine:started/0) of
        stable ->
            rewind_sync:await_stable(),
            false;
        Result ->
            Result =:= ok
    end.

%% @doc A behaviour's `init/1' has this outcome, which its engine is about to tell the parent.
-spec initialised(rewind_stack:outcome()) -> ok.
initialised(Outcome) ->
    _ = [
        signal_links(Reason, [Parent || not acknowledges_failure(), Parent <- rewind_lifecycle:waiting_parent()])
     || not ?IS_IDLE, {stop, Reason} <- [verdict(Outcome)], join_parent()
    ],
    acknowledge().

-spec verdict(rewind_stack:outcome()) -> started | {stop, Reason :: term()}.
verdict({throw, Result, _}) ->
    verdict({ok, Result});
verdict({ok, Result}) ->
    {Module, _, _} = get('$initial_call'),
    IsStatem = erlang:function_exported(Module, callback_mode, 0),
    case {Result, acknowledges_failure()} of
        {{stop, Reason}, _} -> {stop, Reason};
        {ignore, _} -> {stop, normal};
        {{error, _}, false} -> {stop, normal};
        _ when element(1, Result) =:= ok -> started;
        _ when IsStatem -> {stop, {bad_return_from_init, Result}};
        _ -> {stop, {bad_return_value, Result}}
    end;
verdict(Exception) ->
    {stop, rewind_stack:exit_reason(Exception)}.

%% Since OTP 26 a parent waits for the end of a child that fails, and takes the exit message itself.
-spec acknowledges_failure() -> boolean().
acknowledges_failure() ->
    not erlang:function_exported(proc_lib, init_fail, 2).

%% @doc For a child that is about to end. True if its parent still waits, and it may really end.
-spec fail_start(Parent :: pid(), ticket(), Reason :: term()) -> boolean().
fail_start(Parent, Ticket, Reason) ->
    IsWaiting = Ticket =:= none orelse atomics:get(Ticket, 1) =:= 0,
    IsWaiting andalso join_parent() andalso rewind_lifecycle:is_first(Ticket) andalso begin
        _ = rewind_lifecycle:end_start(),
        Unlinked = signal_links(Reason, [Parent]),
        _ = acknowledges_failure() andalso lists:member(Parent, Unlinked) andalso
            proc_lib:init_ack(Parent, {error, Reason}),
        true
    end.

%% Replaces the links by speculative signals, and gives the processes that it has unlinked. `Waiting'
%% take an exit message in a receive of OTP's, so theirs stays real.
-spec signal_links(Reason :: term(), Waiting :: [pid()]) -> [pid()].
signal_links(Reason, Waiting) ->
    {links, Links} = process_info(self(), links),
    [
        Pid
     || Pid <- Links,
        is_pid(Pid),
        node(Pid) =:= node(),
        {trap_exit, Traps} <- [process_info(Pid, trap_exit)],
        case Traps of
            true -> not lists:member(Pid, Waiting) andalso tell(Pid, Reason);
            false -> Reason =/= normal andalso kill(Pid, Reason)
        end
    ].

%% An outsider would get the message only once it is stable, and may have a name or a key to free.
-spec tell(pid(), Reason :: term()) -> boolean().
tell(Pid, Reason) ->
    IsManaged = rewind_query:is_engaged(Pid) orelse rewind_query:role(Pid) =/= unknown,
    IsManaged andalso unlink(Pid) andalso is_tuple(rewind_send:send(Pid, {'EXIT', self(), Reason})).

%% A process that does not trap exits cannot tell whose signal ends it, so a stand-in gives it.
-spec kill(pid(), Reason :: term()) -> true.
kill(Pid, Reason) ->
    unlink(Pid),
    StandIn = fun() ->
        try link(Pid) catch error:noproc -> true end,
        exit(Reason)
    end,
    {_, Monitor} = rewind_spawn:spawn({?MODULE, kill, 2, 0}, {erlang, spawn_monitor, [StandIn]}),
    IsDown = fun
        ({'DOWN', Ref, _, _, _}) -> Ref =:= Monitor;
        (_) -> false
    end,
    is_tuple(rewind_receive:wait(IsDown, infinity)).
