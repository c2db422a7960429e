%% @private
%% @doc The first code of a process whose spawn is speculative.
-module(rewind_child).

-export([target/1, begin_at/3]).
-export_type([target/0]).

-type target() :: {fun(() -> term()), mfa()} | {remote, node(), What :: list()} | invalid.

-spec target(list()) -> target().
target([Fun]) when is_function(Fun, 0) ->
    {{module, M}, {name, F}} = {erlang:fun_info(Fun, module), erlang:fun_info(Fun, name)},
    {Fun, {M, F, 0}};
target([M, F, A]) when is_atom(M), is_atom(F), length(A) >= 0 ->
    {fun() -> apply(M, F, A) end, {M, F, length(A)}};
target([Node | What]) when Node =:= node(), length(What) rem 2 =:= 1 ->
    target(What);
target([Node | What]) when is_atom(Node), length(What) rem 2 =:= 1 ->
    case target(What) of
        {_, _} -> {remote, Node, What};
        _ -> invalid
    end;
target(_) ->
    invalid.

%% @doc Runs the first code of a process, from its first restore point if it has one.
-spec begin_at(bottom | entry | server, rewind_engine:point() | none, fun(() -> term())) -> term().
begin_at(Kind, Point, Body) ->
    rewind_driver:run(Kind, fun(Place) ->
        _ = Point =:= none orelse
            rewind_history:add_point(Point, Place, fun(_) -> rewind_purge:check(Body), Body() end, none),
        _ = Point =:= none orelse rewind_record:enlist(),
        Body()
    end).
