%% @private
%% @doc The rows of `rewind_rewrites' for Elixir's standard library. What its compiler inlines, such
%% as `send/2' and `Process.link/1', arrives as a call to `erlang'. docs/elixir.md lists the same calls.
-module(rewind_elixir_rewrites).

-export([table/1]).

-define(GEN_SERVER, 'Elixir.Rewind.Standard.GenServer').
-define(AGENT, 'Elixir.Rewind.Standard.Agent').
-define(REGISTRY, 'Elixir.Rewind.Standard.Registry').
-define(TWIN, 'Elixir.Rewind.Twins', call, packed).
-define(START, {plain, rewind_client, start, packed}).
-define(REPORTED, {plain, rewind_outside, act, packed}).
-define(ADDRESSED, {plain, rewind_lookup, address, packed}).

-type functions() :: [{atom(), [arity()]}].

-spec table(module()) -> [{functions(), {plain | resumable, module(), atom(), spread | packed | behind}}].
table('Elixir.GenServer') ->
    [
        {[{call, [2, 3]}, {stop, [1, 2, 3]}, {multi_call, [2, 3, 4]}], {resumable, ?GEN_SERVER, same, spread}},
        {[{cast, [2]}, {reply, [2]}, {abcast, [2, 3]}, {whereis, [1]}], {plain, ?GEN_SERVER, same, spread}},
        {[{start, [2, 3]}, {start_link, [2, 3]}], ?START}
    ];
table('Elixir.Agent') ->
    [
        {[{Name, [2, 3, 4, 5]} || Name <- [get, get_and_update, update]], {resumable, ?AGENT, call, packed}},
        {[{stop, [1, 2, 3]}], {resumable, ?GEN_SERVER, same, spread}},
        {[{cast, [2, 4]}], {plain, ?AGENT, same, packed}},
        {[{start, [1, 2, 3, 4]}, {start_link, [1, 2, 3, 4]}], {plain, ?AGENT, start, packed}}
    ];
table('Elixir.Task') ->
    Starts = any([async, async_stream, completed, start, start_link]),
    [{Starts ++ any([await, await_many, ignore, shutdown, yield, yield_many]), {resumable, ?TWIN}}];
table('Elixir.Process') ->
    Signals = any([send, spawn, exit, link, unlink, monitor, demonitor, unalias]),
    Effects = any([send_after, cancel_timer, read_timer, register, unregister, flag, hibernate]),
    [
        {[{sleep, [1]}], {resumable, ?TWIN}},
        {[{info, [1, 2]}], {plain, 'Elixir.Rewind.Standard.Process', same, behind}},
        {[{'alive?', [1]}, {whereis, [1]}, {list, [0]}, {registered, [0]}], {plain, ?TWIN}},
        {[{alias, [0, 1]}, {get, [0]}, {get_keys, [0, 1]}, {group_leader, [2]} | Signals ++ Effects], {plain, ?TWIN}}
    ];
table('Elixir.Port') ->
    [{[{list, [0]} | any([open, close, command, connect, info, monitor, demonitor])], {plain, ?TWIN}}];
table('Elixir.Node') ->
    [{any([spawn, spawn_link, spawn_monitor]), {plain, ?TWIN}}];
table('Elixir.Registry') ->
    Changes = [{register, [3]}, {unregister, [2]}, {unregister_match, [3, 4]}, {update_value, [3]}],
    [
        {Changes, {plain, ?REGISTRY, change, packed}},
        {any([lookup, match, keys, values, select, dispatch]), {plain, ?REGISTRY, read, packed}},
        {any([count, count_match, count_select]), {plain, ?REGISTRY, read, packed}},
        {[{start_link, [1, 2, 3]}], ?START},
        {[{put_meta, [3]}, {delete_meta, [2]}], ?REPORTED}
    ];
table('Elixir.Enum') ->
    [{[{each, [2]}, {map, [2]}, {reduce, [3]}], {resumable, 'Elixir.Rewind.Standard.Enum', same, spread}}];
table(Supervisor) when
    Supervisor =:= 'Elixir.Supervisor'; Supervisor =:= 'Elixir.DynamicSupervisor';
    Supervisor =:= 'Elixir.Task.Supervisor'
->
    [
        {[{start_link, [0, 1, 2, 3]}], ?START},
        {any([start_child, terminate_child, restart_child, delete_child, stop]), ?ADDRESSED},
        {any([async, async_nolink, async_stream, async_stream_nolink]), ?ADDRESSED}
    ];
table('Elixir.PartitionSupervisor') ->
    [{[{start_link, [1]}], ?START}, {[{stop, [1, 2, 3]}, {'resize!', [2]}], ?ADDRESSED}];
table('Elixir.IO') ->
    Writes = [{Name, [2]} || Name <- [puts, write, binwrite]] ++ [{inspect, [3]}],
    [{Writes, {plain, 'Elixir.Rewind.Standard.IO', write, packed}}, {any([gets, getn, read, binread]), ?REPORTED}];
table('Elixir.File') ->
    Names =
        [write, open, close, cp, cp_r, copy, rename, rm, rm_rf, rmdir, mkdir, mkdir_p, touch, ln, ln_s] ++
            [chmod, chown, chgrp, write_stat, cd],
    [{any(Names ++ [list_to_atom(atom_to_list(Name) ++ "!") || Name <- Names]), ?REPORTED}];
table('Elixir.System') ->
    [{any([cmd, shell, put_env, delete_env]), ?REPORTED}];
table('Elixir.Application') ->
    Lifecycle = [start, stop, ensure_started, ensure_all_started, load, ensure_loaded, unload],
    [{any([put_env, put_all_env, delete_env | Lifecycle]), ?REPORTED}];
table('Elixir.Rewind') ->
    [{[{irreversible, [1]}], {resumable, rewind_effects, same, spread}}];
table(_) ->
    [].

-spec any([atom()]) -> functions().
any(Names) ->
    [{Name, [1, 2, 3, 4, 5, 6]} || Name <- Names].
