#!/usr/bin/env escript
%% Checks by xref that the modules under SOURCES, compiled with debug info into EBIN, keep to the layers of
%% docs/architecture.md, and that no Erlang line under SOURCES or the other directories is too wide.
%%
%% Usage: layers.escript SOURCES EBIN [DIRECTORY...]

-mode(compile).

%% Lowest first. A module calls those of its own folder, and of the ones before it.
-define(LAYERS, [
    "base", "engine", "network", "stack", "state", "rollback", "process",
    "features/effects", "features/otp", "features/library", "features/assumptions", "features/service", "."
]).
%% It calls nothing of the runtime, and the runtime nothing of it.
-define(APART, "transform").
-define(LARGEST_CYCLE, 4).
-define(NIF_CALLERS, 5).
-define(COLUMNS, 120).
%% Any module may test whether these keys are there.
-define(TESTED_IN_PLACE, ['$rewind', '$rewind_recorded']).

main([Sources, Ebin | Others]) ->
    Folders = maps:from_list([
        {list_to_atom(filename:basename(File, ".erl")), filename:dirname(File)}
     || File <- filelib:wildcard("**/*.erl", Sources)
    ]),
    Calls = calls(Ebin, Folders),
    Code = [{M, beam_lib:chunks(filename:join(Ebin, M), [abstract_code])} || M <- maps:keys(Folders)],
    Faults =
        unplaced(Folders) ++ upward(Calls, Folders) ++ cycles(Calls) ++ nif_callers(Calls, Folders) ++
            pieces(Calls, Code) ++ keys(Code) ++ lists:flatmap(fun wide_lines/1, [Sources | Others]),
    [io:format(standard_error, Format ++ "~n", Arguments) || {Format, Arguments} <- Faults],
    halt(min(length(Faults), 1)).

calls(Ebin, Folders) ->
    {ok, Xref} = xref:start([{xref_mode, functions}]),
    [{ok, _} = xref:add_module(Xref, filename:join(Ebin, Module), [{warnings, false}]) || Module <- maps:keys(Folders)],
    {ok, Calls} = xref:q(Xref, "XC"),
    lists:usort([
        {From, To, Function}
     || {{From, _, _}, {To, Function, _}} <- Calls, From =/= To, is_map_key(To, Folders)
    ]).

unplaced(Folders) ->
    [
        {"~s is in ~s, which is no layer", [M, In]}
     || {M, In} <- maps:to_list(Folders), height(In) =:= none, In =/= ?APART
    ].

upward(Calls, Folders) ->
    [
        {"~s (~s) may not call ~s:~s (~s)", [From, Own, To, Function, Other]}
     || {From, To, Function} <- Calls, #{From := Own, To := Other} <- [Folders], not may_call(Own, Other)
    ].

may_call(Own, Other) when Own =:= ?APART; Other =:= ?APART -> Own =:= Other;
may_call(Own, Other) -> height(Own) >= height(Other).

height(Folder) ->
    hd([Height || {Height, Layer} <- lists:enumerate(?LAYERS), Layer =:= Folder] ++ [none]).

cycles(Calls) ->
    Graph = digraph:new(),
    [digraph:add_edge(Graph, digraph:add_vertex(Graph, From), digraph:add_vertex(Graph, To)) || {From, To, _} <- Calls],
    Cycles = digraph_utils:cyclic_strong_components(Graph),
    [{"these form a cycle: ~w", [lists:sort(Cycle)]} || Cycle <- Cycles, length(Cycle) > ?LARGEST_CYCLE].

nif_callers(Calls, Folders) ->
    Callers = lists:usort([From || {From, rewind_nif, _} <- Calls]),
    [{"too many modules call rewind_nif: ~w", [Callers]} || length(Callers) > ?NIF_CALLERS] ++
        [{"~s calls rewind_nif from outside engine", [From]} || From <- Callers, map_get(From, Folders) =/= "engine"].

%% Each field of the state, and each function of rewind_state, is for the owner of one piece.
pieces(Calls, Code) ->
    Reads = [
        {Field, Module}
     || {Module, Tree} <- Code,
        Module =/= rewind_state,
        {record, _, state, Fields} <- nodes_of(Tree),
        {record_field, _, {atom, _, Field}, _} <- Fields
    ],
    shared("#state.~s has several readers: ~w", Reads) ++
        shared("rewind_state:~s has several callers: ~w", [{F, From} || {From, rewind_state, F} <- Calls]).

keys(Code) ->
    Uses = [
        {Key, Module}
     || {Module, Tree} <- Code,
        {call, _, {atom, _, Bif}, [{atom, _, Key} | _]} <- nodes_of(Tree),
        lists:prefix("$rewind", atom_to_list(Key)),
        Bif =:= put orelse Bif =:= erase orelse Bif =:= get andalso not lists:member(Key, ?TESTED_IN_PLACE)
    ],
    shared("the key ~s has several owners: ~w", Uses).

nodes_of(Tuple) when is_tuple(Tuple) -> [Tuple | nodes_of(tuple_to_list(Tuple))];
nodes_of([Head | Tail]) -> nodes_of(Head) ++ nodes_of(Tail);
nodes_of(_) -> [].

shared(Format, Uses) ->
    Users = maps:groups_from_list(fun({What, _}) -> What end, fun({_, Who}) -> Who end, lists:usort(Uses)),
    [{Format, [What, Several]} || {What, [_, _ | _] = Several} <- maps:to_list(Users)].

wide_lines(Directory) ->
    [
        {"~s:~b is wider than ~b columns", [File, Number, ?COLUMNS]}
     || File <- filelib:wildcard(Directory ++ "/**/*.{erl,hrl,escript}"),
        string:find(File, "/_build/") =:= nomatch,
        {ok, Text} <- [file:read_file(File)],
        {Number, Line} <- lists:enumerate(string:split(Text, "\n", all)),
        string:length(Line) > ?COLUMNS
    ].
