-module(rewind_instrument_tests).

-include("../support/rewind_test.hrl").

-define(SERVER, [
    "-export([init/1, handle_call/3, handle_cast/2]).",
    "init(N) -> {ok, N}.",
    "handle_call(get, _, N) -> {reply, N, N}.",
    "handle_cast(bump, N) -> {noreply, N + 1}."
]).

a_librarys_sends_are_undone_case() ->
    with_module(library_client, [
        "-export([add/1]).", "add(Cell) -> Cell ! {add, item}."
    ], [debug_info], fun(Module, _) ->
        ?assertEqual(ok, rewind:instrument(Module)),
        ?assertEqual(ok, rewind:instrument(Module)),
        Cell = cell:start(),
        ?assertEqual([item], undo(fun() -> Module:add(Cell), cell:read(Cell) end)),
        ?assertEqual([], cell:read(Cell))
    end).

a_running_gen_server_becomes_managed_case() ->
    with_module(library_server, ?SERVER, [debug_info], fun(Module, _) ->
        {ok, Server} = gen_server:start_link(Module, 0, []),
        ok = rewind:instrument(Module),
        ?assertEqual(1, undo(fun() -> gen_server:cast(Server, bump), gen_server:call(Server, get) end)),
        ?assertEqual(0, gen_server:call(Server, get)),
        gen_server:stop(Server)
    end).

a_running_gen_statem_is_named_and_still_works_case() ->
    Source = [
        "-export([init/1, callback_mode/0, on/3]).",
        "init(_) -> {ok, on, []}.",
        "callback_mode() -> state_functions.",
        "on({call, From}, _, _) -> {keep_state_and_data, {reply, From, on}}."
    ],
    with_module(library_machine, Source, [debug_info], fun(Module, _) ->
        {ok, Machine} = gen_statem:start_link(Module, [], []),
        Self = self(),
        ok = logger:add_primary_filter(
            ?MODULE, {fun(#{msg := Message}, _) -> rewind_test:tell(Self, {logged, Message}), stop end, []}
        ),
        try rewind:instrument(Module) after logger:remove_primary_filter(?MODULE) end,
        ?assertMatch({_, [Module, [Machine]]}, rewind_test:expect(logged)),
        ?assertEqual(on, gen_statem:call(Machine, which)),
        gen_statem:stop(Machine)
    end).

the_options_that_it_was_compiled_with_hold_case() ->
    with_module(library_open, [
        "-compile(warnings_as_errors).", "f() -> ok."
    ], [debug_info, export_all, nowarn_export_all], fun(Module, _) ->
        ?assertEqual(ok, rewind:instrument(Module)),
        ?assertEqual(ok, Module:f())
    end).

each_refusal_says_why_case() ->
    ?assertEqual({error, not_found}, rewind:instrument(no_such_module)),
    ?assertEqual({error, sticky}, rewind:instrument(lists)),
    ?assertEqual({error, sticky}, rewind:instrument(erlang)),
    ?assertEqual({error, part_of_rewind}, rewind:instrument(rewind_send)),
    ?assertError(badarg, rewind:instrument("lists")),
    with_module(library_stripped, ?SERVER, [], fun(Module, _) ->
        ?assertEqual({error, no_debug_info}, rewind:instrument(Module))
    end),
    with_module(library_changed, ?SERVER, [debug_info], fun(Module, File) ->
        ok = file:write_file(File, build(Module, [], [debug_info])),
        ?assertEqual({error, beam_file_changed}, rewind:instrument(Module)),
        ok = file:delete(File),
        ?assertEqual({error, no_beam_file}, rewind:instrument(Module))
    end).

a_process_in_old_code_is_not_killed_case() ->
    with_module(library_old, [
        "-export([wait/0]).", "wait() -> receive stop -> ok end."
    ], [debug_info], fun(Module, File) ->
        Pid = spawn(Module, wait, []),
        rewind_test:blocked(Pid),
        {module, _} = code:load_abs(filename:rootname(File)),
        ?assertEqual({error, old_code_in_use}, rewind:instrument(Module)),
        ?assert(is_process_alive(Pid))
    end).

poolboy_is_whole_again_after_a_rollback_case() ->
    Start = fun() ->
        {ok, Pool} = poolboy:start_link([{worker_module, pool_worker}, {size, 2}, {max_overflow, 1}], []),
        Pool
    end,
    Early = Start(),
    ?assertEqual([ok, ok], [rewind:instrument(Module) || Module <- [poolboy, pool_worker]]),
    lists:foreach(fun check_pool/1, [Early, Start()]).

check_pool(Pool) ->
    Before = {poolboy:status(Pool), gen_server:call(Pool, get_avail_workers), process_info(Pool, monitors)},
    Work = fun(Worker) -> ok = gen_server:call(Worker, {work, job}), Worker end,
    {Workers, Status} = undo(fun() -> {[Work(poolboy:checkout(Pool)) || _ <- [1, 2]], poolboy:status(Pool)} end),
    ?assertEqual({overflow, 0, 0, 2}, Status),
    undo(fun() -> poolboy:transaction(Pool, Work) end),
    ?assertEqual(
        Before, {poolboy:status(Pool), gen_server:call(Pool, get_avail_workers), process_info(Pool, monitors)}
    ),
    ?assertEqual([[], []], [gen_server:call(Worker, jobs) || Worker <- Workers]),
    Kept = rewind:transaction(fun() -> poolboy:transaction(Pool, Work) end),
    ?assertEqual({[job], {ready, 2, 0, 0}}, {gen_server:call(Kept, jobs), poolboy:status(Pool)}).

undo(Fun) ->
    {error, Value} = rewind:transaction(fun() -> {error, Fun()} end, #{rollback_on_error => true}),
    Value.

with_module(Module, Source, Options, Test) ->
    Directory = filename:join(os:getenv("TMPDIR", "/tmp"), lists:concat([Module, "-", os:getpid()])),
    File = filename:join(Directory, lists:concat([Module, ".beam"])),
    ok = filelib:ensure_dir(File),
    ok = file:write_file(File, build(Module, Source, Options)),
    {module, Module} = code:load_abs(filename:rootname(File)),
    try Test(Module, File) after file:del_dir_r(Directory) end.

build(Module, Source, Options) ->
    Parse = fun(Text) -> {ok, Tokens, _} = erl_scan:string(Text), {ok, Form} = erl_parse:parse_form(Tokens), Form end,
    {ok, Module, Beam} = compile:forms([{attribute, 1, module, Module} | lists:map(Parse, Source)], [report | Options]),
    Beam.
