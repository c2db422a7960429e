%% A rollback leaves no monitor, timer or answer behind.
-module(rewind_leftovers_tests).

-import(effects_test, [plain/3]).

-include("../support/rewind_test.hrl").

%% Hooks slow a rollback down, so a client is often rolled back again before it has resumed.
contended_clients_keep_no_monitor_case() ->
    Servers = [log_server:start(), log_server:start()],
    Touch = fun(N) -> effects_test:in(lists:nth(N, Servers), fun() -> ok end) end,
    Step = fun({Server, Fails}, Rest) ->
        rewind:on_rollback(fun() -> ok end),
        Touch(Server),
        Rest(),
        Fails andalso throw(no)
    end,
    Pay = fun([Outer | Inners]) ->
        Nest = fun() -> [catch rewind:transaction(fun() -> Step(Inner, fun() -> ok end) end) || Inner <- Inners] end,
        catch rewind:transaction(fun() -> Step(Outer, Nest) end)
    end,
    Client = fun(Seed) ->
        rand:seed(exsss, Seed),
        Plans = [[{rand:uniform(2), rand:uniform(5) =:= 1} || _ <- [a, b, c]] || _ <- lists:seq(1, 200)],
        [plain:apply(fun() -> Pay(Plan) end) || Plan <- Plans],
        {rewind_test:mailbox(), process_info(self(), monitors)}
    end,
    Clients = [start(fun() -> Client(Seed) end) || Seed <- lists:seq(1, 20)],
    ?assertEqual([{[], {monitors, []}}], lists:usort(lists:map(fun rewind_test:await/1, Clients))).

answer_to_an_undone_request_is_not_delivered_again_case() ->
    Library = plain:relay(),
    Self = self(),
    Ask = fun() ->
        Ref = make_ref(),
        gen_server:call(Library, fun() -> tell(Self, other), tell(Self, {Ref, answer}) end),
        receive {Ref, answer} -> ok end,
        receive other -> throw(undo) end
    end,
    ?assertThrow(undo, rewind:transaction(Ask)),
    ?assertEqual([other, none], [effects_test:next(), effects_test:next()]).

%% Each rollback takes the machine's mailbox out and puts it back, while its timers keep firing.
machine_never_gets_its_own_timer_as_information_case() ->
    Infos = tally(),
    Arm = {run, fun({call, From}, _, Data) ->
        Timers = [{timeout, 0, tick()}, {state_timeout, 1, tick()}, {{timeout, named}, 1, tick()}],
        {keep_state, Data, [{reply, From, ok} | Timers]}
    end},
    {ok, Machine} = gen_statem:start(managed_events, fun() -> {ok, a, #{log => []}} end, []),
    Watch = fun(_, {in, {info, {timeout, _, _}}, _}, _) -> count(Infos), none; (_, _, _) -> none end,
    ok = sys:install(Machine, {Watch, none}),
    Round = fun(N) ->
        plain(gen_statem, call, [Machine, Arm]),
        catch rewind:transaction(fun() ->
            gen_statem:call(Machine, Arm),
            N rem 4 =:= 0 andalso timer:sleep(1),
            throw(undo)
        end)
    end,
    lists:foreach(fun rewind_test:await/1, [
        start(fun() -> lists:foreach(Round, lists:seq(1, 300)) end)
     || _ <- [a, b, c]
    ]),
    {a, #{log := Log}} = sys:get_state(Machine),
    ?assertEqual({0, []}, {counted(Infos), [Entry || Entry <- Log, element(1, Entry) =:= info]}).

tick() -> {run, fun(_, _, _) -> keep_state_and_data end}.
