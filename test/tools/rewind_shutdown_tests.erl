%% An application that does not list `rewind' runs a transaction as it stops, while the application controller waits
%% for it. Each test has a node of its own.
-module(rewind_shutdown_tests).

-compile({parse_transform, rewind_transform}).

-include_lib("eunit/include/eunit.hrl").

-export([stop_node/0, stop_node_after_use/0, stop_application/0, restart_node/0]).
-export([start/2, prep_stop/1, stop/1]).

in_a_node(Function) ->
    Path = [filename:dirname(code:which(Module)) || Module <- [rewind, ?MODULE]],
    Quiet = ["-noshell", "-kernel", "logger_level", "warning"],
    Start = ["-s", atom_to_list(?MODULE), atom_to_list(Function)],
    tools_test:with_files([], fun(Dir) ->
        tools_test:run(Dir, "erl", Quiet ++ ["-pa" | lists:map(fun filename:absname/1, Path)] ++ Start, [])
    end).

the_node_stops_test_() ->
    [{timeout, 120, ?_assertEqual({0, "[kept] timeout"}, in_a_node(F))} || F <- [stop_node, stop_node_after_use]].

the_application_takes_over_what_has_been_started_without_it_test_() ->
    {timeout, 120, ?_assertEqual({0, "[kept] timeout lost"}, in_a_node(stop_application))}.

the_first_check_after_a_restart_starts_the_application_test_() ->
    {timeout, 120, ?_assertEqual({0, "[kept] timeout true"}, in_a_node(restart_node))}.

start_shop() ->
    ok = application:load({application, shop, [{mod, {?MODULE, []}}, {applications, [kernel, stdlib]}]}),
    ok = application:start(shop).

stop_node() ->
    start_shop(),
    init:stop().

%% Rewind starts later than the shop, and so is stopped before it.
stop_node_after_use() ->
    start_shop(),
    ok = rewind:transaction(fun() -> ok end),
    init:stop().

%% It is run again by the restart, which the native library outlasts.
restart_node() ->
    case file:make_dir("restarted") of
        ok ->
            start_shop(),
            init:restart();
        {error, eexist} ->
            ok = rewind:transaction(fun() -> ok end),
            io:format(" ~w", [lists:keymember(rewind, 1, application:which_applications(infinity))]),
            init:stop()
    end.

stop_application() ->
    start_shop(),
    ok = application:stop(shop),
    Supervisor = whereis(rewind_sup),
    rewind_test:until(fun() -> lists:keymember(rewind, 1, application:which_applications(infinity)) end),
    ?assertEqual(Supervisor, whereis(rewind_sup)),
    T = rewind:check(),
    ok = rewind_test:outside(fun() -> application:stop(rewind) end),
    ?assertNot(is_process_alive(Supervisor)),
    io:format(" ~w", [cause(fun() -> rewind:commit(T) end)]),
    init:stop().

start(_, _) -> {ok, spawn_link(timer, sleep, [infinity])}.

%% A timeout needs Rewind's own processes.
prep_stop(State) ->
    Server = log_server:start(),
    rewind:transaction(fun() -> log_server:put(Server, kept) end),
    Stuck = fun() -> log_server:put(Server, undone), receive never -> ok end end,
    Cause = cause(fun() -> rewind:transaction(Stuck, #{timeout => 1}) end),
    io:format("~w ~w", [log_server:read(Server), Cause]),
    State.

stop(_) -> ok.

cause(Fun) ->
    try Fun() catch error:{rewind, {rolled_back, Cause}} -> Cause end.
