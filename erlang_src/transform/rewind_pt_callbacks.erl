%% @private
%% @doc Routes a behaviour's callbacks through the runtime when the behaviour calls them.
%%
%% The test is inside each callback, so the real engine runs the user's own module, and a
%% callback that is called as an ordinary function acts as one.
-module(rewind_pt_callbacks).

-export([wrap/3]).

-include("../rewind_protocol.hrl").

-import(rewind_pt_ast, [call/4, clause/3]).

-type name() :: {atom(), arity()}.
-type tree() :: rewind_pt_ast:tree().
-type runtime() :: rewind_gen_server | rewind_gen_statem.

-spec wrap(rewind_pt_ast:forms(), module(), [compile:option()]) -> rewind_pt_ast:forms().
wrap(Forms, Module, Options) ->
    Defined = rewind_pt_ast:defined(Forms),
    Exported =
        case lists:member(export_all, Options) of
            true -> Defined;
            false -> rewind_pt_ast:attributes(export, Forms)
        end,
    case runtime(rewind_pt_ast:attributes(behaviour, Forms) ++ rewind_pt_ast:attributes(behavior, Forms), Exported) of
        none ->
            Forms;
        Runtime ->
            Missing = optional(Runtime) -- Defined,
            Complete = lists:foldl(fun(Name, Acc) -> add_default(Name, Runtime, Module, Acc) end, Forms, Missing),
            Wrapped = [dispatch(Form, Missing ++ Exported, Runtime, Module) || Form <- Complete],
            Mockable = rewind_pt_ast:add_attribute(compile, {core_transform, rewind_pt_mock}, Wrapped),
            rewind_pt_ast:add_exported(?WRAPPED, [], rewind_pt_ast:abstract(true, 0), Mockable)
    end.

-spec runtime([module()], [name()]) -> runtime() | none.
runtime(Declared, Exported) ->
    Declares = fun(Behaviours) -> Behaviours -- Declared =/= Behaviours end,
    Exports = fun(Names) -> Names -- Exported =:= [] end,
    Others = [application, gen_event, gen_fsm, supervisor, supervisor_bridge],
    Rules = [
        {Declares([gen_server, 'Elixir.GenServer']), rewind_gen_server},
        {Declares([gen_statem]) orelse Exports([{callback_mode, 0}]), rewind_gen_statem},
        {not Declares(Others) andalso Exports([{init, 1}, {handle_call, 3}]), rewind_gen_server}
    ],
    proplists:get_value(true, Rules, none).

-spec callbacks(runtime()) -> [name()].
callbacks(rewind_gen_server) ->
    [{init, 1}, {handle_call, 3}, {handle_cast, 2}, {handle_continue, 2}, {code_change, 3}] ++
        optional(rewind_gen_server);
callbacks(rewind_gen_statem) ->
    [{init, 1}, {handle_event, 4}, {code_change, 4} | optional(rewind_gen_statem)].

%% The callbacks that the runtime needs even where the user has no use for them.
-spec optional(runtime()) -> [name()].
optional(rewind_gen_server) -> [{handle_info, 2}, {terminate, 2}];
optional(rewind_gen_statem) -> [{terminate, 3}].

-spec add_default(name(), runtime(), module(), rewind_pt_ast:forms()) -> rewind_pt_ast:forms().
add_default({F, A}, Runtime, Module, Forms) ->
    Anno = erl_anno:new(0),
    Args = variables("Default", A, Anno),
    Body =
        case F of
            handle_info -> call(Anno, Runtime, default_handle_info, [{atom, Anno, Module} | Args]);
            terminate -> {atom, Anno, ok}
        end,
    rewind_pt_ast:add_exported(F, Args, Body, Forms).

-spec dispatch(tree(), [name()], runtime(), module()) -> tree().
dispatch({function, Anno, F, A, _} = Function, Exported, Runtime, Module) ->
    case {lists:member({F, A}, Exported), lists:member({F, A}, callbacks(Runtime))} of
        {true, true} ->
            divert(Function, Runtime, F, [{atom, Anno, Module}]);
        {true, false} when Runtime =:= rewind_gen_statem, A =:= 3 ->
            divert(Function, Runtime, state_function, [{atom, Anno, Module}, {atom, Anno, F}]);
        _ ->
            Function
    end;
dispatch(Form, _, _, _) ->
    Form.

-spec divert(tree(), runtime(), atom(), [tree(), ...]) -> tree().
divert({function, Anno, F, A, Clauses}, Runtime, Entry, [Module | _] = Leading) ->
    Args = variables("Argument", A, Anno),
    Any = {var, Anno, '_'},
    {Test, Expected} =
        case Entry of
            init -> {call(Anno, rewind_behaviour, starting, [Module]), {atom, Anno, true}};
            _ -> {call(Anno, erlang, get, [{atom, Anno, ?GAP}]), Module}
        end,
    ArgList = lists:foldr(fun(Arg, Tail) -> {cons, Anno, Arg, Tail} end, {nil, Anno}, Args),
    Own =
        [{clause, At, [{tuple, At, Patterns}], Guards, Body} || {clause, At, Patterns, Guards, Body} <- Clauses] ++
            [clause(Anno, [Any], [call(Anno, erlang, error, [{atom, Anno, function_clause}, ArgList])])],
    Choice =
        {'case', Anno, Test, [
            clause(Anno, [Expected], [call(Anno, Runtime, Entry, Leading ++ Args)]),
            clause(Anno, [Any], [{'case', Anno, {tuple, Anno, Args}, Own}])
        ]},
    {function, Anno, F, A, [clause(Anno, Args, [Choice])]}.

-spec variables(string(), arity(), rewind_pt_ast:anno()) -> [tree()].
variables(Stem, Count, Anno) ->
    [{var, Anno, list_to_atom(lists:concat([Stem, "-", N]))} || N <- lists:seq(1, Count)].
