%% @private
%% @doc Redirects the calls that `rewind_rewrites' lists, and says of each call what it can reach.
%%
%% Imports and auto-imports are remote calls by now. Patterns and guards are left as they are.
-module(rewind_pt_calls).

-export([rewrite/3]).

-export_type([reach/0, settings/0]).

%% `never': cannot return the marker. `rare': only if a standard module tail-calls user code.
%% `resumable': may well. `pinned': stands in for a BIF, and so must not be a tail call.
-type reach() :: never | rare | resumable | {pinned, never | resumable} | {local, atom(), arity()}.
-type settings() :: #{module := module(), inlines_lists := boolean(), warned_about := [module()]}.
-type tree() :: rewind_pt_ast:tree().
-type anno() :: rewind_pt_ast:anno().
-type context() :: rewind_pt_ast:context().

-spec rewrite(tree(), settings(), context()) -> tree().
rewrite({clause, A, Patterns, Guards, Body}, Settings, Context) ->
    {clause, A, Patterns, Guards, rewrite(Body, Settings, Context)};
rewrite({match, A, Pattern, Expr}, Settings, Context) ->
    {match, A, Pattern, rewrite(Expr, Settings, Context)};
rewrite({Kind, A, Template, Qualifiers}, Settings, Context) when Kind =:= lc; Kind =:= bc; Kind =:= mc ->
    {Kind, A, rewrite(Template, Settings, Context), [qualifier(Q, Settings, Context) || Q <- Qualifiers]};
rewrite(Node, Settings, Context) ->
    redirect(rewind_pt_ast:descend(fun(Part) -> rewrite(Part, Settings, Context) end, Node), Settings, Context).

-spec qualifier(tree(), settings(), context()) -> tree().
qualifier({zip, A, Generators}, Settings, Context) ->
    {zip, A, [qualifier(Generator, Settings, Context) || Generator <- Generators]};
qualifier(Qualifier, Settings, Context) ->
    case rewind_pt_comprehension:is_generator(Qualifier) of
        true ->
            setelement(4, Qualifier, rewrite(element(4, Qualifier), Settings, Context));
        false ->
            case erl_lint:is_guard_test(Qualifier, [], fun(_) -> true end) of
                true -> {guard_filter, element(2, Qualifier), Qualifier};
                false -> rewrite(Qualifier, Settings, Context)
            end
    end.

-spec redirect(tree(), settings(), context()) -> tree().
redirect({op, A, '!', To, Message} = Send, _, Context) ->
    replacement(A, erlang, '!', [To, Message], Context, Send);
redirect({call, A, {remote, _, {atom, _, M}, {atom, _, F}} = Callee, Args}, Settings, Context) ->
    Call = {invoke, A, reach(M, F, length(Args)), disguise(Callee, Settings), Args},
    case {M, F, Args} of
        {erlang, apply, [{atom, _, Module}, {atom, _, Function}, List]} ->
            case elements(List) of
                {ok, Elements} when Module =:= lists ->
                    redirect(rewind_pt_ast:call(A, Module, Function, Elements), Settings, Context);
                {ok, Elements} ->
                    replacement(A, Module, Function, Elements, Context, Call);
                error ->
                    Call
            end;
        _ ->
            replacement(A, M, F, Args, Context, Call)
    end;
redirect({call, A, {atom, _, F} = Callee, Args}, _, _) ->
    {invoke, A, {local, F, length(Args)}, Callee, Args};
redirect({call, A, Callee, Args}, _, _) ->
    {invoke, A, resumable, Callee, Args};
redirect({'fun', A, {function, {atom, _, M}, {atom, _, F}, {integer, _, Arity}}} = Fun, _, Context) ->
    Args = [element(2, rewind_pt_ast:fresh(A, Context)) || _ <- lists:seq(1, Arity)],
    case replacement(A, M, F, Args, Context, none) of
        none -> Fun;
        Call -> {'fun', A, {clauses, [rewind_pt_ast:clause(A, Args, [Call])]}}
    end;
redirect(Node, _, _) ->
    Node.

