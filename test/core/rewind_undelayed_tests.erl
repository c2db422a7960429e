%% An idle process does not let others run where plain code would not. Each test has a fresh node with one scheduler.
-module(rewind_undelayed_tests).

-compile({parse_transform, rewind_transform}).
-include_lib("eunit/include/eunit.hrl").

-export([bifs/0, polls/0, callback_polls/0, unloaded_after_start/0]).

on_fresh_node(Function) ->
    Path = [filename:dirname(code:which(Module)) || Module <- [rewind, ?MODULE, log_server, plain]],
    {ok, Peer, _} = peer:start_link(#{connection => standard_io, args => ["+S", "1", "+sbwt", "none", "-pa" | Path]}),
    try
        peer:call(Peer, ?MODULE, Function, [], 60000)
    after
        peer:stop(Peer)
    end.

a_bif_that_needs_no_note_loads_no_code_test_() ->
    {timeout, 90, ?_assertEqual([], on_fresh_node(bifs))}.

bifs() ->
    register(name, self()),
    true = is_process_alive(whereis(name)),
    name ! hello,
    unregister(name),
    process_flag(trap_exit, true),
    exit(self(), ignored),
    [_] = ets:lookup(ac_tab, {loaded, kernel}),
    persistent_term:put(key, value),
    [Module || {Module, _} <- code:all_loaded(), lists:prefix("rewind", atom_to_list(Module)), Module =/= ?MODULE].

a_poll_straight_after_a_request_finds_no_response_test_() ->
    {timeout, 90, ?_assertEqual(lists:duplicate(8, timeout), on_fresh_node(polls))}.

polls() ->
    Server = plain:server(),
    Ids = fun() -> gen_server:send_request(Server, ping, label, gen_server:reqids_new()) end,
    Polls = [
        fun() -> gen_server:wait_response(gen_server:send_request(Server, ping), 0) end,
        fun() -> gen_statem:receive_response(gen_statem:send_request(Server, ping), 0) end,
        fun() -> gen_server:wait_response(Ids(), 0, true) end,
        fun() -> gen_server:receive_response(Ids(), {abs, erlang:monotonic_time(millisecond)}, true) end
    ],
    [with_whole_time_slice(Poll) || Poll <- Polls ++ Polls].

a_poll_in_a_callback_finds_no_answer_test_() ->
    {timeout, 90, ?_assertEqual(timeout, on_fresh_node(callback_polls))}.

callback_polls() ->
    {ok, _} = application:ensure_all_started(rewind),
    Echo = plain:detached(),
    Poll = fun() -> Echo ! {self(), fun() -> ok end}, receive {ran, _} -> answered after 0 -> timeout end end,
    log_server:run(log_server:start(), fun(_, Log) -> {reply, with_whole_time_slice(Poll), Log} end).

with_whole_time_slice(Fun) ->
    garbage_collect(),
    erlang:yield(),
    Fun().

the_application_loads_the_runtime_test_() ->
    {timeout, 90, ?_assertEqual([], on_fresh_node(unloaded_after_start))}.

unloaded_after_start() ->
    {ok, _} = application:ensure_all_started(rewind),
    [
        Module
     || Module <- [rewind_link, rewind_spawn, rewind_timer, rewind_call, rewind_gen_statem],
        not erlang:module_loaded(Module)
    ].
