%% Looks for a cycle among the committed serializable transactions.
%%
%% The versions in their answers order them on each account, also on one that was killed later. Other transactions
%% and casts are left out, since nothing is promised about them.
-module(torture_serial).

-export([check/1]).

check(History) ->
    Accesses = torture_history:group([
        {{Account, Pid}, {Length, Kind =:= read, Id}}
     || #{id := Id, trace := [serializable | Trace]} <- torture_history:committed(History),
        {Kind, Account, {Pid, Length, _}} <- torture_trace:versions(Trace)
    ]),
    Edges = maps:from_list([
        {{From, To}, {Conflict, Account}}
     || {{Account, _}, Unsorted} <- maps:to_list(Accesses),
        {From, Conflict, To} <- edges(lists:sort(Unsorted), [], []),
        From =/= To
    ]),
    Graph = digraph:new(),
    try
        [digraph:add_edge(Graph, digraph:add_vertex(Graph, From), digraph:add_vertex(Graph, To))
         || {From, To} <- maps:keys(Edges)],
        [{cycle, cycle(Graph, Id, Edges)} || [Id | _] <- digraph_utils:cyclic_strong_components(Graph)]
    after
        digraph:delete(Graph)
    end.

%% A read sorts after the write that made its version. `Writer' is the last one, if any; `Readers' came after it.
edges([], _, _) ->
    [];
edges([{_, true, Id} | Rest], Writer, Readers) ->
    [{W, write_read, Id} || W <- Writer] ++ edges(Rest, Writer, [Id | Readers]);
edges([{_, false, Id} | Rest], Writer, Readers) ->
    [{W, write_write, Id} || W <- Writer] ++ [{R, read_write, Id} || R <- Readers] ++ edges(Rest, [Id], []).

cycle(Graph, Id, Edges) ->
    Path = digraph:get_short_cycle(Graph, Id),
    Hops = lists:zip(lists:droplast(Path), tl(Path)),
    #{transaction => Id, edges => [{From, maps:get({From, To}, Edges), To} || {From, To} <- Hops]}.
