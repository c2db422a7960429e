%% The same generated events go to a plain gen_statem and to its instrumented twin.
%% REWIND_STATEM_SEEDS sets how many sequences each test tries.
-module(rewind_statem_differential_tests).

-include("../support/rewind_test.hrl").

idle_machine_is_the_same_case() ->
    compare(fun(Machine, _, Events) -> feed(Machine, Events) end).

machine_in_a_committed_transaction_is_the_same_case() ->
    compare(fun(Machine, _, Events) -> rewind:transaction(fun() -> synced(Machine, feed(Machine, Events)) end) end).

rolled_back_transactions_leave_no_trace_case() ->
    compare(fun(Machine, _, Events) ->
        undone(Machine, fun() -> ok end),
        feed(Machine, Events)
    end).

events_that_arrive_during_a_rolled_back_transaction_are_handled_again_case() ->
    compare(fun(Machine, _, Events) ->
        %% Replies go to the requester, so only what needs none comes from outside.
        case [call || {call, _} <- Events] of
            [] ->
                undone(Machine, fun() -> synced(Machine, outside(fun() -> feed(Machine, Events) end)) end),
                [];
            _ ->
                feed(Machine, Events)
        end
    end).

%% The machine is stable until a callback, or a state enter call, asks the helper.
callback_that_is_resumed_in_its_middle_is_the_same_case() ->
    compare(fun(Machine, Helper, Events) ->
        Test = self(),
        Owner = start(fun() ->
            Checkpoint = rewind:check(),
            log_server:put(Helper, speculative),
            tell(Test, touched),
            expect(go),
            rewind:rollback(Checkpoint)
        end),
        expect(touched),
        Requests = feed(Machine, Events),
        sys:get_state(Machine),
        tell(Owner, go),
        await(Owner),
        Requests
    end).

