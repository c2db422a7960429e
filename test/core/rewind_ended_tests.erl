%% A process that has ended speculatively is ended for all that instrumented code can ask about it.
-module(rewind_ended_tests).

-include("../support/rewind_test.hrl").

-define(NAME, ended_name).
-define(TABLE, ended_table).

%% A server that holds one of everything.
holder() ->
    Pid = runner:start(),
    runner:run(Pid, fun() ->
        register(?NAME, self()),
        yes = global:register_name(?NAME, self()),
        ets:insert(ets:new(?TABLE, [named_table, public]), {key, old})
    end),
    Pid.

holdings() ->
    {whereis(?NAME), global:whereis_name(?NAME), ets:info(?TABLE, owner), catch ets:tab2list(?TABLE)}.

stop(Pid) ->
    Monitor = monitor(process, Pid),
    catch runner:run(Pid, fun() -> exit(gone) end),
    receive {'DOWN', Monitor, _, _, _} -> ok end.

clear() ->
    Holders = [whereis(?NAME), global:whereis_name(?NAME), ets:info(?TABLE, owner)],
    [begin exit(Pid, kill), dead(Pid) end || Pid <- Holders, is_pid(Pid)],
    until(fun() -> global:whereis_name(?NAME) =:= undefined end).

outcome(Fun) ->
    try Fun() catch Class:Reason -> {Class, Reason} end.

flush() ->
    receive Message -> [Message | flush()] after 0 -> [] end.

%% OTP 25 counts only what has arrived by the end of the last receive.
queued() ->
    receive never -> ok after 0 -> ok end,
    element(2, process_info(self(), message_queue_len)).

anonymous(Term) when is_pid(Term); is_port(Term); is_reference(Term); is_function(Term) -> '_';
anonymous([{_, _, _, [{file, _} | _]} | _]) -> stack;
anonymous([Head | Tail]) -> [anonymous(Head) | anonymous(Tail)];
anonymous(Term) when is_tuple(Term) -> list_to_tuple(anonymous(tuple_to_list(Term)));
anonymous(Term) -> Term.

