%% @private
%% @doc The rows of `rewind_rewrites' for side effects: those that are undone, and those that are
%% reported. docs/effects.md lists the same calls.
-module(rewind_effect_rewrites).

-export([table/1]).

-type functions() :: [{atom(), [arity()]}].
-type row() :: {functions(), {plain, module(), atom(), spread | packed | behind}}.

-spec table(module()) -> [row()].
table(Module) ->
    undone(Module) ++ lookups(Module) ++
        [
            {reported(Module), {plain, rewind_outside, act, packed}},
            {addressed(Module), {plain, rewind_lookup, address, packed}}
        ].

-spec undone(module()) -> [row()].
undone(erlang) ->
    [
        {[{process_flag, [2, 3]}, {group_leader, [2]}], {plain, rewind_flags, same, spread}},
        {[{register, [2]}, {unregister, [1]}], {plain, rewind_names, same, spread}},
        {[{send_after, [3, 4]}, {start_timer, [3, 4]}], {plain, rewind_timer, set, packed}},
        {[{cancel_timer, [1, 2]}, {read_timer, [1, 2]}], {plain, rewind_timer, same, spread}},
        {[{spawn_request, [1, 2, 3, 4, 5]}], {plain, rewind_spawn_request, same, packed}},
        {[{open_port, [2]}], {plain, rewind_outside, same, spread}}
    ];
undone(timer) ->
    Setters = each([send_after, send_interval, exit_after], [2, 3]) ++ each([apply_after, apply_interval], [4]),
    [
        {[{kill_after, [1, 2]} | Setters], {plain, rewind_timer, schedule, packed}},
        {[{cancel, [1]}], {plain, rewind_timer, same, spread}}
    ];
undone(ets) ->
    Writes =
        each([insert, insert_new, delete, delete_object, take, match_delete, select_delete, select_replace], [2]) ++
            each([init_table, from_dets], [2]) ++ each([update_counter, update_element], [3, 4]) ++
                [{delete_all_objects, [1]}],
    Reads =
        each([lookup, member, next, prev, next_lookup, prev_lookup, slot, select_count, safe_fixtable, to_dets], [2]) ++
            each([first, last, first_lookup, last_lookup, tab2list], [1]) ++ each([foldl, foldr], [3]) ++
            each([match, match_object, select, select_reverse, tab2file], [2, 3]) ++
            [{lookup_element, [3, 4]}, {info, [1, 2]}, {all, [0]}, {whereis, [1]}],
    Tables = each([new, rename, setopts], [2]) ++ [{delete, [1]}, {give_away, [3]}, {file2tab, [1, 2]}],
    [
        {Writes, {plain, rewind_ets, write, packed}},
        {Reads, {plain, rewind_ets, read, packed}},
        {Tables, {plain, rewind_ets, manage, packed}}
    ];
undone(global) ->
    [
        {[{register_name, [2, 3]}], {plain, rewind_names, register_global, packed}},
        {[{send, [2]}], {plain, rewind_cluster, send_global, spread}}
    ];
undone(gen_event) ->
    [
        {[{notify, [2]}], {plain, rewind_outside, same, spread}},
        {each([start, start_link, start_monitor], [0, 1, 2]), {plain, rewind_client, start, packed}}
    ];
undone(io) ->
    Writes = each([format, fwrite], [3]) ++ each([put_chars, write], [2]) ++ [{nl, [1]}],
    [{Writes, {plain, rewind_outside, device, packed}}];
undone(file) ->
    [{[{write, [2]}], {plain, rewind_outside, device, packed}}];
undone(_) ->
    [].

%% The reads that a speculative end shows in.
-spec lookups(module()) -> [row()].
lookups(erlang) ->
    Own = [{is_process_alive, [1]}, {process_info, [1, 2]}, {port_info, [1, 2]}, {registered, [0]}],
    [
        {Own, {plain, rewind_lookup, same, behind}},
        {[{whereis, [1]}], {plain, rewind_lookup, holder, behind}},
        {[{processes_next, [1]}], {plain, rewind_lookup, next_living, packed}},
        {each([processes, ports], [0]), {plain, rewind_lookup, living, behind}}
    ];
lookups(global) ->
    [
        {[{whereis_name, [1]}], {plain, rewind_lookup, holder, behind}},
        {[{registered_names, [0]}], {plain, rewind_lookup, same, behind}}
    ];
lookups(proc_lib) ->
    [{each([get_label, initial_call, translate_initial_call], [1]), {plain, rewind_lookup, same, behind}}];
lookups(pg) ->
    [{each([get_members, get_local_members], [1, 2]), {plain, rewind_lookup, living, behind}}];
lookups(sys) ->
    Asking = each([get_state, get_status, no_debug], [1, 2]) ++ each([log, log_to_file, statistics, trace], [2, 3]),
    [{[{change_code, [4, 5]} | each([install, remove], [2, 3]) ++ Asking], {plain, rewind_lookup, ask, packed}}];
lookups(_) ->
    [].

-spec reported(module()) -> functions().
reported(erlang) ->
    Code = any([load_module, delete_module, purge_module, finish_loading]),
    Nodes = any([monitor_node, dmonitor_node, disconnect_node, set_cookie, setnode]),
    Carriers = any([dist_ctrl_get_data, dist_ctrl_get_data_notification, dist_ctrl_input_handler, dist_ctrl_put_data]),
    Settings = any([dist_ctrl_set_opt, port_set_data, system_flag, set_cpu_topology]),
    Code ++ Nodes ++ Carriers ++ Settings ++ any([suspend_process, resume_process, spawn_request_abandon]);
reported(ets) -> each([internal_delete_all, internal_select_delete], [2]);
reported(gen) -> [{unregister_name, [1]}];
reported(persistent_term) -> [{put, [2]}, {put_new, [2]}, {erase, [1]}];
reported(atomics) -> [{compare_exchange, [4]} | each([put, add, add_get, sub, sub_get, exchange], [3])];
reported(counters) -> each([put, add, sub], [3]);
reported(timer) -> each([apply_after, apply_interval], [2, 3]) ++ [{apply_repeatedly, [2, 3, 4]}];
reported(global) -> any([unregister_name, re_register_name, set_lock, del_lock]);
reported(pg) -> any([join, leave]);
reported(application) -> any([set_env, unset_env, start, stop, ensure_started, ensure_all_started, load, unload]);
reported(os) -> any([cmd, putenv, unsetenv]);
reported(io) -> any([get_line, get_chars, read, fread]);
reported(file) ->
    any([open, close, pwrite, truncate, write_file, copy, rename, delete]) ++
        any([make_dir, del_dir, del_dir_r, make_link, make_symlink]) ++
        any([change_mode, change_owner, change_group, change_time, write_file_info, set_cwd]);
reported(dets) ->
    any([insert, insert_new, delete, delete_object, delete_all_objects, match_delete, select_delete, update_counter]);
reported(mnesia) ->
    any([
        transaction, sync_transaction, activity, dirty_write, dirty_delete, dirty_delete_object, dirty_update_counter,
        clear_table
    ]);
reported(Socket) when Socket =:= gen_tcp; Socket =:= gen_udp; Socket =:= ssl; Socket =:= socket ->
    any([open, connect, listen, accept, send, sendto, sendmsg, recv, recvfrom, recvmsg, shutdown, close]) ++
        [{recvmmsg, [6]} | any([sendv, sendmmsg, sendfile, peeloff])];
reported(httpc) -> any([request]);
reported(Rpc) when Rpc =:= rpc; Rpc =:= erpc ->
    any([call, cast, multicall, multicast, block_call, async_call, send_request]);
reported(_) -> [].

%% Those whose first argument is the process or port that they act on.
-spec addressed(module()) -> functions().
addressed(erlang) ->
    Ports = [{port_connect, [2]}, {port_control, [3]}, {port_close, [1]}],
    each([exit, exit_signal, port_command, port_call], [2, 3]) ++ Ports;
addressed(supervisor) -> each([start_child, terminate_child, restart_child, delete_child], [2]);
addressed(gen_event) ->
    Handlers = [add_handler, add_sup_handler, delete_handler, swap_handler, swap_sup_handler],
    any([sync_notify, call, send_request, stop | Handlers]);
addressed(sys) -> any([replace_state, suspend, resume]);
addressed(_) -> [].

-spec each([atom()], [arity()]) -> functions().
each(Names, Arities) ->
    [{Name, Arities} || Name <- Names].

-spec any([atom()]) -> functions().
any(Names) ->
    each(Names, [1, 2, 3, 4, 5]).
