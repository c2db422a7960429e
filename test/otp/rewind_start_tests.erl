%% Starts that fail in a transaction give what they give outside one.
-module(rewind_start_tests).

-include("../support/rewind_test.hrl").

%% Each gives a child that has used a server before it fails.
children(Cell) ->
    Failures = [
        fun() -> exit(no_config) end,
        fun() -> ok end,
        fun() -> proc_lib:init_ack({error, no_config}), exit(no_config) end,
        fun() -> plain:eval("proc_lib:init_ack({error, unseen}).", []), exit(no_config) end
    ],
    Fail = erlang:make_fun(proc_lib, list_to_atom("init_fail"), 2),
    Newer = [fun() -> Fail({error, refused}, {exit, normal}) end || erlang:function_exported(proc_lib, init_fail, 2)],
    [fun() -> cell:put(Cell, child), Failure() end || Failure <- Failures ++ Newer].

inits(Cell) ->
    Results = [{stop, no}, ignore, {error, no}, bad],
    Failures = [fun() -> exit(no_config) end | [fun() -> Result end || Result <- Results]],
    [fun() -> cell:put(Cell, child), Failure() end || Failure <- Failures].

anonymous(Term) when is_pid(Term); is_reference(Term) -> '_';
anonymous(Term) when is_list(Term) -> [anonymous(Element) || Element <- Term];
anonymous(Term) when is_tuple(Term) -> list_to_tuple(anonymous(tuple_to_list(Term)));
anonymous(Term) -> Term.

flush() ->
    receive Message -> [Message | flush()] after 0 -> [] end.

%% The result of the start, and the messages that it leads to.
observe(Start) ->
    Result = Start(),
    until(fun() -> process_info(self(), [links, monitors]) =:= [{links, []}, {monitors, []}] end),
    anonymous({Result, flush()}).

same(Cell, Start) ->
    Trapping = fun(Fun) -> outside(fun() -> process_flag(trap_exit, true), Fun() end) end,
    Plain = Trapping(fun() -> observe(Start) end),
    Log = cell:read(Cell),
    Undone = fun(Fun) -> try rewind:transaction(fun() -> throw(Fun()) end) catch throw:Seen -> {Seen, flush()} end end,
    ?assertEqual({Plain, []}, Trapping(fun() -> Undone(fun() -> observe(Start) end) end)),
    ?assertMatch({_, []}, Trapping(fun() -> Undone(Start) end)),
    ?assertEqual(Log, cell:read(Cell)),
    ?assertEqual({Plain, []}, Trapping(fun() -> {rewind:transaction(fun() -> observe(Start) end), flush()} end)).

proc_lib_start_gives_the_plain_result_and_messages_case() ->
    Cell = cell:start(),
    [
        same(Cell, fun() -> Start(erlang, apply, [Child, []]) end)
     || Start <- [fun proc_lib:start/3, fun proc_lib:start_link/3, fun proc_lib:start_monitor/3],
        Child <- children(Cell)
    ].

behaviours_start_gives_the_plain_result_and_messages_case() ->
    Cell = cell:start(),
    [
        same(Cell, fun() -> Start(runner, Init, []) end)
     || Start <- [fun gen_server:start/3, fun gen_server:start_link/3, fun gen_server:start_monitor/3],
        Init <- inits(Cell)
    ].

start_that_times_out_gives_the_plain_result_and_messages_case() ->
    Cell = cell:start(),
    Hang = fun() -> receive never -> ok end end,
    same(Cell, fun() -> proc_lib:start_link(erlang, apply, [Hang, []], 5) end),
    same(Cell, fun() -> proc_lib:start_monitor(erlang, apply, [Hang, []], 5) end),
    same(Cell, fun() -> gen_server:start_link(runner, Hang, [{timeout, 5}]) end).

start_fails_when_a_link_ends_the_child_case() ->
    Child = fun() -> spawn_link(fun() -> exit(helper) end), receive never -> ok end end,
    same(cell:start(), fun() -> proc_lib:start_link(erlang, apply, [Child, []]) end),
    same(cell:start(), fun() -> gen_server:start_link(runner, Child, []) end).

parent_that_does_not_trap_exits_ends_and_a_rollback_brings_it_back_case() ->
    [
        begin
            Parent = runner:start(),
            Fail = fun() ->
                Monitor = monitor(process, Parent),
                catch runner:run(Parent, Start),
                receive {'DOWN', Monitor, _, _, Reason} -> Reason end
            end,
            ?assertThrow(no_config, rewind:transaction(fun() -> throw(Fail()) end)),
            ?assertEqual({links, []}, runner:run(Parent, fun() -> process_info(self(), links) end)),
            ?assertEqual(no_config, rewind:transaction(Fail)),
            dead(Parent)
        end
     || Start <- [
            fun() -> proc_lib:start_link(erlang, exit, [no_config]) end,
            fun() -> gen_server:start_link(runner, fun() -> {stop, no_config} end, []) end
        ]
    ].

monitor_of_a_start_shows_a_later_end_case() ->
    Child = fun() -> proc_lib:init_ack(self()), receive stop -> ok end end,
    Start = fun() -> proc_lib:start_monitor(erlang, apply, [Child, []]) end,
    Stop = fun({Pid, Monitor}) -> Pid ! stop, receive {'DOWN', Monitor, _, _, Reason} -> Reason end end,
    Earlier = Start(),
    ?assertEqual([normal, normal], rewind:transaction(fun() -> [Stop(Earlier), Stop(Start())] end)).
