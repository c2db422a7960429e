-module(rewind_assumptions_tests).

-include_lib("eunit/include/eunit.hrl").

-define(GEN, [gen, gen_server, gen_statem, gen_event]).

each_holds_test_() ->
    [
        {atom_to_list(Name), {timeout, 120, ?_assertEqual(holds, verdict_of(Assumption))}}
     || {Name, _, _, _} = Assumption <- rewind_assumptions:all()
    ].

%% A probe does not judge a module that `cover' has loaded, as it has when the tests measure coverage.
verdict_of({_, Modules, _, _} = Assumption) ->
    rewind_assumptions:judge(setelement(2, Assumption, [M || M <- Modules, code:which(M) =/= cover_compiled]), 60000).

each_is_in_the_manual_test() ->
    {ok, Manual} = file:read_file("docs/assumptions.md"),
    IsListed = fun(Name) -> string:find(Manual, [$`, atom_to_list(Name), $`]) =/= nomatch end,
    ?assertEqual([], [Name || {Name, _, _, _} <- rewind_assumptions:all(), not IsListed(Name)]).

%% What fails, after which renames in which modules. Where the VM itself would have to differ, Rewind's
%% side of the assumption is altered in its place.
alterations() ->
    HasInitFail = erlang:function_exported(proc_lib, init_fail, 2),
    [
        {[calls, requests], [{'$gen_call', '$gen_ring'}], [gen_server, gen_statem]},
        {[casts, statem_order], [{'$gen_cast', '$gen_post'}], [gen_server, gen_statem]},
        {[blocked_callers], [{gen, gem}], [gen, gen_statem]},
        {[replies], [{gen, gem}, {alias, alibi}], [gen, gen_statem]},
        {[stops], [{system, sistem}], [sys | ?GEN]},
        {[exit_reasons], [{noproc, nobody}], [proc_lib]},
        {[init_callback, unhandled_message_report], [{init_it, init_me}, {no_handle_info, no_handle_news}], ?GEN},
        {[parent_exit], [{'EXIT', 'QUIT'}], [gen_statem]},
        {[statem_order, statem_timers], [{state_timeout, phase_timeout}], [gen_statem]},
        {[own_initial_calls], [{'$initial_call', '$initial_task'}], [proc_lib]},
        {[process_origin], [{'$ancestors', '$forebears'}], [proc_lib, gen, application_controller]},
        {[bottom_frames, start_acknowledgement], [{wake_up, wake_me}, {ack, nod}], [proc_lib]},
        {[imports_are_expanded], [{remote, abroad}], [erl_expand_records]},
        {[runtime_frames], [{drive, steer}], [rewind_context]},
        {[selective_receive], [{prim_eval, prim_gone}], [rewind_select]},
        {[tracer_sees_calls, trace_flags], [{send, call}, {set_on_spawn, scheduler_id}], [rewind_tracer]},
        {[tracer_sees_children], [{procs, ports}], [rewind_tracer]}
    ] ++ [{[failed_start], [{init_fail, init_flop}], [proc_lib | ?GEN]} || HasInitFail].

start_and_check_refuse_on_a_vm_that_differs_test_() ->
    {inparallel, 2, [
        {lists:flatten(io_lib:format("~w", [Names])),
            {timeout, 120, fun() -> altered_vm:run(Renames, Modules, [{erlang, apply, [fun refuses/1, [Names]]}]) end}}
     || {Names, Renames, Modules} <- alterations()
    ]}.

refuses(Names) ->
    ok = logger:remove_handler(default),
    {error, {rewind, {{unsupported_vm, Broken, Explanation}, _}}} =
        rewind_test:logged(fun() -> application:ensure_all_started(rewind) end),
    ?assertEqual({[], undefined}, {Names -- Broken, whereis(rewind_sup)}),
    ?assert(lists:member(binary_to_list(Explanation), [Text || {logged, {error, Text, _}} <- rewind_test:mailbox()])),
    ?assertError({rewind_not_started, {unsupported_vm, Broken, _}}, rewind:transaction(fun() -> exit(ran) end)),
    Shown =
        try
            rewind:check()
        catch
            error:{rewind_not_started, _} = Reason:Stack -> erl_error:format_exception(error, Reason, Stack)
        end,
    [
        ?assertNotEqual(nomatch, string:find(Text, Statement))
     || {Name, _, Statement, _} <- rewind_assumptions:all(), lists:member(Name, Names), Text <- [Explanation, Shown]
    ].

it_holds_test_() ->
    [
        {Title, in_node(Flags, Case)}
     || {Title, Flags, Case} <- [
            {"and logs nothing, and leaves nothing", [], fun leaves_nothing/0},
            {"when everything is traced", [], fun traced/0},
            {"at any backtrace depth", [], fun at_any_depth/0},
            {"on a busy scheduler", ["+S", "1"], fun busy/0},
            {"beside a mock", [], fun mocked/0},
            {"under cover", [], fun covered/0}
        ]
    ].

in_node(Flags, Case) ->
    {timeout, 120, fun() -> altered_vm:run(Flags, [{erlang, apply, [Case, []]}]) end}.

exceptions() ->
    Verdicts = [{element(1, Assumption), judge(Assumption)} || Assumption <- rewind_assumptions:all()],
    [Exception || {_, Verdict} = Exception <- Verdicts, Verdict =/= holds].

judge(Assumption) ->
    rewind_assumptions:judge(Assumption, 60000).

leaves_nothing() ->
    ok = logger:set_primary_config(level, all),
    {Processes, Names, Stats} = {processes(), lists:sort(registered()), rewind_query:stats()},
    ok = rewind_test:logged(fun rewind_assumptions:verify/0),
    rewind_test:until(fun() -> processes() -- Processes =:= [] end),
    ?assertEqual({[], Names, Stats}, {rewind_test:mailbox(), lists:sort(registered()), rewind_query:stats()}).

traced() ->
    Tracer = spawn(fun Drop() -> receive _ -> Drop() end end),
    [] = exceptions(),
    Modules = lists:usort(lists:append([Tried || {_, Tried, _, _} <- rewind_assumptions:all()])) -- [rewind_nif],
    [erlang:trace_pattern({Module, '_', '_'}, [{'_', [], [{exception_trace}]}], [local]) || Module <- Modules],
    erlang:trace(new_processes, true, [{tracer, Tracer}, call, return_to, send, 'receive', procs, set_on_spawn]),
    ?assertEqual([], exceptions()).

at_any_depth() ->
    At = fun(Depth) -> erlang:system_flag(backtrace_depth, Depth), exceptions() end,
    [?assertEqual({Depth, []}, {Depth, At(Depth)}) || Depth <- [0, 1, 2, 3, 4, 64]].

busy() ->
    [] = exceptions(),
    Spinners = [spawn(fun Spin() -> Spin() end) || _ <- lists:seq(1, 50)],
    ?assertEqual([], exceptions()),
    [exit(Spinner, kill) || Spinner <- Spinners].

%% As a release does, the node loads the application's modules and no others, and runs `on_load' last.
it_holds_in_embedded_mode_test_() ->
    _ = application:load(rewind),
    {ok, Modules} = application:get_key(rewind, modules),
    Ordered = [?MODULE | Modules -- [rewind_nif]] ++ [rewind_nif],
    Calls = [{code, load_file, [Module]} || Module <- Ordered] ++ [{erlang, apply, [fun embedded/0, []]}],
    {timeout, 120, fun() -> altered_vm:run(["-mode", "embedded"], Calls) end}.

