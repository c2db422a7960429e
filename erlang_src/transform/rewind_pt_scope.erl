%% @private
%% @doc Gives each variable a name of its own, bound in one place.
%%
%% A variable that leaves a branch, or the body of a `try', now does so in a tuple with the
%% value. Later passes can therefore move any body into another function.
-module(rewind_pt_scope).

-export([rename/2]).

-import(rewind_pt_ast, [clause/3, fresh/2]).

-type tree() :: rewind_pt_ast:tree().
-type names() :: #{atom() => atom()}.
%% Whether any code in the variables' scope comes after an expression.
-type place() :: last | inner.

-record(env, {
    context :: rewind_pt_ast:context(),
    %% How often each name occurs in the function clause.
    counts :: #{atom() => pos_integer()},
    names = #{} :: names(),
    %% Bound by an earlier operand. A pattern must agree with these, but a fun does not see them.
    beside = [] :: [atom()]
}).

-spec rename([tree()], rewind_pt_ast:context()) -> [tree()].
rename(Clauses, Context) ->
    [element(1, branch(Clause, shadow, last, #env{context = Context, counts = count(Clause)})) || Clause <- Clauses].

-spec count(tree()) -> #{atom() => pos_integer()}.
count(Tree) ->
    Visit = fun
        ({var, _, Name}, Counts) -> {[], Counts#{Name => maps:get(Name, Counts, 0) + 1}};
        (Node, Counts) -> {Node, Counts}
    end,
    rewind_pt_ast:fold(Visit, #{}, Tree).

%% The compiler makes a tail call of `X = f(), X', and loops may rely on it.
-spec body([tree()], place(), #env{}) -> {[tree()], #env{}}.
body([{match, _, {var, _, Name}, Expr} = Match, {var, _, Name} = Var], last, Env) ->
    case is_new(Name, Expr, Env) of
        true -> body([Expr], last, Env);
        false -> expr([Match, Var], inner, Env)
    end;
body([Expr], Place, Env0) ->
    {Last, Env} = expr(Expr, Place, Env0),
    {[Last], Env};
body([Expr | Exprs], Place, Env0) ->
    {First, Env1} = expr(Expr, inner, Env0),
    {Rest, Env} = body(Exprs, Place, Env1),
    {[First | Rest], Env}.

-spec is_new(atom(), tree(), #env{}) -> boolean().
is_new('_', _, _) -> true;
is_new(Name, Expr, #env{names = Names}) -> not (is_map_key(Name, Names) orelse is_map_key(Name, count(Expr))).

-spec expr(tree(), place(), #env{}) -> {tree(), #env{}}.
expr({var, _, _} = Var, _, Env) ->
    pattern(Var, match, Env);
expr({Tag, _, _} = Literal, _, Env) when Tag =:= atom; Tag =:= integer; Tag =:= string ->
    {Literal, Env};
expr({match, A, Pattern, Expr}, Place, Env0) ->
    case Place =:= last andalso element(1, Pattern) =:= var andalso is_new(element(3, Pattern), Expr, Env0) of
        true ->
            expr(Expr, last, Env0);
        false ->
            {Value, Env1} = expr(Expr, inner, Env0),
            {Renamed, Env} = pattern(Pattern, match, Env1),
            {{match, A, Renamed, Value}, Env}
    end;
expr({block, A, Exprs}, Place, Env0) ->
    {Body, Env} = body(Exprs, Place, Env0),
    {{block, A, Body}, Env};
expr({op, A, Op, Left0, Right}, _, Env0) when Op =:= 'andalso'; Op =:= 'orelse' ->
    {Left, Env} = expr(Left0, inner, Env0),
    {{op, A, Op, Left, enclosed(Right, Env)}, Env};
expr({'case', A, Expr, [{clause, _, [{var, _, Name} = Var], [], [{var, _, Name}]}]}, Place, Env) when
    not is_map_key(Name, Env#env.names), map_get(Name, Env#env.counts) =:= 2
->
    expr({match, A, Var, Expr}, Place, Env);
expr({'case', A, Expr, Clauses}, Place, Env0) ->
    {Subject, Env} = expr(Expr, inner, Env0),
    branches(A, Clauses, fun(Cs) -> {'case', A, Subject, Cs} end, Place, Env);
expr({Tag, A, Clauses}, Place, Env) when Tag =:= 'if'; Tag =:= 'receive' ->
    branches(A, Clauses, fun(Cs) -> {Tag, A, Cs} end, Place, Env);
expr({'receive', A, Clauses, Expr, After}, Place, Env0) ->
    {Timeout, Env} = expr(Expr, inner, Env0),
    Build = fun([{clause, _, [], [], Body} | Cs]) -> {'receive', A, Cs, Timeout, Body} end,
    branches(A, [clause(A, [], After) | Clauses], Build, Place, Env);
expr({'try', A, Body, Of, Catch, []}, _, Env) ->
    {Protected, Success} = try_body(A, Body, Of, Env),
    {{'try', A, Protected, Success, enclosed(Catch, Env), []}, Env};
expr({clause, _, _, _, _} = Clause, _, Env) ->
    {element(1, branch(Clause, match, last, Env)), Env};
expr({'fun', A, {clauses, Clauses}}, _, Env) ->
    {{'fun', A, {clauses, fun_clauses(Clauses, closure(Env))}}, Env};
expr({named_fun, A, Name, Clauses}, _, Env) ->
    {Self, Inside} = pattern({var, A, Name}, shadow, closure(Env)),
    {{named_fun, A, Self, fun_clauses(Clauses, Inside)}, Env};
expr({Kind, A, Template, Qualifiers0}, _, Env) when Kind =:= lc; Kind =:= bc; Kind =:= mc ->
    {Qualifiers, Inside} = lists:mapfoldl(fun qualifier/2, closure(Env), Qualifiers0),
    {{Kind, A, element(1, expr(Template, inner, Inside)), Qualifiers}, Env};
expr(Node, _, Env0) when is_tuple(Node) ->
    {Parts, Env} = expr(tuple_to_list(Node), inner, Env0),
    {list_to_tuple(Parts), Env};
expr(Nodes0, _, #env{beside = Beside} = Env0) when is_list(Nodes0) ->
    {Nodes, {Env, Unbound}} = lists:mapfoldl(fun operand/2, {Env0, Beside}, Nodes0),
    {Nodes, Env#env{beside = Unbound}};
expr(Leaf, _, Env) ->
    {Leaf, Env}.

%% What an operand binds, or binds again, stays beside the later ones. `Unbound' is what is beside
%% the whole expression, and has been bound by none of its operands.
-spec operand(tree(), {#env{}, Unbound}) -> {tree(), {#env{}, Unbound}} when Unbound :: [atom()].
operand(Node, {#env{beside = Beside} = Before, Unbound}) ->
    {Renamed, After} = expr(Node, inner, Before),
    Added = [Name || map_size(After#env.names) > map_size(Before#env.names), Name <- added(After, Before)],
    {Renamed, {After#env{beside = Added ++ Beside}, still_beside(Unbound, [After])}}.

-spec still_beside([atom()], [#env{}]) -> [atom()].
still_beside(Names, Envs) ->
    [Name || Name <- Names, lists:any(fun(#env{beside = Beside}) -> lists:member(Name, Beside) end, Envs)].

-spec closure(#env{}) -> #env{}.
closure(#env{names = Names, beside = Beside} = Env) ->
    Env#env{names = maps:without(Beside, Names), beside = []}.

%% Code whose bindings nothing else may use.
-spec enclosed(tree(), #env{}) -> tree().
enclosed(Tree, Env) ->
    element(1, expr(Tree, last, Env)).

-spec fun_clauses([tree()], #env{}) -> [tree()].
fun_clauses(Clauses, Env) ->
    [element(1, branch(Clause, shadow, last, Env)) || Clause <- Clauses].

-spec qualifier(tree(), #env{}) -> {tree(), #env{}}.
qualifier({zip, A, Generators}, Env0) ->
    {Patterns, Env} = pattern([Pattern || {_, _, Pattern, _} <- Generators], shadow, Env0),
    Zipped = [{Tag, At, P, enclosed(Expr, Env0)} || {{Tag, At, _, Expr}, P} <- lists:zip(Generators, Patterns)],
    {{zip, A, Zipped}, Env};
qualifier(Qualifier, Env0) ->
    case rewind_pt_comprehension:is_generator(Qualifier) of
        true ->
            {{zip, _, [Generator]}, Env} = qualifier({zip, none, [Qualifier]}, Env0),
            {Generator, Env};
        false ->
            expr(Qualifier, inner, Env0)
    end.

-spec branch(tree(), match | shadow, place(), #env{}) -> {tree(), #env{}}.
branch({clause, A, Patterns0, Guards, Body0}, Mode, Place, Env0) ->
    {Patterns, Env1} = pattern(Patterns0, Mode, Env0),
    {Body, Env} = body(Body0, Place, Env1),
    {{clause, A, Patterns, enclosed(Guards, Env1), Body}, Env}.

-spec branches(rewind_pt_ast:anno(), [tree()], fun(([tree()]) -> tree()), place(), #env{}) -> {tree(), #env{}}.
branches(A, Clauses, Build, Place, Env0) ->
    Branches = [branch(Clause, match, Place, Env0) || Clause <- Clauses],
    Envs = [Env || {_, Env} <- Branches],
    After = Env0#env{beside = still_beside(Env0#env.beside, Envs)},
    case exported(Place, Envs, Clauses, Env0) of
        [] ->
            {Build([Clause || {Clause, _} <- Branches]), After};
        Names ->
            Packed = [{clause, At, Ps, Gs, pack(A, Body, Names, Env)} || {{clause, At, Ps, Gs, Body}, Env} <- Branches],
            {Pattern, Value, Env} = unpack(A, Names, After),
            {{block, A, [{match, A, Pattern, Build(Packed)}, Value]}, Env}
    end.

-spec exported(place(), [#env{}], [tree()], #env{}) -> [atom()].
exported(last, _, _, _) ->
    [];
exported(inner, [First | Others], Clauses, #env{counts = Counts} = Before) ->
    case [N || N <- added(First, Before), lists:all(fun(#env{names = Names}) -> is_map_key(N, Names) end, Others)] of
        [] ->
            [];
        Everywhere ->
            Inside = count(Clauses),
            [Name || Name <- Everywhere, map_get(Name, Counts) > map_get(Name, Inside)]
    end.

-spec added(#env{}, #env{}) -> [atom()].
added(#env{names = After}, #env{names = Before}) ->
    lists:sort([Name || Name <- maps:keys(After), not is_map_key(Name, Before)]).

-spec pack(rewind_pt_ast:anno(), [tree()], [atom()], #env{}) -> [tree()].
pack(A, Body, Exported, #env{names = Names, context = Context}) ->
    {Bind, Value} = fresh(A, Context),
    [{match, A, Bind, {block, A, Body}}, {tuple, A, [Value | [{var, A, map_get(N, Names)} || N <- Exported]]}].

-spec unpack(rewind_pt_ast:anno(), [atom()], #env{}) -> {Pattern :: tree(), Value :: tree(), #env{}}.
unpack(A, Exported, Env0) ->
    {Bind, Value} = fresh(A, Env0#env.context),
    {Binds, Env} = pattern([{var, A, Name} || Name <- Exported], shadow, Env0),
    {{tuple, A, [Bind | Binds]}, Value, Env}.

-spec try_body(rewind_pt_ast:anno(), tree(), [tree()], #env{}) -> {Body :: [tree()], Of :: [tree()]}.
try_body(A, {transaction, _, Body0}, Of0, Env) ->
    {Body, Of} = try_body(A, Body0, Of0, Env),
    {[rewind_pt_ast:invoke(A, resumable, rewind, transaction, [{'fun', A, {clauses, [clause(A, [], Body)]}}])], Of};
try_body(_, Body, [], Env) ->
    {element(1, body(Body, last, Env)), []};
try_body(A, Body0, Of, Env) ->
    {Body, Inside} = body(Body0, inner, Env),
    Mentioned = count(Of),
    case [Name || Name <- added(Inside, Env), is_map_key(Name, Mentioned)] of
        [] ->
            {Body, enclosed(Of, Env)};
        Names ->
            {Pattern, Value, Outside} = unpack(A, Names, Env),
            Clauses = enclosed(Of, Outside) ++ [rewind_pt_ast:raise(A, try_clause, Env#env.context)],
            {pack(A, Body, Names, Inside), [clause(A, [Pattern], [{'case', A, Value, Clauses}])]}
    end.

-spec pattern(tree(), match | shadow, #env{}) -> {tree(), #env{}}.
pattern(Pattern, match, #env{names = Names, beside = Beside} = Env) ->
    {Renamed, All} = bind(Pattern, Env, Names),
    {Renamed, Env#env{names = All, beside = [Name || Name <- Beside, not is_map_key(Name, count(Pattern))]}};
pattern(Pattern, shadow, #env{names = Names} = Env) ->
    {Renamed, New} = bind(Pattern, Env, #{}),
    {Renamed, Env#env{names = maps:merge(Names, New)}}.

%% Keys and sizes are expressions: they see `Outer', and a size also the segments before it.
-spec bind(tree(), Outer :: #env{}, names()) -> {tree(), names()}.
bind({var, _, '_'} = Any, _, Bound) ->
    {Any, Bound};
bind({var, A, Name}, _, Bound) when is_map_key(Name, Bound) ->
    {{var, A, map_get(Name, Bound)}, Bound};
bind({var, A, Name}, #env{context = Context}, Bound) ->
    {{bind, _, New} = Bind, _} = fresh(A, Context),
    {Bind, Bound#{Name => New}};
bind({Tag, _, _} = Literal, _, Bound) when Tag =:= atom; Tag =:= integer; Tag =:= string ->
    {Literal, Bound};
bind({map, A, Fields0}, Outer, Bound0) ->
    Field = fun({Tag, At, Key, Value0}, Acc0) ->
        {Value, Acc} = bind(Value0, Outer, Acc0),
        {{Tag, At, enclosed(Key, Outer), Value}, Acc}
    end,
    {Fields, Bound} = lists:mapfoldl(Field, Bound0, Fields0),
    {{map, A, Fields}, Bound};
bind({bin, A, Segments0}, Outer, Bound0) ->
    Segment = fun({bin_element, At, Value0, Size, Type}, {#env{names = Names} = Seen, Acc0}) ->
        {Value, Acc} = bind(Value0, Outer, Acc0),
        Visible = maps:merge(Names, maps:with(maps:keys(count(Value0)), Acc)),
        {{bin_element, At, Value, enclosed(Size, Seen), Type}, {Seen#env{names = Visible}, Acc}}
    end,
    {Segments, {_, Bound}} = lists:mapfoldl(Segment, {Outer, Bound0}, Segments0),
    {{bin, A, Segments}, Bound};
bind(Node, Outer, Bound0) when is_tuple(Node) ->
    {Parts, Bound} = bind(tuple_to_list(Node), Outer, Bound0),
    {list_to_tuple(Parts), Bound};
bind(Nodes, Outer, Bound) when is_list(Nodes) ->
    lists:mapfoldl(fun(Node, Acc) -> bind(Node, Outer, Acc) end, Bound, Nodes);
bind(Leaf, _, Bound) ->
    {Leaf, Bound}.
