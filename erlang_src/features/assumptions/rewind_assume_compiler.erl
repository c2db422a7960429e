%% @private
%% @doc What Rewind assumes of the compiler, as far as that shows without running it. The one that has
%% compiled Rewind is taken to have compiled the instrumented code too.
-module(rewind_assume_compiler).

-export([all/0]).
-export([handle_cast/2, callback_mode/0, handle_event/4]).

-define(STACK, element(2, process_info(self(), current_stacktrace))).

-spec all() -> [rewind_assumptions:assumption()].
all() ->
    [
        {evaluation_order, [?MODULE],
            "operands are evaluated from left to right, except that in [... || ...] ++ List the list comes first",
            fun evaluation_order/0},
        {imports_are_expanded, [erl_expand_records, erl_internal],
            "erl_expand_records turns the call of an imported or auto-imported function into a remote call",
            fun imports_are_expanded/0},
        {runtime_frames,
            [?MODULE, rewind_context, rewind_driver, rewind_gen_server, rewind_gen_statem, rewind_statem_turn],
            "the functions of Rewind that run instrumented code show in a stack trace under their own names",
            fun runtime_frames/0}
    ].

-spec evaluation_order() -> term().
evaluation_order() ->
    Sum = step(1) + step(2),
    Terms = {step(3), [step(4), step(5)], max(step(6), step(7)), #{step(8) => step(9)}, <<(step(10)), (step(11))>>},
    List = [step(Number) || Number <- [13]] ++ [step(12)],
    put(values, {Sum, Terms, List}),
    [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13] = rewind_probe:messages().

-spec step(pos_integer()) -> pos_integer().
step(Number) ->
    self() ! Number.

-spec imports_are_expanded() -> term().
imports_are_expanded() ->
    A = erl_anno:new(1),
    Body = [{call, A, {atom, A, Name}, [{atom, A, server}]} || Name <- [spawn, stop]],
    Forms = [
        {attribute, A, module, sample},
        {attribute, A, import, {gen_server, [{stop, 1}]}},
        {function, A, sample, 0, [{clause, A, [], [], Body}]}
    ],
    [Calls] = [Exprs || {function, _, _, _, [{clause, _, _, _, Exprs}]} <- erl_expand_records:module(Forms, [])],
    [{call, _, {remote, _, {atom, _, erlang}, _}, _}, {call, _, {remote, _, {atom, _, gen_server}, _}, _}] = Calls.

-spec runtime_frames() -> term().
runtime_frames() ->
    rewind_stack:is_shallow() orelse
        begin
            [_, {rewind_context, drive, _, _} | _] = rewind_driver:run(entry, fun(_) -> ?STACK end),
            {noreply, [_, {rewind_gen_server, callback, _, _} | _]} = rewind_gen_server:handle_cast(?MODULE, look, []),
            [] = rewind_gen_statem:started(?MODULE, state, [], []),
            {keep_state, [_, {rewind_gen_statem, callback, _, _} | _]} =
                rewind_gen_statem:handle_event(?MODULE, cast, look, state, [])
        end.

-spec handle_cast(look, []) -> {noreply, [tuple()]}.
handle_cast(look, []) ->
    {noreply, ?STACK}.

-spec callback_mode() -> handle_event_function.
callback_mode() ->
    handle_event_function.

-spec handle_event(cast, look, state, []) -> {keep_state, [tuple()]}.
handle_event(cast, look, state, []) ->
    {keep_state, ?STACK}.