embedded() ->
    ?assertEqual({embedded, []}, {code:get_mode(), exceptions()}),
    ok = rewind:commit(rewind:check()).

mocked() ->
    {ok, gen_event, Mock} = compile:forms([{attribute, 1, module, gen_event}]),
    true = code:unstick_mod(gen_event),
    {module, gen_event} = code:load_binary(gen_event, "", Mock),
    ?assertEqual([{casts, skipped}, {own_initial_calls, skipped}], exceptions()),
    ok = rewind:commit(rewind:check()).

covered() ->
    [{ok, _} = cover:compile_beam(Module) || Module <- [rewind_probe, rewind_assume_compiler, rewind_assume_vm]],
    ?assertEqual([], [Exception || {_, Verdict} = Exception <- exceptions(), Verdict =/= skipped]),
    ok = rewind:commit(rewind:check()).

several_can_run_at_once_test_() ->
    Run = fun() -> [rewind_assumptions:verify() || _ <- lists:seq(1, 10)] end,
    {timeout, 120, fun() ->
        Results = lists:flatmap(fun rewind_test:await/1, [rewind_test:start(Run) || _ <- lists:seq(1, 8)]),
        ?assertEqual([ok], lists:usort(Results))
    end}.

a_probe_that_does_not_answer_is_no_failure_test() ->
    ?assertEqual(unanswered, rewind_assumptions:judge({slow, [], "", fun() -> timer:sleep(infinity) end}, 0)).

a_probe_that_is_killed_is_run_again_test() ->
    Runs = rewind_test:tally(),
    ?assertEqual(holds, judge({killed, [], "", fun() -> rewind_test:count(Runs) > 1 orelse exit(self(), kill) end})).

%% To hold up the code server is too much for the self-check.
a_process_that_waits_for_a_module_does_so_in_the_code_server_test_() ->
    in_node([], fun waits_for_a_module/0).

waits_for_a_module() ->
    erlang:suspend_process(whereis(code_server)),
    Where = waits_in(spawn(digraph_utils, module_info, [])),
    erlang:resume_process(whereis(code_server)),
    ?assertMatch({code_server, _, _}, Where).

waits_in(Pid) ->
    case process_info(Pid, [status, current_function]) of
        [{_, waiting}, {_, Where}] -> Where;
        _ -> erlang:yield(), waits_in(Pid)
    end.

%% A restart would cut a peer's connection. The environment is what tells the second run from the first.
the_native_library_outlasts_a_restart_test_() ->
    Run =
        "ok = rewind:transaction(fun() -> ok end),"
        "case os:getenv(\"RESTARTED\") of false -> os:putenv(\"RESTARTED\", \"1\"), init:restart(); _ -> halt(42) end",
    {rewind, _, Beam} = code:get_object_code(rewind),
    Args = ["-noinput", "+sbwt", "none", "-pa", filename:dirname(Beam), "-eval", Run],
    {timeout, 120, fun() ->
        Erl = filename:join([code:root_dir(), "bin", "erl"]),
        Node = open_port({spawn_executable, Erl}, [{args, Args}, {env, [{"RESTARTED", false}]}, exit_status]),
        ?assertEqual(42, receive {Node, {exit_status, Status}} -> Status end)
    end}.