%% Runs `Probe' plainly, and then in a transaction that is undone and in one that commits. Each time
%% it must give the same, and leave the same messages. Gives that.
same(Setup, Probe) ->
    Run = fun(Body) -> Result = outside(fun() -> Body(holder()) end), outside(fun clear/0), anonymous(Result) end,
    Plain = Run(fun(Pid) -> {Probe(Pid, Setup(Pid)), flush()} end),
    {Undone, Committed} = Run(fun(Pid) ->
        Made = Setup(Pid),
        State = fun() -> {holdings(), process_info(self(), links), process_info(Pid, [links, messages])} end,
        Before = quiet(Pid, State),
        First = try rewind:transaction(fun() -> throw({Probe(Pid, Made), flush()}) end) catch throw:Seen -> Seen end,
        ?assertEqual({Before, []}, {quiet(Pid, State), flush()}),
        {Value, Early} = rewind:transaction(fun() -> {Probe(Pid, Made), flush()} end),
        {First, {Value, Early ++ flush()}}
    end),
    ?assertEqual({Plain, Plain}, {Undone, Committed}),
    Plain.

quiet(Pid, Look) ->
    ok = runner:run(Pid, fun() -> ok end),
    until(fun() -> rewind_test:mailbox(Pid) =:= [] end),
    {Holdings, Links, [Theirs, {messages, Messages}]} = Look(),
    {Holdings, Links, Theirs, [Message || Message <- Messages, element(1, Message) =/= '$rewind_wake']}.

after_the_end(Probe) ->
    same(fun(_) -> none end, fun(Pid, _) ->
        stop(Pid),
        until(fun() -> global:whereis_name(?NAME) =:= undefined end),
        Probe(Pid)
    end).

lookups_do_not_find_it_case() ->
    Probe = fun(Pid) ->
        [
            is_process_alive(Pid),
            lists:member(Pid, processes()),
            lists:member(?NAME, registered()),
            lists:member(?NAME, global:registered_names()),
            lists:member(?TABLE, ets:all()),
            whereis(?NAME),
            process_info(Pid),
            process_info(Pid, status),
            process_info(Pid, [links]),
            ets:whereis(?TABLE),
            ets:info(?TABLE)
        ]
    end,
    ?assertEqual({lists:duplicate(5, false) ++ lists:duplicate(6, undefined), []}, after_the_end(Probe)).

proc_lib_does_not_find_it_case() ->
    Probe = fun(Pid) -> [proc_lib:initial_call(Pid), proc_lib:translate_initial_call(Pid)] end,
    ?assertEqual({[false, {proc_lib, init_p, 5}], []}, after_the_end(Probe)).

-if(?OTP_RELEASE >= 27).
label_goes_with_it_case() ->
    Label = fun(Pid) -> runner:run(Pid, fun() -> proc_lib:set_label(label) end) end,
    ?assertEqual({undefined, []}, same(Label, fun(Pid, _) -> stop(Pid), proc_lib:get_label(Pid) end)).
-endif.

calls_about_it_fail_as_for_a_dead_process_case() ->
    after_the_end(fun(Pid) ->
        lists:map(fun outcome/1, [
            fun() -> ?NAME ! hello end,
            fun() -> {?NAME, node()} ! hello end,
            fun() -> global:send(?NAME, hello) end,
            fun() -> gen_server:call(?NAME, hello) end,
            fun() -> gen_server:call({global, ?NAME}, hello) end,
            fun() -> gen_server:cast(?NAME, hello) end,
            fun() -> gen_server:receive_response(gen_server:send_request(Pid, hello), infinity) end,
            fun() -> gen_server:stop(?NAME) end,
            fun() -> proc_lib:stop(Pid) end,
            fun() -> sys:get_state(?NAME) end,
            fun() -> sys:suspend(Pid) end,
            fun() -> link(Pid) end,
            fun() -> exit(Pid, kill) end,
            fun() -> group_leader(self(), Pid) end,
            fun() -> process_flag(Pid, save_calls, 1) end,
            fun() -> register(another_name, Pid) end,
            fun() -> unregister(?NAME) end,
            fun() -> ets:lookup(?TABLE, key) end,
            fun() -> ets:insert(?TABLE, {key, new}) end,
            fun() -> ets:delete(?TABLE) end,
            fun() -> ets:give_away(ets:new(mine, []), Pid, gift) end
        ])
    end).

call_to_one_that_never_received_fails_at_once_case() ->
    after_the_end(fun(_) ->
        {Pid, Monitor} = spawn_monitor(fun() -> ok end),
        receive {'DOWN', Monitor, _, _, _} -> outcome(fun() -> gen_server:call(Pid, hello, infinity) end) end
    end).

signals_that_it_has_sent_stay_and_new_ones_say_noproc_case() ->
    Setup = fun(Pid) -> process_flag(trap_exit, true), link(Pid), monitor(process, Pid) end,
    {{Gone, Messages}, []} = same(Setup, fun(Pid, Monitor) ->
        stop(Pid),
        until(fun() -> queued() =:= 2 end),
        Gone = {process_info(self(), [links, monitors]), demonitor(Monitor, [info])},
        unlink(Pid),
        link(Pid),
        monitor(process, ?NAME),
        Messages = [receive Message -> Message end || _ <- lists:seq(1, 4)],
        {Gone, lists:sort(anonymous(Messages))}
    end),
    ?assertEqual({{[{links, []}, {monitors, []}], false}, 4}, {Gone, length(Messages)}).

successor_takes_its_names_case() ->
    Probe = fun(_) ->
        Next = holder(),
        runner:run(?NAME, fun() -> ets:insert(?TABLE, {key, new}) end),
        holdings() =:= {Next, Next, Next, [{key, new}]}
    end,
    ?assertEqual({true, []}, after_the_end(Probe)).

named_server_is_started_again_and_again_case() ->
    Restart = fun(Name, Ref) ->
        {ok, Pid} = gen_server:start(Name, runner, fun() -> {ok, none} end, []),
        Pid = runner:run(Ref, fun erlang:self/0),
        ok = gen_server:stop(Ref),
        until(fun() -> global:whereis_name(?NAME) =:= undefined end)
    end,
    Names = [{{local, ?NAME}, ?NAME}, {{global, ?NAME}, {global, ?NAME}}],
    Probe = fun(_) -> [Restart(Name, Ref) || {Name, Ref} <- Names ++ Names] end,
    rewind_test:logged(fun() -> after_the_end(Probe) end),
    ?assertEqual([], [Text || {logged, {warning, Text, _}} <- flush()]).

timers_that_point_at_it_are_cancelled_case() ->
    Setup = fun(Pid) -> erlang:send_after(600000, Pid, early) end,
    Probe = fun(Pid, Early) ->
        Late = erlang:start_timer(600000, Pid, late),
        Running = is_integer(erlang:read_timer(Early)),
        stop(Pid),
        until(fun() -> {erlang:read_timer(Early), erlang:read_timer(Late)} =:= {false, false} end),
        {Running, erlang:cancel_timer(Early), erlang:cancel_timer(Late)}
    end,
    ?assertEqual({{true, false, false}, []}, same(Setup, Probe)).

its_ports_are_closed_case() ->
    Setup = fun(Pid) -> runner:run(Pid, fun() -> open_port({spawn, "cat"}, []) end) end,
    Probe = fun(Pid, Port) ->
        {connected, Pid} = erlang:port_info(Port, connected),
        stop(Pid),
        until(fun() -> erlang:port_info(Port) =:= undefined andalso not lists:member(Port, erlang:ports()) end),
        [outcome(fun() -> port_command(Port, "x") end), outcome(fun() -> port_close(Port) end)]
    end,
    ?assertEqual({[{error, badarg}, {error, badarg}], []}, same(Setup, Probe)).

heir_gets_the_table_once_case() ->
    Named = fun(Pid) ->
        Heir = self(),
        runner:run(Pid, fun() -> ets:new(heirloom, [private, {heir, Heir, data}]) end)
    end,
    Given = fun(Pid) ->
        Table = ets:new(heirloom, [{heir, self(), data}]),
        ets:give_away(Table, Pid, gift),
        Table
    end,
    Use = fun(Table) -> {ets:update_counter(Table, uses, 1, {uses, 0}), ets:info(Table, owner) =:= self()} end,
    ReceivesFirst = fun(Pid, Table) ->
        stop(Pid),
        receive {'ETS-TRANSFER', Table, Pid, Data} -> {Data, Use(Table)} end
    end,
    UsesFirst = fun(Pid, Table) ->
        stop(Pid),
        Used = Use(Table),
        receive {'ETS-TRANSFER', Table, Pid, Data} -> {Data, Used} end
    end,
    [
        ?assertEqual({{data, {1, true}}, []}, same(Setup, Probe))
     || Setup <- [Named, Given], Probe <- [ReceivesFirst, UsesFirst]
    ].

heir_that_does_not_look_gets_the_real_transfer_alone_case() ->
    {Heir, Pid} = {self(), runner:start()},
    Table = runner:run(Pid, fun() -> ets:new(heirloom, [{heir, Heir, data}]) end),
    rewind:transaction(fun() -> stop(Pid) end),
    ?assertEqual([{'ETS-TRANSFER', Table, Pid, data}], flush()).

table_comes_back_from_an_heir_whose_spawn_is_undone_case() ->
    {Test, Pid} = {self(), runner:start()},
    Table = runner:run(Pid, fun() -> ets:new(heirloom, []) end),
    T = rewind:check(),
    Heir = spawn(fun() -> receive {'ETS-TRANSFER', _, _, _} -> Test ! inherited, expect(never) end end),
    runner:run(Pid, fun() -> ets:setopts(Table, {heir, Heir, data}) end),
    stop(Pid),
    receive inherited -> rewind:rollback(T) end,
    ?assertEqual({Pid, none}, runner:run(Pid, fun() -> {ets:info(Table, owner), ets:info(Table, heir)} end)).

stable_observers_are_not_shown_the_end_case() ->
    Pid = holder(),
    Before = holdings(),
    T = rewind:check(),
    stop(Pid),
    ?assertEqual({true, Before}, outside(fun() -> {is_process_alive(Pid), holdings()} end)),
    rewind:rollback(T).

observer_that_was_shown_the_end_goes_back_with_it_case() ->
    Test = self(),
    [
        begin
            Pid = holder(),
            T = rewind:check(),
            stop(Pid),
            Observer = start(fun() ->
                rewind:transaction(fun() -> Gone = IsGone(Pid), tell(Test, {saw, Gone}), Gone end)
            end),
            ?assert(expect(saw)),
            rewind:rollback(T),
            ?assertEqual({false, false}, {expect(saw), await(Observer)}),
            clear()
        end
     || IsGone <- [
            fun(Pid) -> not is_process_alive(Pid) end,
            fun(_) -> whereis(?NAME) =:= undefined end,
            fun(_) -> ets:info(?TABLE, size) =:= undefined end,
            fun(_) -> outcome(fun() -> ?NAME ! hello end) =/= hello end
        ]
    ].

it_is_really_gone_when_the_transaction_returns_case() ->
    [
        begin
            Pid = holder(),
            rewind:transaction(fun() -> gen_server:stop(Pid) end),
            ?assertEqual({false, undefined}, {is_process_alive(Pid), whereis(?NAME)}),
            clear()
        end
     || _ <- lists:seq(1, 20)
    ].

terminate_may_call_a_server_that_saw_the_end_case() ->
    {Test, Watcher} = {self(), runner:start()},
    Last = fun() -> tell(Test, {last, runner:run(Watcher, fun() -> answered end)}) end,
    {ok, Pid} = gen_server:start(runner, fun() -> {ok, Last} end, []),
    rewind:transaction(fun() -> runner:run(Watcher, fun() -> gen_server:stop(Pid) end) end),
    ?assertEqual(answered, expect(last)).

own_mailbox_shows_what_a_receive_would_find_case() ->
    Probe = fun(Pid, _) ->
        Me = self(),
        tell(Me, stable),
        runner:run(Pid, fun() -> Me ! first, Me ! second end),
        _ = queued(),
        Full = process_info(Me, [message_queue_len, messages]),
        receive stable -> ok end,
        {Full, process_info(Me, messages), lists:keyfind(message_queue_len, 1, process_info(Me))}
    end,
    Full = [{message_queue_len, 3}, {messages, [stable, first, second]}],
    Expected = {Full, {messages, [first, second]}, {message_queue_len, 2}},
    Pid = runner:start(),
    ?assertEqual(Expected, outside(fun() -> Probe(Pid, none) end)),
    ?assertEqual(Expected, outside(fun() -> rewind:transaction(fun() -> Probe(Pid, none) end) end)).

message_whose_receipt_was_undone_is_counted_case() ->
    self() ! again,
    T = rewind:check(),
    receive again -> rewind:rollback(T) end,
    ?assertEqual({messages, [again]}, process_info(self(), messages)).

process_that_has_counted_a_message_goes_back_with_it_case() ->
    Test = self(),
    Counter = start(fun() ->
        expect(go),
        rewind:transaction(fun() -> {_, N} = process_info(self(), message_queue_len), tell(Test, {saw, N}), N end)
    end),
    T = rewind:check(),
    Counter ! hello,
    tell(Counter, go),
    ?assertEqual(1, expect(saw)),
    rewind:rollback(T),
    ?assertEqual(0, await(Counter)).

process_info_still_shows_its_caller_case() ->
    ?assertEqual({current_function, {?MODULE, ?FUNCTION_NAME, 0}}, process_info(self(), current_function)).

linked_process_that_waits_in_a_call_ends_too_case() ->
    Silent = spawn(fun() -> receive never -> ok end end),
    blocked(Silent),
    Setup = fun(Pid) ->
        Caller = spawn(fun() -> link(Pid), gen_server:call(Silent, hello, infinity) end),
        until(fun() -> lists:member({process, Silent}, element(2, process_info(Caller, monitors))) end),
        Caller
    end,
    Probe = fun(Pid, Caller) ->
        Monitor = monitor(process, Caller),
        stop(Pid),
        receive {'DOWN', Monitor, _, _, Reason} -> Reason end
    end,
    ?assertEqual({gone, []}, same(Setup, Probe)).

linked_process_does_not_outlive_an_end_that_it_has_seen_case() ->
    Pid = runner:start(),
    Reason = rewind:transaction(fun() ->
        {_, Monitor} = spawn_monitor(fun() -> link(Pid), catch runner:run(Pid, fun() -> exit(gone) end) end),
        receive {'DOWN', Monitor, _, _, Why} -> Why end
    end),
    ?assertEqual(gone, Reason).

link_that_the_ended_process_made_is_gone_after_a_rollback_case() ->
    [Partner, Old] = [runner:start(), runner:start()],
    [
        begin
            T = rewind:check(),
            Monitor = monitor(process, Partner),
            catch runner:run(Linker(), fun() -> link(Partner), exit(gone) end),
            receive {'DOWN', Monitor, _, _, gone} -> rewind:rollback(T) end,
            ok = runner:run(Old, fun() -> ok end),
            ?assertEqual({links, []}, runner:run(Partner, fun() -> process_info(self(), links) end))
        end
     || _ <- lists:seq(1, 50), Linker <- [fun runner:start/0, fun() -> Old end]
    ].