end_in_a_transaction_is_the_same_and_can_be_undone_case() ->
    each_seed(fun(Start, _) ->
        {Events, {Kind, Ending}} = {statem_scripts:events(4), statem_scripts:ending()},
        Run = fun(Machine, Around) ->
            Before = answers(synced(Machine, feed(Machine, Events))),
            Monitor = monitor(process, Machine),
            Seen = Around(fun() ->
                Watch = monitor(process, Machine),
                Requests = feed(Machine, [{Kind, Ending}]),
                receive
                    {'DOWN', Watch, _, _, Reason} ->
                        {Reason, [gen_statem:wait_response(Request) || Request <- Requests]}
                end
            end),
            Real = receive {'DOWN', Monitor, _, _, Why} -> Why end,
            {_, _, #{msg := {report, Report}}} = report(Machine, Real),
            portable({Before, Seen, Real, expect(terminated), maps:without([name, client_info], Report)})
        end,
        rewind_test:logged(fun() ->
            Expected = Run(Start(plain), fun(Fun) -> Fun() end),
            ?assertEqual(none, difference(Expected, Run(Start(managed), fun(Fun) ->
                ?assertThrow(undo, rewind:transaction(fun() -> Fun(), throw(undo) end)),
                rewind:transaction(Fun)
            end)))
        end)
    end).

report(_, Reason) when Reason =:= normal; element(1, Reason) =:= shutdown ->
    {none, none, #{msg => {report, #{}}}};
report(Machine, _) ->
    receive
        {logged, {_, _, #{msg := {report, #{label := {gen_statem, terminate}, name := Machine}}}} = Logged} -> Logged
    end.

each_seed(Test) ->
    Seeds = list_to_integer(os:getenv("REWIND_STATEM_SEEDS", "40")),
    Helper = log_server:start(),
    [
        begin
            rand:seed(exsss, Seed),
            Actions = [Action || Action <- statem_scripts:actions(1), not lists:member(Action, [change, push, pop])],
            Data = #{log => [], helper => Helper, observer => self()},
            Start = fun(Kind) ->
                Module = list_to_atom(lists:concat([Kind, lists:nth(1 + Seed rem 2, ["_states", "_events"])])),
                {ok, Machine} = gen_statem:start(Module, fun() -> {ok, a, Data, Actions} end, []),
                Machine
            end,
            try Test(Start, Helper) catch Class:Reason:Stack -> erlang:raise(Class, {{seed, Seed}, Reason}, Stack) end
        end
     || Seed <- lists:seq(1, Seeds)
    ].

%% After each batch of events, both have the same log, postponed events, timeouts, modules and replies.
compare(Feed) ->
    each_seed(fun(Start, Helper) ->
        {Plain, Managed} = {Start(plain), Start(managed)},
        Batch = fun(_, {PlainOpen, ManagedOpen}) ->
            Events = statem_scripts:events(rand:uniform(4)),
            Requests = lists:zip(PlainOpen ++ feed(Plain, Events), ManagedOpen ++ Feed(Managed, Helper, Events)),
            ?assertEqual(none, difference(observe(Plain), observe(Managed))),
            lists:unzip(lists:filter(fun is_open/1, Requests))
        end,
        {PlainOpen, ManagedOpen} = lists:foldl(Batch, {[], []}, lists:seq(1, 6)),
        [?assertEqual(ok, gen_statem:stop(Machine)) || Machine <- [Plain, Managed]],
        ?assertEqual(expect(terminated), expect(terminated)),
        [{error, {normal, _}} = gen_statem:receive_response(Request) || Request <- PlainOpen ++ ManagedOpen],
        ?assertEqual([], rewind_test:mailbox())
    end).

feed(Machine, Events) ->
    lists:append([send(Machine, Event) || Event <- Events]).

send(Machine, {call, Script}) -> [gen_statem:send_request(Machine, Script)];
send(Machine, {cast, Script}) -> gen_statem:cast(Machine, Script), [];
send(Machine, {info, Script}) -> Machine ! Script, [].

%% A system message is no event, and waits its turn behind the wake-ups.
synced(Machine, Requests) ->
    sys:get_state(Machine, infinity),
    Requests.

undone(Machine, Meanwhile) ->
    Checkpoint = rewind:check(),
    synced(Machine, feed(Machine, statem_scripts:events(1 + rand:uniform(3)))),
    Meanwhile(),
    rewind:rollback(Checkpoint).

%% A reply that has been released may still be on its way.
is_open({Plain, Managed}) ->
    Expected = gen_statem:wait_response(Plain, 0),
    ?assertEqual(Expected, gen_statem:wait_response(Managed, if Expected =:= timeout -> 0; true -> 20000 end)),
    Expected =:= timeout.

observe(Machine) ->
    sys:get_state(Machine, infinity),
    rewind_test:at_rest(),
    {status, _, _, [_, _, _, _, [_, {data, Engine} | Own]]} = sys:get_status(Machine),
    {Count, Timeouts} = proplists:get_value("Time-outs", Engine),
    blocked(Machine),
    Hibernating = rewind_test:is_hibernating(Machine),
    Status = [proplists:get_value(Key, Engine) || Key <- ["Modules", "Postponed"]],
    portable({Status, Count, lists:sort(Timeouts), Own, Hibernating}).

answers(Requests) -> [gen_statem:wait_response(Request, 0) || Request <- Requests].

difference(Same, Same) -> none;
difference([Same | Left], [Same | Right]) -> difference(Left, Right);
difference([Left | _], [Right | _]) ->
    {difference(Left, Right), in, lists:flatten(io_lib:format("~0P", [{Left, Right}, 8]))};
difference(Left, Right) when tuple_size(Left) =:= tuple_size(Right) ->
    difference(tuple_to_list(Left), tuple_to_list(Right));
difference(Left, Right) -> {Left, Right}.

%% Without what is bound to differ between the twins.
portable(Term) when is_pid(Term); is_reference(Term) -> unique;
portable(Module) when Module =:= plain_states; Module =:= managed_states -> states;
portable(Module) when Module =:= plain_events; Module =:= managed_events -> events;
portable([{_, _, _, [{file, _} | _]} | _]) -> [];
portable([{lists, callback_mode, [], []} | _]) -> [];
portable([Head | Tail]) -> [portable(Head) | portable(Tail)];
portable(Tuple) when is_tuple(Tuple) -> list_to_tuple(portable(tuple_to_list(Tuple)));
portable(#{id := Id}) -> Id;
portable(#{timeouts := {Count, Timeouts}} = Report) ->
    portable({Count, lists:sort(Timeouts), maps:remove(timeouts, Report)});
portable(Map) when is_map(Map) -> maps:map(fun(_, Value) -> portable(Value) end, Map);
portable(Term) -> Term.
