%% @private
%% @doc Writes a split function out as abstract format, twice over.
%%
%% The `direct' copy is the user's function, with a test after each step. The `resumed' copy
%% is one small function per step, holding the code up to the next one. Given the marker, such
%% a function records itself as a frame; given a value, it carries on.
-module(rewind_pt_emit).

-export([functions/2]).

-include("../rewind_protocol.hrl").

-import(rewind_pt_ast, [call/4, clause/3]).

-type tree() :: rewind_pt_ast:tree().
-type anno() :: rewind_pt_ast:anno().
-type context() :: rewind_pt_ast:context().
-type copy() :: {direct | resumed, context()}.
%% The marker may come out of an `open' expression: it is in tail position, or tested next.
-type place() :: open | closed.

%% More live variables than this travel in a tuple. The VM's limit on arguments is 255.
-define(MAX_LIVE, 200).

%% @doc The function, followed by those that resume it.
-spec functions(tree(), context()) -> [tree(), ...].
functions({function, A, Name, Arity, Clauses}, Context) ->
    Visit = fun
        ({Tag, _, _, _, _, _, _} = Node, Acc) when Tag =:= step; Tag =:= guarded ->
            {Node, [resumer(Node, {resumed, Context}) | Acc]};
        (Node, Acc) ->
            {Node, Acc}
    end,
    Resumers = lists:reverse(rewind_pt_ast:fold(Visit, [], Clauses)),
    [{function, A, Name, Arity, clauses(Clauses, open, {direct, Context})} | Resumers].

-spec resumer(tree(), copy()) -> tree().
resumer({step, A, Name, Live, Bind, _, Rest}, Copy) ->
    resumer(A, Name, Live, fun(Frame) -> Frame end, variable(Bind), body(Rest, open, Copy));
resumer({guarded, A, Name, Live, _, _, _} = Try, Copy) ->
    Thunk = {var, A, '_-thunk'},
    Guard = fun(Frame) -> {tuple, A, [{atom, A, guard}, Frame]} end,
    resumer(A, Name, Live, Guard, Thunk, [guarded(Try, [{call, A, Thunk, []}], Copy)]).

-spec resumer(anno(), atom(), [tree()], fun((tree()) -> tree()), tree(), [tree()]) -> tree().
resumer(A, Name, Live, Wrap, First, Body) ->
    Args = arguments(A, Live),
    Saved =
        case Args of
            [{tuple, _, _}] -> [{var, A, '_-live'}];
            _ -> Args
        end,
    Frame = {'fun', A, {clauses, [clause(A, [First], [{call, A, {atom, A, Name}, [First | Saved]}])]}},
    {function, A, Name, 1 + length(Args), [
        clause(A, [{atom, A, ?UNWIND} | Saved], [call(A, rewind_stack, unwind, [Wrap(Frame)])]),
        clause(A, [First | Args], Body)
    ]}.

-spec arguments(anno(), [tree()]) -> [tree()].
arguments(A, Live) when length(Live) > ?MAX_LIVE -> [{tuple, A, Live}];
arguments(_, Live) -> Live.

-spec resume(anno(), atom(), tree(), [tree()]) -> tree().
resume(A, Name, First, Live) ->
    {call, A, {atom, A, Name}, [First | arguments(A, Live)]}.

-spec unwinding(anno(), atom(), [tree()]) -> tree().
unwinding(A, Name, Live) ->
    Marker = {atom, A, ?UNWIND},
    clause(A, [Marker], [resume(A, Name, Marker, Live)]).

-spec guarded(tree(), [tree()], copy()) -> tree().
guarded({guarded, A, Name, Live, _, Of, Catch}, Body, Copy) ->
    {'try', A, Body, [unwinding(A, Name, Live) | clauses(Of, open, Copy)], clauses(Catch, open, Copy), []}.

-spec clauses([tree()], place(), copy()) -> [tree()].
clauses(Clauses, Place, Copy) ->
    [{clause, A, expr(Ps, closed, Copy), Guards, body(Body, Place, Copy)} || {clause, A, Ps, Guards, Body} <- Clauses].

-spec body([tree()], place(), copy()) -> [tree()].
body([Last], Place, Copy) -> [expr(Last, Place, Copy)];
%% OTP 29 warns, and cannot be told not to, where a pattern has a variable that has left a block.
body([{block, _, Exprs} | Rest], Place, Copy) -> body(Exprs ++ Rest, Place, Copy);
body([{match, A, Pattern, {block, _, Exprs}} | Rest], Place, Copy) ->
    body(lists:droplast(Exprs) ++ [{match, A, Pattern, lists:last(Exprs)} | Rest], Place, Copy);
body([Expr | Rest], Place, Copy) -> [expr(Expr, closed, Copy) | body(Rest, Place, Copy)].

-spec expr(tree(), place(), copy()) -> tree().
expr({step, A, Name, Live, Bind, Expr, Rest}, open, {direct, _} = Copy) ->
    Returned = clause(A, [variable(Bind)], body(Rest, open, Copy)),
    {'case', A, expr(Expr, open, Copy), [unwinding(A, Name, Live), Returned]};
expr({step, A, Name, Live, Bind, Expr, _}, open, {resumed, _} = Copy) ->
    {block, A, [{match, A, variable(Bind), expr(Expr, open, Copy)}, resume(A, Name, variable(Bind), Live)]};
expr({guarded, _, _, _, Body, _, _} = Try, open, {direct, _} = Copy) ->
    guarded(Try, body(Body, open, Copy), Copy);
expr({guarded, A, Name, Live, Body, _, _}, open, {resumed, _} = Copy) ->
    resume(A, Name, {'fun', A, {clauses, [clause(A, [], body(Body, open, Copy))]}}, Live);
expr({invoke, A, Reach, Callee, Args}, Place, Copy) ->
    Call = {call, A, expr(Callee, closed, Copy), expr(Args, closed, Copy)},
    case needs_barrier(Reach, Place) of
        true -> barrier(A, Call, Copy);
        false -> Call
    end;
expr({await, _, Expr}, open, Copy) ->
    expr(Expr, closed, Copy);
expr({await, A, Expr}, closed, Copy) ->
    barrier(A, expr(Expr, closed, Copy), Copy);
%% OTP 25 compiles `New = Old = Expr' without testing `Old', and saving an operand makes such chains.
expr({match, A, Pattern, {match, _, _, _} = Inner}, _, Copy) ->
    Value =
        case erlang:system_info(otp_release) of
            "25" -> {block, A, [Inner]};
            _ -> Inner
        end,
    {match, A, expr(Pattern, closed, Copy), expr(Value, closed, Copy)};
