%% @private
%% @doc Reduces `catch', `after' and `maybe' to `case' and one kind of `try'.
%%
%% That `try' has no `after', and its first handler passes the runtime's signal on, so user
%% code neither swallows the signal nor runs because of it.
-module(rewind_pt_sugar).

-export([remove/3]).

-include("../rewind_protocol.hrl").

-import(rewind_pt_ast, [call/4, clause/3]).

-type tree() :: rewind_pt_ast:tree().
-type anno() :: rewind_pt_ast:anno().
-type context() :: rewind_pt_ast:context().

-spec remove(tree(), SafeTry :: boolean(), context()) -> tree().
remove(Tree, SafeTry, Context) ->
    reduce(rewind_pt_ast:descend(fun(Part) -> remove(Part, SafeTry, Context) end, Tree), SafeTry, Context).

-spec reduce(tree(), boolean(), context()) -> tree().
reduce({'try', A, Body, [], [], [_ | _] = After}, _, Context) ->
    [Value, Class, Reason, Stack, Outcome] = variables(5, A, Context),
    Returned = {tuple, A, [Value]},
    Raised = {tuple, A, [Class, Reason, Stack]},
    {block, A, [
        {match, A, Outcome, attempt(A, Body, [clause(A, [Value], [Returned])], [clause(A, [Raised], [Raised])])},
        {block, A, After},
        {'case', A, Outcome, [
            clause(A, [Returned], [Value]),
            clause(A, [Raised], [call(A, erlang, raise, [Class, Reason, Stack])])
        ]}
    ]};
reduce({'try', A, Body, Of, Catch, [_ | _] = After}, SafeTry, Context) ->
    reduce({'try', A, [reduce({'try', A, Body, Of, Catch, []}, SafeTry, Context)], [], [], After}, SafeTry, Context);
reduce({'try', A, Body, Of, [_ | _] = Catch, []}, true, _) ->
    attempt(A, {transaction, A, Body}, Of, Catch);
reduce({'try', A, Body, Of, Catch, []}, _, _) ->
    attempt(A, Body, Of, Catch);
reduce({'catch', A, Expr}, _, Context) ->
    [Reason, Stack] = variables(2, A, Context),
    Any = {var, A, '_'},
    attempt(A, [Expr], [], [
        handler(A, throw, Reason, Any, Reason),
        handler(A, exit, Reason, Any, {tuple, A, [{atom, A, 'EXIT'}, Reason]}),
        handler(A, error, Reason, Stack, {tuple, A, [{atom, A, 'EXIT'}, {tuple, A, [Reason, Stack]}]})
    ]);
reduce({'maybe', A, Body}, _, Context) ->
    {block, A, conditions(Body, fun(Value) -> Value end, Context)};
reduce({'maybe', A, Body, {'else', At, Clauses}}, _, Context) ->
    [Value, Other, Else] = variables(3, A, Context),
    Unmatched = clause(At, [Other], [call(A, erlang, error, [{tuple, A, [{atom, A, else_clause}, Other]}])]),
    %% A fun, so that the clauses stand once and their last calls are still tail calls.
    Fun = {'fun', At, {clauses, [clause(At, [Value], [{'case', At, Value, Clauses ++ [Unmatched]}])]}},
    {block, A, [{match, A, Else, Fun} | conditions(Body, fun(Failed) -> {call, A, Else, [Failed]} end, Context)]};
reduce(Node, _, _) ->
    Node.

-spec attempt(anno(), tree(), [tree()], [tree()]) -> tree().
attempt(A, Body, Of, Catch) ->
    Signal = {atom, A, ?SIGNAL},
    {'try', A, Body, Of, [handler(A, exit, Signal, {var, A, '_'}, call(A, erlang, exit, [Signal])) | Catch], []}.

-spec handler(anno(), error | exit | throw, tree(), tree(), tree()) -> tree().
handler(A, Class, Reason, Stack, Expr) ->
    clause(A, [{tuple, A, [{atom, A, Class}, Reason, Stack]}], [Expr]).

-spec conditions([tree()], fun((tree()) -> tree()), context()) -> [tree()].
conditions([{maybe_match, A, Pattern, Expr} | Rest], Fail, Context) ->
    [Value, Other] = variables(2, A, Context),
    Matched =
        case Rest of
            [] -> clause(A, [{match, A, Pattern, Value}], [Value]);
            _ -> clause(A, [Pattern], conditions(Rest, Fail, Context))
        end,
    [{'case', A, Expr, [Matched, clause(A, [Other], [Fail(Other)])]}];
conditions([Expr | Rest], Fail, Context) ->
    [Expr | conditions(Rest, Fail, Context)];
conditions([], _, _) ->
    [].

-spec variables(pos_integer(), anno(), context()) -> [tree()].
variables(Count, A, Context) ->
    [element(2, rewind_pt_ast:fresh(A, Context)) || _ <- lists:seq(1, Count)].
