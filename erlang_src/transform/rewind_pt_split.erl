%% @private
%% @doc Splits each body into steps, at the expressions that can unwind.
%%
%% Afterwards such an expression is either the subject of a step or the last of its body, and
%% whatever the compiler would evaluate before it has been moved ahead of it.
-module(rewind_pt_split).

-export([function/2]).

-import(rewind_pt_ast, [fresh/2]).

-type tree() :: rewind_pt_ast:tree().
-type context() :: rewind_pt_ast:context().
%% What runs ahead of an expression. If there is anything, there is a `pending' step in it.
-type ahead() :: [{pending, rewind_pt_ast:anno(), Bind :: tree(), tree()} | tree()].
-type split() :: {ahead(), tree(), Unwinds :: boolean()}.

%% Every step lists the variables that are live across it. To keep that from growing with the
%% square of a long body, its steps are nested in groups, which see only their own variables.
-define(GROUP, 12).

-spec function(tree(), context()) -> tree().
function({function, A, Name, Arity, Clauses}, Context) ->
    {function, A, Name, Arity, element(1, clauses(Clauses, Context))}.

-spec clauses([tree()], context()) -> {[tree()], Unwinds :: boolean()}.
clauses(Clauses, Context) ->
    Split = fun({clause, A, Patterns, Guards, Exprs}, Any) ->
        {Body, Unwinds} = body(Exprs, Context),
        {{clause, A, Patterns, Guards, Body}, Any orelse Unwinds}
    end,
    lists:mapfoldl(Split, false, Clauses).

-spec body([tree()], context()) -> {[tree()], Unwinds :: boolean()}.
body(Exprs, Context) ->
    {Ahead, Last, Unwinds} = sequence(Exprs, Context),
    {steps(Ahead, Last, Context), Unwinds orelse pending(Ahead) > 0}.

-spec sequence([tree()], context()) -> {[tree()], tree(), boolean()}.
sequence([Expr], Context) ->
    expr(Expr, Context);
sequence([Expr | Exprs], Context) ->
    {First, Value} = value(Expr, Context),
    {Rest, Last, Unwinds} = sequence(Exprs, Context),
    {First ++ [Value || element(1, Value) =/= var] ++ Rest, Last, Unwinds}.

-spec value(tree(), context()) -> {ahead(), tree()}.
value(Expr, Context) ->
    settle(expr(Expr, Context), Context).

-spec settle(split(), context()) -> {ahead(), tree()}.
settle({Ahead, Expr, false}, _) ->
    {Ahead, Expr};
settle({Ahead, Expr, true}, Context) ->
    A = element(2, Expr),
    {Bind, Value} = fresh(A, Context),
    {Ahead ++ [{pending, A, Bind, Expr}], Value}.

-spec expr(tree(), context()) -> split().
expr({await, _, _} = Await, _) ->
    {[], Await, true};
expr({invoke, A, {pinned, resumable}, Callee, Args}, Context) ->
    {Ahead, Value} = value({invoke, A, resumable, Callee, Args}, Context),
    {Ahead, Value, false};
expr({invoke, A, Reach, {remote, At, M0, F0}, Args0}, Context) ->
    {Ahead, [M, F | Args]} = operands([M0, F0 | Args0], Context),
    {Ahead, {invoke, A, Reach, {remote, At, M, F}, Args}, Reach =:= resumable};
expr({invoke, A, Reach, Callee0, Args0}, Context) ->
    {Ahead, [Callee | Args]} = operands([Callee0 | Args0], Context),
    {Ahead, {invoke, A, Reach, Callee, Args}, Reach =:= resumable};
expr({block, A, Exprs}, Context) ->
    {Ahead, Last, Unwinds} = Split = sequence(Exprs, Context),
    case pending(Ahead) of
        0 -> {[], {block, A, Ahead ++ [Last]}, Unwinds};
        _ -> Split
    end;
expr({match, A, Pattern, Expr}, Context) ->
    {Ahead, Value} = value(Expr, Context),
    {Ahead, {match, A, Pattern, Value}, false};
expr({'case', A, Expr, Clauses0}, Context) ->
    {Ahead, Subject} = value(Expr, Context),
    {Clauses, Unwinds} = clauses(Clauses0, Context),
    {Ahead, {'case', A, Subject, Clauses}, Unwinds};
expr({'if', A, Clauses0}, Context) ->
    {Clauses, Unwinds} = clauses(Clauses0, Context),
    {[], {'if', A, Clauses}, Unwinds};
expr({op, A, Op, Left0, Right0}, Context) when Op =:= 'andalso'; Op =:= 'orelse' ->
    {Ahead, Left} = value(Left0, Context),
    case body([Right0], Context) of
        {[Right], Unwinds} -> {Ahead, {op, A, Op, Left, Right}, Unwinds};
        {Body, Unwinds} -> {Ahead, {op, A, Op, Left, {block, A, Body}}, Unwinds}
    end;
expr({'try', A, Body0, Of0, Catch0, []}, Context) ->
    {Of, OfUnwinds} = clauses(Of0, Context),
    {Catch, CatchUnwinds} = clauses(Catch0, Context),
    case body(Body0, Context) of
        {Body, false} ->
            {[], {'try', A, Body, Of, Catch, []}, OfUnwinds orelse CatchUnwinds};
        {Body, true} ->
            {Bind, Value} = fresh(A, Context),
            Success = Of ++ [rewind_pt_ast:clause(A, [Bind], [Value]) || Of =:= []],
            Name = rewind_pt_ast:derived_name("try", Context),
            {[], {guarded, A, Name, live(A, [Of, Catch]), Body, Success, Catch}, true}
    end;
expr({tuple, A, Elements0}, Context) ->
    {Ahead, Elements} = operands(Elements0, Context),
    {Ahead, {tuple, A, Elements}, false};
expr(Node, Context) when element(1, Node) =:= cons ->
    all_operands(2, Node, Context);
expr(Node, Context) when element(1, Node) =:= op ->
    all_operands(3, Node, Context);
expr({map, A, Fields0}, Context) ->
    {Ahead, Parts} = operands(pairs(Fields0), Context),
    {Ahead, {map, A, with_pairs(Fields0, Parts)}, false};
expr({map, A, Map0, Fields0}, Context) ->
    {Ahead, [Map | Parts]} = operands([Map0 | pairs(Fields0)], Context),
    {Ahead, {map, A, Map, with_pairs(Fields0, Parts)}, false};
expr({bin, A, Segments0}, Context) ->
    {Ahead, Parts} = operands(pairs(Segments0), Context),
    {Ahead, {bin, A, with_pairs(Segments0, Parts)}, false};
expr(Node, Context) ->
    {[], funs(Node, Context), false}.

%% In any other form only the funs are split. Its own calls get barriers.
-spec funs(tree(), context()) -> tree().
funs({'fun', A, {clauses, Clauses}}, Context) ->
    {'fun', A, {clauses, element(1, clauses(Clauses, Context))}};
funs({named_fun, A, Self, Clauses}, Context) ->
    {named_fun, A, Self, element(1, clauses(Clauses, Context))};
funs(Node, Context) ->
    rewind_pt_ast:descend(fun(Part) -> funs(Part, Context) end, Node).

-spec all_operands(pos_integer(), tuple(), context()) -> split().
all_operands(Skip, Node, Context) ->
    {Front, Operands0} = lists:split(Skip, tuple_to_list(Node)),
    {Ahead, Operands} = operands(Operands0, Context),
    {Ahead, list_to_tuple(Front ++ Operands), false}.

%% A field's key and value, or a segment's value and size.
-spec pairs([tuple()]) -> [tree()].
pairs(Nodes) ->
    [element(N, Node) || Node <- Nodes, N <- [3, 4]].

-spec with_pairs([tuple()], [tree()]) -> [tuple()].
with_pairs([Node | Nodes], [First, Second | Parts]) ->
    [setelement(3, setelement(4, Node, Second), First) | with_pairs(Nodes, Parts)];
with_pairs([], []) ->
    [].

-spec operands([tree()], context()) -> {ahead(), [tree()]}.
operands([], _) ->
    {[], []};
operands([Expr | Exprs], Context) ->
    {Ahead, Value} = value(Expr, Context),
    {Later, Values} = operands(Exprs, Context),
    case Later =:= [] orelse is_inert(Value) of
        true ->
            {Ahead ++ Later, [Value | Values]};
        false ->
            A = element(2, Value),
            {Bind, Saved} = fresh(A, Context),
            {Ahead ++ [{match, A, Bind, Value} | Later], [Saved | Values]}
    end.

-spec is_inert(tree()) -> boolean().
is_inert(default) -> true;
is_inert({nil, _}) -> true;
is_inert({tuple, _, Elements}) -> lists:all(fun is_inert/1, Elements);
is_inert({Tag, _, _}) -> lists:member(Tag, [var, atom, integer, float, char, string]);
is_inert(_) -> false.

-spec pending(ahead()) -> non_neg_integer().
pending(Ahead) ->
    length([Step || {pending, _, _, _} = Step <- Ahead]).

-spec steps(ahead(), tree(), context()) -> [tree()].
steps(Ahead, Last, Context) ->
    case pending(Ahead) > 2 * ?GROUP of
        true ->
            {Grouped, _} = lists:foldr(
                fun(Group, Acc) -> group(Group, Acc, Context) end,
                {[], rewind_pt_ast:free(Last)},
                groups(Ahead, ?GROUP, [])
            ),
            steps(Grouped, Last, Context);
        false ->
            lists:foldr(fun(Item, Rest) -> step(Item, Rest, Context) end, [Last], Ahead)
    end.

-spec step(tree(), [tree()], context()) -> [tree()].
step({pending, A, Bind, Expr}, Rest, Context) ->
    [{step, A, rewind_pt_ast:derived_name("resume", Context), live(A, [Bind, Rest]), Bind, Expr, Rest}];
step(Expr, Rest, _) ->
    [Expr | Rest].

-spec live(rewind_pt_ast:anno(), tree()) -> [tree()].
live(A, Tree) ->
    [{var, A, Name} || Name <- rewind_pt_ast:free(Tree)].

-spec groups(ahead(), non_neg_integer(), ahead()) -> [ahead()].
groups([], _, Group) -> [lists:reverse(Group)];
groups([{pending, _, _, _} | _] = Ahead, 0, Group) -> [lists:reverse(Group) | groups(Ahead, ?GROUP, [])];
groups([{pending, _, _, _} = Step | Ahead], Room, Group) -> groups(Ahead, Room - 1, [Step | Group]);
groups([Expr | Ahead], Room, Group) -> groups(Ahead, Room, [Expr | Group]).

%% Makes one step of a group. Its value is the variables that the code after it needs.
-spec group(ahead(), {ahead(), Needed}, context()) -> {ahead(), Needed} when Needed :: ordsets:ordset(atom()).
group([First | _] = Group, {Rest, Needed}, Context) ->
    A = element(2, First),
    Names = ordsets:intersection(rewind_pt_ast:binders(Group), Needed),
    {Inner, Result} = rewind_pt_ast:refresh(Names, {Group, {tuple, A, [{var, A, N} || N <- Names]}}, Context),
    {Bind, Value} = fresh(A, Context),
    Step = {pending, A, Bind, {block, A, steps(Inner, Result, Context)}},
    Unpack = {match, A, {tuple, A, [{bind, A, N} || N <- Names]}, Value},
    {[Step, Unpack | Rest], ordsets:union(ordsets:subtract(Needed, Names), rewind_pt_ast:free(Group))}.
