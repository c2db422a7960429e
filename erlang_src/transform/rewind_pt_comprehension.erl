%% @private
%% @doc Turns the comprehensions that can unwind into loops.
%%
%% A loop is a tail-recursive function, so capturing it takes one frame however far it has got.
-module(rewind_pt_comprehension).

-export([lower/2, is_generator/1]).

-import(rewind_pt_ast, [clause/3, fresh/2]).

-type tree() :: rewind_pt_ast:tree().
-type anno() :: rewind_pt_ast:anno().
-type context() :: rewind_pt_ast:context().

%% @doc The function, followed by its loops.
-spec lower(tree(), context()) -> [tree(), ...].
lower(Function, Context) ->
    lift(comprehensions(Function, Context)).

-spec is_generator(tree()) -> boolean().
is_generator({Tag, _, _, _}) ->
    lists:member(Tag, [generate, b_generate, m_generate, generate_strict, b_generate_strict, m_generate_strict]);
is_generator(_) ->
    false.

-spec comprehensions(tree(), context()) -> tree().
comprehensions({op, A, '++', {lc, _, _, _} = Left, Right} = Append, Context) ->
    case rewind_pt_reach:is_resumable(Append) of
        true ->
            %% The compiler evaluates the right side of this one operator first.
            {Bind, Tail} = fresh(A, Context),
            First = {match, A, Bind, comprehensions(Right, Context)},
            {block, A, [First, {op, A, '++', comprehensions(Left, Context), Tail}]};
        false ->
            parts(Append, Context)
    end;
comprehensions({Kind, _, Template, Qualifiers} = Node, Context) when Kind =:= lc; Kind =:= bc ->
    case is_tuple(Template) andalso lists:all(fun is_known/1, Qualifiers) andalso rewind_pt_reach:is_resumable(Node) of
        true -> comprehension(parts(Node, Context), Context);
        false -> parts(Node, Context)
    end;
comprehensions(Node, Context) ->
    parts(Node, Context).

-spec parts(tree(), context()) -> tree().
parts(Node, Context) ->
    rewind_pt_ast:descend(fun(Part) -> comprehensions(Part, Context) end, Node).

-spec is_known(tree()) -> boolean().
is_known({b_generate_strict, _, _, _}) -> false;
is_known({zip, _, _}) -> false;
%% A filter in some releases and an assignment in others.
is_known({match, _, _, _}) -> false;
is_known(_) -> true.

-spec comprehension(tree(), context()) -> tree().
comprehension({Kind, A, Template, [{Tag, At, Pattern, Source} | Qualifiers]} = Node, Context) when
    Tag =:= generate; Tag =:= b_generate
->
    case rewind_pt_reach:is_resumable([Template, Qualifiers]) of
        true ->
            loops(Node, Context);
        false ->
            {Bind, Value} = fresh(At, Context),
            {block, A, [{match, At, Bind, Source}, {Kind, A, Template, [{Tag, At, Pattern, Value} | Qualifiers]}]}
    end;
comprehension(Node, Context) ->
    loops(Node, Context).

-spec loops(tree(), context()) -> tree().
loops({lc, A, Template, Qualifiers}, Context) ->
    Reversed = qualifiers(A, Qualifiers, fun(Acc) -> {cons, A, Template, Acc} end, {nil, A}, fun done/1, Context),
    rewind_pt_ast:invoke(A, never, lists, reverse, [Reversed, {nil, A}]);
loops({bc, A, Template, Qualifiers}, Context) ->
    Segments =
        case Template of
            {bin, _, Own} -> Own;
            _ -> [bits(A, Template)]
        end,
    Add = fun(Acc) -> {bin, A, [bits(A, Acc) | Segments]} end,
    qualifiers(A, Qualifiers, Add, {bin, A, []}, fun done/1, Context).

-spec done(tree()) -> tree().
done(Acc) -> Acc.

%% `Add' puts an element on an accumulator, and `Next' goes on with one.
-spec qualifiers(anno(), [tree()], Add, Acc :: tree(), Next, context()) -> tree() when
    Add :: fun((tree()) -> tree()), Next :: fun((tree()) -> tree()).
qualifiers(_, [], Add, Acc, Next, _) ->
    Next(Add(Acc));
qualifiers(A, [{b_generate, _, {bin, _, Segments}, _} = Generator | Rest], Add, Acc, Next, Context) ->
    case lists:all(fun takes_any_bits/1, Segments) of
        true ->
            Next(loop(A, Generator, Rest, Add, Acc, Context));
        false ->
            Next(loop(A, matched_first(Generator, Context), Rest, Add, Acc, Context))
    end;
qualifiers(A, [{m_generate, _, _, _} = Generator | Rest], Add, Acc, Next, Context) ->
    Next(loop(A, matched_first(Generator, Context), Rest, Add, Acc, Context));
qualifiers(A, [{m_generate_strict, At, {map_field_exact, _, Key, Value}, Source} | Rest], Add, Acc, Next, Context) ->
    [{AnyKey, _}, {AnyValue, _}] = [fresh(At, Context), fresh(At, Context)],
    Pair = {map_field_exact, At, AnyKey, AnyValue},
    {_, _, _, Pairs} =
        matched_first({m_generate, At, Pair, Source}, [element(3, AnyKey), element(3, AnyValue)], Context),
    Next(loop(A, {generate_strict, At, {tuple, At, [Key, Value]}, Pairs}, Rest, Add, Acc, Context));
