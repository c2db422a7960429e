%% What `cover' adds to a module is no part of the program. Each case has a node, and so a cover server, of its own.
-module(rewind_cover_tests).

-include_lib("eunit/include/eunit.hrl").

-export([covered/2]).

-define(SOURCE, "
    -module(covered). -compile({parse_transform, rewind_transform}). -export([pure/0, counting/0]).
    pure() -> strictly(fun() ->
        ok
    end).
    counting() -> strictly(fun() ->
        counters:add(counters:new(1, []), 1, 1)
    end).
    strictly(Fun) -> try rewind:transaction(Fun, #{irreversible => error}) catch error:{rewind, {Why, _}} -> Why end.
").

counting_a_line_is_not_irreversible_but_the_programs_own_counters_are_test_() ->
    [
        {atom_to_list(Mode), {timeout, 120, fun() ->
            tools_test:with_files([{"covered.erl", ?SOURCE}], fun(Dir) ->
                Path = [filename:dirname(code:which(Module)) || Module <- [rewind, ?MODULE]],
                Options = #{connection => standard_io, args => ["-pa" | Path], wait_boot => 60000},
                {ok, Peer, _} = peer:start_link(Options),
                Result = peer:call(Peer, ?MODULE, covered, [Mode, Dir], infinity),
                peer:stop(Peer),
                ?assertEqual({ok, irreversible, 1}, Result)
            end)
        end}}
     || Mode <- [distributed, local_only]
    ].

covered(Mode, Dir) ->
    {ok, covered} = compile:file(filename:join(Dir, "covered"), [debug_info, {outdir, Dir}]),
    _ = Mode =:= local_only andalso cover:local_only(),
    {ok, Module} = cover:compile_beam(filename:join(Dir, "covered.beam")),
    {Pure, Counting} = {Module:pure(), Module:counting()},
    {ok, Calls} = cover:analyse(Module, calls, line),
    {Pure, Counting, proplists:get_value({Module, 4}, Calls)}.
