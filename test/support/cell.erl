%% A plain process that keeps a log, and runs funs on it.
-module(cell).

-compile({parse_transform, rewind_transform}).

-export([start/0, loop/1, add/2, put/2, read/1, run/2, peek/1]).

start() -> spawn(?MODULE, loop, [[]]).

loop(Log) ->
    receive
        {add, Item} ->
            loop(Log ++ [Item]);
        {run, From, Ref, Fun} ->
            {Reply, Next} = Fun(Log),
            From ! {Ref, Reply},
            loop(Next)
    end.

%% Does not wait.
add(Cell, Item) ->
    Cell ! {add, Item},
    ok.

%% Waits until the cell has it.
put(Cell, Item) -> run(Cell, fun(Log) -> {ok, Log ++ [Item]} end).

read(Cell) -> run(Cell, fun(Log) -> {Log, Log} end).

run(Cell, Fun) ->
    Ref = make_ref(),
    Cell ! {run, self(), Ref, Fun},
    receive {Ref, Reply} -> Reply end.

%% The log as it is now, speculative or not, without depending on it.
peek(Cell) ->
    Self = self(),
    Once = rewind_test:tally(),
    Report = fun(Log) -> rewind_test:count(Once) =:= 1 andalso rewind_test:tell(Self, {Once, Log}), {ok, Log} end,
    rewind_test:tell(Cell, {run, spawn_dead(), none, Report}),
    rewind_test:expect(Once).

spawn_dead() -> rewind_test:outside(fun erlang:self/0).