qualifiers(A, [{Tag, _, _, _} = Generator | Rest], Add, Acc, Next, Context) when
    Tag =:= generate; Tag =:= generate_strict
->
    Next(loop(A, Generator, Rest, Add, Acc, Context));
qualifiers(A, [{guard_filter, At, Test} | Rest], Add, Acc, Next, Context) ->
    {'if', At, [
        {clause, At, [], [[Test]], [qualifiers(A, Rest, Add, Acc, Next, Context)]},
        {clause, At, [], [[{atom, At, true}]], [Next(Acc)]}
    ]};
qualifiers(A, [Filter | Rest], Add, Acc, Next, Context) ->
    {'case', A, Filter, [
        clause(A, [{atom, A, true}], [qualifiers(A, Rest, Add, Acc, Next, Context)]),
        clause(A, [{atom, A, false}], [Next(Acc)]),
        rewind_pt_ast:raise(A, bad_filter, Context)
    ]}.

%% Matching has no effects, so the compiler can do it all first, and skip by its own rules.
-spec matched_first(Generator :: tree(), context()) -> tree().
matched_first({_, _, Pattern, _} = Generator, Context) ->
    matched_first(Generator, rewind_pt_ast:binders(Pattern), Context).

-spec matched_first(Generator :: tree(), Names :: [atom()], context()) -> tree().
matched_first({Tag, At, Pattern, Source}, Names, Context) ->
    {Bind, Input} = fresh(At, Context),
    Matches = {lc, At, {tuple, At, [{var, At, N} || N <- Names]}, [{Tag, At, Pattern, Input}]},
    List = {block, At, [{match, At, Bind, Source}, rewind_pt_ast:refresh(Names, Matches, Context)]},
    {generate, At, {tuple, At, [{bind, At, N} || N <- Names]}, List}.

-spec takes_any_bits(tree()) -> boolean().
takes_any_bits({bin_element, _, Value, _, Type}) ->
    IsNew = element(1, Value) =:= bind orelse Value =:= {var, element(2, Value), '_'},
    IsNew andalso (Type =:= default orelse not lists:member(float, Type)).

-spec loop(anno(), Generator :: tree(), [tree()], fun((tree()) -> tree()), Acc :: tree(), context()) -> tree().
loop(A, {Kind, At, Pattern, Source}, Rest, Add, Acc, Context) ->
    [{BindInput, Input}, {BindTail, Tail}, {BindSkipped, Skipped}, {BindSoFar, SoFar}] =
        [fresh(At, Context) || _ <- lists:seq(1, 4)],
    Name = rewind_pt_ast:derived_name("loop", Context),
    Free = rewind_pt_ast:free([Pattern, Rest, Add({nil, A})]),
    Args = [{var, At, N} || N <- Free],
    Again = fun(Remaining, Result) -> {invoke, At, resumable, {atom, At, Name}, [Remaining, Result | Args]} end,
    Take = [qualifiers(A, Rest, Add, SoFar, fun(Result) -> Again(Tail, Result) end, Context)],
    Any = {var, At, '_'},
    Clauses =
        case {Kind, Pattern} of
            {generate, _} ->
                [
                    clause(At, [{cons, At, Pattern, BindTail}], Take),
                    clause(At, [{cons, At, Any, BindSkipped}], [Again(Skipped, SoFar)]),
                    clause(At, [{nil, At}], [SoFar])
                ];
            {generate_strict, _} ->
                Raise = rewind_pt_ast:invoke(At, never, erlang, error, [{tuple, At, [{atom, At, badmatch}, Skipped]}]),
                [
                    clause(At, [{cons, At, Pattern, BindTail}], Take),
                    clause(At, [{cons, At, BindSkipped, Any}], [Raise]),
                    clause(At, [{nil, At}], [SoFar])
                ];
            {b_generate, {bin, _, Segments}} ->
                [
                    clause(At, [{bin, At, Segments ++ [bits(At, BindTail)]}], Take),
                    clause(At, [{bin, At, [bits(At, Any)]}], [SoFar])
                ]
        end,
    Body = {'case', At, Input, Clauses ++ [rewind_pt_ast:raise(At, bad_generator, Context)]},
    Head = [BindInput, BindSoFar | [{bind, At, N} || N <- Free]],
    Loop = {function, At, Name, length(Head), [clause(At, Head, [Body])]},
    {invoke, At, resumable, {loop, fun() -> Loop end}, [Source, Acc | Args]}.

-spec bits(anno(), tree()) -> tree().
bits(A, Value) ->
    {bin_element, A, Value, default, [bitstring]}.

%% Until now a loop has stood in its call, inside a fun that keeps walks out of its variables.
-spec lift(tree()) -> [tree(), ...].
lift(Function) ->
    Visit = fun
        ({loop, Loop}, Acc) when is_function(Loop) -> {[], lift(Loop()) ++ Acc};
        (Node, Acc) -> {Node, Acc}
    end,
    [name_loops(Function) | rewind_pt_ast:fold(Visit, [], Function)].

-spec name_loops(tree()) -> tree().
name_loops({loop, Loop}) when is_function(Loop) ->
    {function, A, Name, _, _} = Loop(),
    {atom, A, Name};
name_loops(Node) ->
    rewind_pt_ast:descend(fun name_loops/1, Node).
