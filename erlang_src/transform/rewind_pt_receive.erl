%% @private
%% @doc Turns each `receive' into a wait for a message, and a `case' on that message.
-module(rewind_pt_receive).

-export([lower/2]).

-include("../rewind_protocol.hrl").

-import(rewind_pt_ast, [call/4, clause/3, fresh/2]).

-type tree() :: rewind_pt_ast:tree().
-type anno() :: rewind_pt_ast:anno().
-type context() :: rewind_pt_ast:context().

%% Each variable that might be a reference costs one more copy of the patterns.
-define(MAX_KEYS, 3).

-spec lower(tree(), context()) -> tree().
lower(Tree, Context) ->
    case rewind_pt_ast:descend(fun(Part) -> lower(Part, Context) end, Tree) of
        {'receive', A, Clauses} ->
            {'case', A, await(A, Clauses, {atom, A, infinity}, Context), Clauses};
        {'receive', A, Clauses, {Tag, _, _} = Timeout, After} when Tag =:= integer; Tag =:= atom; Tag =:= var ->
            timed(A, Clauses, Timeout, After, Context);
        {'receive', A, Clauses, Expr, After} ->
            {Bind, Timeout} = fresh(A, Context),
            {block, A, [{match, A, Bind, Expr}, timed(A, Clauses, Timeout, After, Context)]};
        Node ->
            Node
    end.

-spec timed(anno(), [tree()], tree(), [tree()], context()) -> tree().
timed(A, Clauses, Timeout, After, Context) ->
    {'case', A, await(A, Clauses, Timeout, Context), [clause(A, [{atom, A, ?TIMEOUT}], After) | Clauses]}.

%% The compiler skips the mailbox up to a fresh reference only if every clause requires it,
%% so the clause for the runtime's wake-up must require it too.
-spec await(anno(), [tree()], tree(), context()) -> tree().
await(A, Clauses, Timeout, Context) ->
    Heads = [{clause, At, Patterns, Guards, []} || {clause, At, Patterns, Guards, _} <- Clauses],
    General = park(A, {atom, A, ?WAKE}, {var, A, '_'}, Heads, Timeout, Context),
    Keyed = [
        {clause, A, [], [[call(A, erlang, is_reference, [Key])]], [park(A, Key, Key, Heads, Timeout, Context)]}
     || Name <- keys(Heads), Key <- [{var, A, Name}]
    ],
    case Keyed of
        [] -> {await, A, General};
        _ -> {await, A, {'if', A, Keyed ++ [{clause, A, [], [[{atom, A, true}]], [General]}]}}
    end.

-spec park(anno(), Key :: tree(), KeyPattern :: tree(), [tree()], tree(), context()) -> tree().
park(A, Key, KeyPattern, Heads, Timeout, Context) ->
    {BindSince, Since} = fresh(A, Context),
    Args = fun() -> [rewind_pt_ast:site(A, Context), matcher(A, Heads, Context), Timeout] end,
    Wake = {tuple, A, [{atom, A, ?WAKE}, KeyPattern]},
    Woken = clause(A, [Wake], [call(A, rewind_receive, woken, Args() ++ [Since])]),
    Clauses = [Woken | [take(Head, Context) || Head <- copy(Heads, Context)]],
    Receive =
        case Timeout of
            {atom, _, infinity} -> {'receive', A, Clauses};
            _ -> {'receive', A, Clauses, Timeout, [call(A, rewind_receive, expired, [])]}
        end,
    {'case', A, call(A, rewind_receive, park, [Key, Timeout]), [
        clause(A, [{atom, A, slow}], [call(A, rewind_receive, slow, Args())]),
        clause(A, [BindSince], [Receive])
    ]}.

-spec take(tree(), context()) -> tree().
take({clause, A, [Pattern], Guards, []}, Context) ->
    {Bind, Message} = fresh(A, Context),
    {clause, A, [{match, A, Pattern, Bind}], Guards, [call(A, rewind_receive, got, [Message])]}.

-spec matcher(anno(), [tree()], context()) -> tree().
matcher(A, [], _) ->
    {atom, A, none};
matcher(A, Heads, Context) ->
    {Bind, Message} = fresh(A, Context),
    Accepted = [setelement(5, Head, [{atom, A, true}]) || Head <- copy(Heads, Context)],
    Test = {'case', A, Message, Accepted ++ [clause(A, [{var, A, '_'}], [{atom, A, false}])]},
    {'fun', A, {clauses, [clause(A, [Bind], [Test])]}}.

-spec copy([tree()], context()) -> [tree()].
copy(Heads, Context) ->
    rewind_pt_ast:refresh(rewind_pt_ast:binders(Heads), Heads, Context).

%% The bound variables that every clause requires, the most recently bound first.
-spec keys([tree()]) -> [atom()].
keys([]) ->
    [];
keys(Heads) ->
    Common = ordsets:intersection([required(Head) || Head <- Heads]),
    Newest = lists:reverse(lists:sort([{length(atom_to_list(Name)), Name} || Name <- Common])),
    [Name || {_, Name} <- lists:sublist(Newest, ?MAX_KEYS)].

-spec required(tree()) -> ordsets:ordset(atom()).
required({clause, _, Patterns, Guards, []} = Head) ->
    Visit = fun
        ({var, _, Name}, Acc) -> {[], [Name | Acc]};
        ({bin, _, _}, Acc) -> {[], Acc};
        ({map_field_exact, _, _, Value}, Acc) -> {[Value], Acc};
        (Node, Acc) -> {Node, Acc}
    end,
    Compared = [
        [Left, Right]
     || [Tests] <- [Guards],
        {op, _, Op, {var, _, _} = Left, {var, _, _} = Right} <- Tests,
        Op =:= '=:=' orelse Op =:= '=='
    ],
    ordsets:intersection(lists:usort(rewind_pt_ast:fold(Visit, [], [Patterns, Compared])), rewind_pt_ast:free(Head)).