-spec replacement(anno(), module(), atom(), [tree()], context(), Otherwise :: tree()) -> tree().
replacement(A, M, F, Args, Context, Otherwise) ->
    Arity = length(Args),
    case rewind_rewrites:lookup(M, F, Arity) of
        none ->
            Otherwise;
        {plain, Module, Function, around} ->
            around(A, {M, F}, {Module, Function}, Args, Context);
        {plain, Module, Function, behind} ->
            behind(A, {M, F}, {Module, Function}, Args, Context);
        {Kind, Module, Function, Passing} ->
            Reach = maps:get(Kind, #{plain => never, resumable => resumable}),
            Pinned = (M =:= erlang orelse erlang:is_builtin(M, F, Arity)) andalso F =/= hibernate andalso F =/= apply,
            Call = fun(As, Values) ->
                Passed = [rewind_pt_ast:site(A, Context) | pass(Passing, A, M, F, Values)],
                rewind_pt_ast:invoke(A, As, Module, Function, Passed)
            end,
            case {Pinned, rewind_pt_idle:is_needless(Module, Function)} of
                {true, true} -> instead(A, {M, F}, fun(Values) -> Call({pinned, Reach}, Values) end, Args, Context);
                {true, false} -> Call({pinned, Reach}, Args);
                {false, _} -> Call(Reach, Args)
            end
    end.

-spec instead(anno(), Bif :: {module(), atom()}, Runtime :: fun(([tree()]) -> tree()), [tree()], context()) -> tree().
instead(A, {M, F}, Runtime, Args, Context) ->
    Values = [element(2, rewind_pt_ast:fresh(A, Context)) || _ <- Args],
    %% In a block, since the linter has had its say about the call.
    Own = {invoke, A, never, {remote, A, {block, A, [{atom, A, M}]}, {atom, A, F}}, Values},
    {block, A, [
        {match, A, {tuple, A, Values}, {tuple, A, Args}},
        rewind_pt_idle:choose(A, Own, Runtime(Values))
    ]}.

-spec around(anno(), Bif :: {module(), atom()}, Runtime :: {module(), atom()}, [tree()], context()) -> tree().
around(A, {M, F}, {Module, Function}, Args, Context) ->
    [Before, Result | Values] = [element(2, rewind_pt_ast:fresh(A, Context)) || _ <- [before, result | Args]],
    {block, A, [
        {match, A, {tuple, A, Values}, {tuple, A, Args}},
        {match, A, Before, rewind_pt_ast:invoke(A, never, Module, before, [])},
        {match, A, Result, rewind_pt_ast:invoke(A, never, M, F, Values)},
        rewind_pt_ast:invoke(A, never, Module, Function, [rewind_pt_ast:site(A, Context), Before, Result | Values]),
        Result
    ]}.

-spec behind(anno(), Original :: {module(), atom()}, Runtime :: {module(), atom()}, [tree()], context()) -> tree().
behind(A, {M, F}, {Module, Function}, Args, Context) ->
    [Result | Values] = [element(2, rewind_pt_ast:fresh(A, Context)) || _ <- [result | Args]],
    Runtime = rewind_pt_ast:invoke(A, never, Module, Function, [rewind_pt_ast:site(A, Context), Result | Values]),
    {block, A, [
        {match, A, {tuple, A, Values}, {tuple, A, Args}},
        {match, A, Result, rewind_pt_ast:invoke(A, never, M, F, Values)},
        case rewind_pt_idle:is_needless(Module, Function) of
            true -> rewind_pt_idle:choose(A, Result, Runtime);
            false -> Runtime
        end
    ]}.

-spec pass(spread | packed, anno(), module(), atom(), [tree()]) -> [tree()].
pass(spread, _, _, _, Args) ->
    Args;
pass(packed, A, M, F, Args) ->
    [{tuple, A, [{atom, A, M}, {atom, A, F}, lists:foldr(fun(Arg, Tail) -> {cons, A, Arg, Tail} end, {nil, A}, Args)]}].

-spec elements(tree()) -> {ok, [tree()]} | error.
elements({nil, _}) ->
    {ok, []};
elements({cons, _, Head, Tail}) ->
    case elements(Tail) of
        {ok, Rest} -> {ok, [Head | Rest]};
        error -> error
    end;
elements(_) ->
    error.

%% Inlined, `lists:map/2' would call its fun from this module and not test the result. A block
%% hides a module from the linter alone, which has already had its say about the call.
-spec disguise(tree(), settings()) -> tree().
disguise({remote, A, {atom, _, lists}, F}, #{inlines_lists := true}) ->
    {remote, A, rewind_pt_ast:invoke(A, never, lists, module_info, [{atom, A, module}]), F};
disguise({remote, A, {atom, _, M} = Module, F} = Callee, #{warned_about := Modules}) ->
    case lists:member(M, Modules) of
        true -> {remote, A, {block, A, [Module]}, F};
        false -> Callee
    end.

-spec reach(module(), atom(), arity()) -> reach().
reach(erlang, apply, _) ->
    resumable;
reach(erlang, _, _) ->
    never;
reach(rewind_behaviour, starting, 1) ->
    rare;
reach(M, F, Arity) ->
    case {erlang:is_builtin(M, F, Arity), lists:member(M, standard_modules())} of
        {true, _} -> never;
        {_, true} -> rare;
        _ -> resumable
    end.

%% Modules that nobody instruments.
-spec standard_modules() -> [module()].
standard_modules() ->
    [application, array, atomics, base64, binary, calendar, code, counters, crypto, dict, digraph] ++
        [erl_anno, error_logger, ets, file, filelib, filename, gb_sets, gb_trees, inet, io, io_lib, json] ++
        [lists, logger, maps, math, orddict, ordsets, os, persistent_term, proplists, queue, rand, re] ++
        [sets, sofs, string, unicode, uri_string] ++
        ['Elixir.Access', 'Elixir.ArgumentError', 'Elixir.Atom', 'Elixir.Base', 'Elixir.Date', 'Elixir.DateTime'] ++
        ['Elixir.Enum', 'Elixir.Exception', 'Elixir.File', 'Elixir.Float', 'Elixir.IO', 'Elixir.Integer'] ++
        ['Elixir.Kernel', 'Elixir.Keyword', 'Elixir.List', 'Elixir.Logger', 'Elixir.Map', 'Elixir.MapSet'] ++
        ['Elixir.Path', 'Elixir.Range', 'Elixir.Regex', 'Elixir.RuntimeError', 'Elixir.Stream', 'Elixir.String'] ++
        ['Elixir.String.Chars', 'Elixir.System', 'Elixir.Tuple'].
