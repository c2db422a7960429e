%% @private
%% @doc Works out which local functions can return the marker.
-module(rewind_pt_reach).

-export([analyse/1, resolve/2, is_resumable/1]).

-export_type([table/0]).

-type name() :: {atom(), arity()}.
-type tree() :: rewind_pt_ast:tree().
%% A function that is not in the table never returns the marker.
-type table() :: #{name() => rare | resumable}.

-spec analyse([tree()]) -> table().
analyse(Functions) ->
    Edges = [{Reach, {F, A}} || {function, _, F, A, Clauses} <- Functions, Reach <- lists:usort(reaches(Clauses))],
    Callers = maps:groups_from_list(fun({Reach, _}) -> Reach end, fun({_, Caller}) -> Caller end, Edges),
    Spread = fun(Reach, Table) -> spread(maps:get(Reach, Callers, []), Reach, Callers, Table) end,
    lists:foldl(Spread, #{}, [resumable, rare]).

-spec spread([name()], rare | resumable, #{rewind_pt_calls:reach() => [name()]}, table()) -> table().
spread([], _, _, Table) ->
    Table;
spread([Name | Names], Reach, Callers, Table) when is_map_key(Name, Table) ->
    spread(Names, Reach, Callers, Table);
spread([{F, A} = Name | Names], Reach, Callers, Table) ->
    spread(maps:get({local, F, A}, Callers, []) ++ Names, Reach, Callers, Table#{Name => Reach}).

%% @doc Gives each local call the reach of its callee.
-spec resolve(tree(), table()) -> tree().
resolve({invoke, A, {local, F, Arity}, Callee, Args}, Table) ->
    {invoke, A, maps:get({F, Arity}, Table, never), Callee, resolve(Args, Table)};
resolve(Node, Table) ->
    rewind_pt_ast:descend(fun(Part) -> resolve(Part, Table) end, Node).

-spec is_resumable(tree()) -> boolean().
is_resumable(Resolved) ->
    lists:member(resumable, reaches(Resolved)).

%% Making a fun runs none of it.
-spec reaches(tree()) -> [rewind_pt_calls:reach()].
reaches(Tree) ->
    Visit = fun
        ({invoke, _, {pinned, Reach}, _, Args}, Acc) -> {Args, [Reach | Acc]};
        ({invoke, _, Reach, Callee, Args}, Acc) -> {[Callee | Args], [Reach | Acc]};
        ({await, _, _}, Acc) -> {[], [resumable | Acc]};
        ({'fun', _, _}, Acc) -> {[], Acc};
        ({named_fun, _, _, _}, Acc) -> {[], Acc};
        (Node, Acc) -> {Node, Acc}
    end,
    rewind_pt_ast:fold(Visit, [], Tree).
