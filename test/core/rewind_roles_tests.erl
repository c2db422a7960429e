%% Telling an outsider from a receiver, and a parent from a stranger.
-module(rewind_roles_tests).

-include("../support/rewind_test.hrl").

deep(0) -> receive nothing -> ok after 0 -> ok end;
deep(N) when N rem 2 =:= 0 -> {deep(N - 1)};
deep(N) -> [deep(N - 1)].

plain_server_that_has_run_an_instrumented_receive_stays_an_outsider_case() ->
    [
        begin
            Server = plain:relay(),
            gen_server:call(Server, fun() -> deep(Frames) end),
            ?assertEqual(pong, rewind:transaction(fun() -> gen_server:call(Server, fun() -> pong end, 10000) end))
        end
     || Frames <- [0, 3, 4, 5, 6, 20, 200]
    ].

pid_of_an_earlier_run_of_the_node_can_be_sent_to_case() ->
    Name = atom_to_binary(node()),
    Old = binary_to_term(<<131, 88, 119, (byte_size(Name)), Name/binary, 80:32, 0:32, 77:32>>),
    ?assertEqual(sent, rewind:transaction(fun() -> Old ! sent end)).

exit_of_a_linked_starter_that_is_not_the_parent_is_information_case() ->
    Test = self(),
    Init = fun() -> process_flag(trap_exit, true), {ok, []} end,
    Starter = start(fun() -> tell(Test, gen_server:start(log_server, Init, [{spawn_opt, [link]}])), expect(stop) end),
    Server = expect(ok),
    T = rewind:check(),
    log_server:put(Server, undone),
    tell(Starter, stop),
    dead(Starter),
    Exit = {info, {'EXIT', Starter, normal}},
    until(fun() -> sys:get_state(Server) =:= [undone, Exit] end),
    blocked(Server),
    rewind:rollback(T),
    ?assertEqual([Exit], log_server:read(Server)).

short_backtraces_do_not_change_what_is_undone_case() ->
    Depth = erlang:system_flag(backtrace_depth, 2),
    try
        Server = log_server:start(),
        ?assertThrow(undo, rewind:transaction(fun() -> log_server:put(Server, undone), throw(undo) end)),
        ?assertEqual([], log_server:read(Server))
    after
        erlang:system_flag(backtrace_depth, Depth)
    end.