%% A block that `body/3' cannot dissolve is made an operand, for which that warning can be turned off.
expr({block, A, Body}, Place, Copy) ->
    Block = {block, A, body(Body, Place, Copy)},
    case Place =:= closed andalso list_to_integer(erlang:system_info(otp_release)) >= 29 of
        true -> call(A, erlang, element, [{integer, A, 1}, {tuple, A, [Block]}]);
        false -> Block
    end;
expr({'case', A, Expr, Clauses}, Place, Copy) ->
    {'case', A, expr(Expr, closed, Copy), clauses(Clauses, Place, Copy)};
expr({'if', A, Clauses}, Place, Copy) ->
    {'if', A, clauses(Clauses, Place, Copy)};
expr({op, A, Op, Left, Right}, Place, Copy) when Op =:= 'andalso'; Op =:= 'orelse' ->
    {op, A, Op, expr(Left, closed, Copy), expr(Right, Place, Copy)};
expr({'try', A, Body, Of, Catch, []}, Place, Copy) ->
    {'try', A, body(Body, closed, Copy), clauses(Of, Place, Copy), clauses(Catch, Place, Copy), []};
expr({'fun', A, {clauses, Clauses}}, _, Copy) ->
    {'fun', A, {clauses, clauses(Clauses, open, Copy)}};
expr({named_fun, A, {_, _, Name}, Clauses}, _, Copy) ->
    {named_fun, A, Name, clauses(Clauses, open, Copy)};
expr({guard_filter, _, Test}, _, _) ->
    Test;
expr({bind, _, _} = Bind, _, _) ->
    variable(Bind);
expr(Node, _, Copy) ->
    rewind_pt_ast:descend(fun(Part) -> expr(Part, closed, Copy) end, Node).

%% A barrier also serves to keep a pinned call from being a tail call.
-spec needs_barrier(rewind_pt_calls:reach(), place()) -> boolean().
needs_barrier(never, _) -> false;
needs_barrier({pinned, never}, Place) -> Place =:= open;
needs_barrier(_, Place) -> Place =:= closed.

-spec barrier(anno(), tree(), copy()) -> tree().
barrier(A, Expr, {_, Context}) ->
    {_, Value} = rewind_pt_ast:fresh(A, Context),
    Unwinding = clause(A, [{atom, A, ?UNWIND}], [call(A, rewind_stack, barrier, [])]),
    {'case', A, Expr, [Unwinding, clause(A, [Value], [Value])]}.

-spec variable(tree()) -> tree().
variable({bind, A, Name}) -> {var, A, Name}.
