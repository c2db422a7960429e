%% What cannot be undone is reported, or refused.
-module(rewind_report_tests).

-import(effects_test, [undone/1, in/2, next/0, actions/1, plain/3]).

-include("../support/rewind_test.hrl").

%% Each has its action, a fun that takes it, and one that says whether it has been taken.
irreversibles() ->
    {Server, Victim, Table} = {plain:server(), outsider(), ets:new(t, [public])},
    {Counters, Atomics, Key} = {counters:new(1, []), atomics:new(1, []), list_to_atom(ref_to_list(make_ref()))},
    Supervisor = plain:supervise({log_server, start_link, []}),
    {ok, Events} = gen_event:start(),
    [
        {{call, Server}, fun() -> gen_server:call(Server, a) end, fun() -> plain(sys, get_state, [Server]) =:= [a] end},
        {{ets, insert, 2}, fun() -> ets:insert(Table, {a}) end, fun() -> ets:member(Table, a) end},
        {{persistent_term, put, 2}, fun() -> persistent_term:put(Key, true) end, fun() ->
            plain(persistent_term, erase, [Key])
        end},
        {{erlang, exit, 2}, fun() -> exit(Victim, kill) end, fun() -> not is_process_alive(Victim) end},
        {{counters, add, 3}, fun() -> counters:add(Counters, 1, 1) end, fun() -> counters:get(Counters, 1) =:= 1 end},
        {{atomics, exchange, 3}, fun() -> atomics:exchange(Atomics, 1, 1) end, fun() ->
            atomics:get(Atomics, 1) =:= 1
        end},
        {{application, set_env, 3}, fun() -> application:set_env(Key, a, true) end, fun() ->
            application:get_env(Key, a, false)
        end},
        {{supervisor, terminate_child, 2}, fun() -> supervisor:terminate_child(Supervisor, child) end, fun() ->
            plain:child(Supervisor) =:= undefined
        end},
        {{gen_event, stop, 1}, fun() -> gen_event:stop(Events) end, fun() -> not is_process_alive(Events) end},
        {irreversible, fun() -> rewind:irreversible(fun() -> counters:put(Counters, 1, 2) end) end, fun() ->
            counters:get(Counters, 1) =:= 2
        end}
    ].

each_is_refused_before_it_happens_or_reported_and_left_behind_case() ->
    [
        begin
            ?assertError({rewind, {irreversible, Action}}, rewind:transaction(Take, #{irreversible => error})),
            ?assertEqual({Action, false}, {Action, Taken()}),
            T = rewind:check(),
            Take(),
            ?assertEqual([Action], actions(T)),
            rewind:rollback(T),
            ?assertEqual({Action, true}, {Action, Taken()})
        end
     || {Action, Take, Taken} <- irreversibles()
    ].

nothing_is_reported_while_stable_case() ->
    #{irreversible := Before} = rewind:stats(),
    [begin Take(), ?assert(Taken()) end || {_, Take, Taken} <- irreversibles()],
    ?assertMatch(#{irreversible := Before}, rewind:stats()).

report_names_process_module_function_and_line_case() ->
    Server = log_server:start(),
    T = rewind:check(),
    Line = in(Server, fun() -> erase_a_term() end),
    Expected = #{
        action => {persistent_term, erase, 1},
        pid => Server,
        module => ?MODULE,
        function => erase_a_term,
        arity => 0,
        line => Line
    },
    ?assertMatch(#{irreversible := [Expected]}, rewind:info(T)),
    rewind:commit(T).

erase_a_term() -> persistent_term:erase(?MODULE), ?LINE.

refusal_reaches_into_servers_and_nested_transactions_case() ->
    Server = log_server:start(),
    Run = fun() -> rewind:transaction(fun() -> in(Server, fun() -> catch erase_a_term() end) end) end,
    ?assertMatch({'EXIT', {{rewind, {irreversible, _}}, _}}, rewind:transaction(Run, #{irreversible => error})).

call_and_exit_come_after_what_was_held_for_the_outsider_case() ->
    Server = plain:server(),
    Self = self(),
    Trapping = spawn(fun() ->
        plain(erlang, process_flag, [trap_exit, true]),
        tell(Self, ready),
        tell(Self, {got, [plain:recv(20000) || _ <- [1, 2]]})
    end),
    expect(ready),
    ?assertEqual([first, second], undone(fun() -> gen_server:cast(Server, first), gen_server:call(Server, second) end)),
    undone(fun() -> Trapping ! first, exit(Trapping, second) end),
    ?assertEqual([{ok, first}, {ok, {'EXIT', Self, second}}], expect(got)).

port_is_reported_and_closed_and_its_messages_go_with_it_case() ->
    T = rewind:check(),
    Port = open_port({spawn, "cat"}, [binary]),
    Port ! {self(), {command, <<"a">>}},
    port_command(Port, <<"b">>),
    Read = fun
        Loop(Got) when byte_size(Got) < 2 -> receive {Port, {data, Data}} -> Loop(<<Got/binary, Data/binary>>) end;
        Loop(Got) -> Got
    end,
    ?assertEqual({<<"ab">>, [{erlang, open_port, 2}, {erlang, port_command, 2}]}, {Read(<<>>), actions(T)}),
    rewind:rollback(T),
    ?assertEqual({undefined, none}, {erlang:port_info(Port), next()}).

files_and_commands_are_reported_but_not_the_console_or_the_log_case() ->
    rewind_test:logged(fun() ->
        Diagnose = fun() ->
            io:format(""),
            io:format(standard_io, "", []),
            logger:warning("speculative"),
            file:read_file("/dev/null")
        end,
        ?assertEqual({ok, <<>>}, rewind:transaction(Diagnose, #{irreversible => error})),
        until(fun() -> element(2, expect(logged)) =:= "speculative" end)
    end),
    T = rewind:check(),
    {ok, File} = file:open("/dev/null", [write]),
    io:format(File, "a", []),
    file:close(File),
    ?assertEqual("a\n", os:cmd("echo a")),
    ?assertEqual([{file, open, 2}, {io, format, 3}, {file, close, 1}, {os, cmd, 1}], actions(T)),
    rewind:commit(T).

event_for_a_gen_event_is_held_case() ->
    Manager = outsider(),
    undone(fun() -> gen_event:notify(Manager, undone) end),
    rewind:transaction(fun() -> gen_event:notify(Manager, kept) end),
    ?assertEqual([{notify, kept}], received(Manager)).

rollbacks_that_leave_actions_behind_log_one_warning_case() ->
    %% A new janitor has not warned yet.
    Drain = fun() ->
        [
            gen_server:call(Name, flush)
         || Name <- [rewind_services:worker(N) || N <- lists:seq(0, 7)] ++ [rewind_janitor]
        ]
    end,
    Drain(),
    ok = supervisor:terminate_child(rewind_sup, janitor),
    {ok, _} = supervisor:restart_child(rewind_sup, janitor),
    rewind_test:logged(fun() ->
        rewind:transaction(fun erase_a_term/0),
        Drain(),
        ?assertEqual(none, next()),
        Start = erlang:monotonic_time(second),
        [undone(fun erase_a_term/0) || _ <- lists:seq(1, 50)],
        Drain(),
        [{logged, {warning, Text, _}} | More] = rewind_test:mailbox(),
        ?assert(length(More) =< (erlang:monotonic_time(second) - Start) div 4),
        [
            ?assertNotEqual(nomatch, string:find(Text, Part))
         || Part <- ["{persistent_term,erase,1}", "rewind_report_tests:erase_a_term/0, line", "on_commit"]
        ]
    end).
