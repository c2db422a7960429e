%% @private
%% @doc The functions that instrumented code calls as they are, since they leave nothing to undo. For
%% the modules that act on processes and shared memory, this and `rewind_rewrites' list every export.
-module(rewind_untouched).

-export([has/3, modules/0]).

-type functions() :: [{atom(), [arity()]}].

-spec modules() -> [module()].
modules() ->
    [erlang, gen, gen_event, gen_server, gen_statem, proc_lib, supervisor, supervisor_bridge, sys, timer] ++
        [atomics, counters, ets, persistent_term].

%% @doc True for any function of another module.
-spec has(module(), atom(), arity()) -> boolean().
has(_, Function, _) when Function =:= module_info; Function =:= behaviour_info ->
    true;
has(Module, Function, Arity) ->
    not lists:member(Module, modules()) orelse (Module =:= erlang andalso is_for_guards(Function, Arity)) orelse
        lists:member(Arity, proplists:get_value(Function, functions(Module), [])).

%% What a guard may call has no effect, in any release.
-spec is_for_guards(atom(), arity()) -> boolean().
is_for_guards(Function, Arity) ->
    lists:any(fun(Test) -> erl_internal:Test(Function, Arity) end, [guard_bif, arith_op, bool_op, comp_op, list_op]).

-spec functions(module()) -> functions().
functions(erlang) ->
    pure() ++ control() ++ reads() ++ tracing() ++ loading();
functions(atomics) ->
    [{get, [2]}, {info, [1]}, {new, [2]}];
functions(counters) ->
    [{get, [2]}, {info, [1]}, {new, [2]}];
functions(ets) ->
    [
        {fun2ms, [1]}, {i, [0, 1, 2, 3]}, {internal_request_all, [0]}, {is_compiled_ms, [1]}, {match, [1]},
        {match_object, [1]}, {match_spec_compile, [1]}, {match_spec_run, [2]}, {match_spec_run_r, [3]},
        {repair_continuation, [2]}, {select, [1]}, {select_reverse, [1]}, {tabfile_info, [1]}, {table, [1, 2]},
        {test_ms, [2]}
    ];
functions(gen) ->
    requests() ++
        [
            {'@wait_response_recv_opt', [3]}, {check_response, [2, 3]}, {debug_options, [2]}, {format_status, [4]},
            {format_status_header, [2]}, {get_parent, [0]}, {get_proc_name, [1]}, {hibernate_after, [1]},
            {init_it, [6, 7]}, {name, [1]}, {receive_response, [2, 3]}, {wait_response, [2, 3]}
        ];
functions(gen_event) ->
    requests() ++ engine() ++
        [
            {check_response, [2, 3]}, {receive_response, [2, 3]}, {wait_response, [2, 3]}, {wake_hib, [5]},
            {which_handlers, [1]}
        ];
functions(gen_server) ->
    requests() ++ engine() ++ [{wake_hib, [6]}];
functions(gen_statem) ->
    requests() ++ engine() ++ [{wakeup_from_hibernate, [3]}];
functions(persistent_term) ->
    [{get, [0, 1, 2]}, {info, [0]}];
functions(proc_lib) ->
    [{format, [1, 2, 3]}, {init_p, [3, 5]}, {report_cb, [2]}, {set_label, [1]}, {wake_up, [3]}];
functions(supervisor) ->
    callbacks() ++
        [
            {check_childspecs, [1, 2]}, {count_children, [1]}, {format_log, [1, 2]}, {format_status, [2]},
            {get_callback_module, [1]}, {get_childspec, [2]}, {which_child, [2]}, {which_children, [1]}
        ];
functions(supervisor_bridge) ->
    callbacks() ++ [{format_log, [1, 2]}];
functions(sys) ->
    [
        {debug_options, [1]}, {get_debug, [3]}, {get_log, [1]}, {handle_debug, [4]}, {handle_system_msg, [6, 7]},
        {print_log, [1]}, {suspend_loop_hib, [6]}
    ];
functions(timer) ->
    callbacks() ++
        [
            {hms, [3]}, {hours, [1]}, {minutes, [1]}, {now_diff, [2]}, {seconds, [1]}, {start, [0]},
            {start_link, [0]}, {tc, [1, 2, 3, 4]}
        ].

%% Control flow, and the dictionary, which a restore point keeps whoever writes it.
-spec control() -> functions().
control() ->
    [
        {apply, [2, 3]}, {bump_reductions, [1]}, {delay_trap, [2]}, {erase, [1]}, {error, [1, 2, 3]}, {exit, [1]},
        {garbage_collect, [0, 1, 2]}, {garbage_collect_message_area, [0]}, {get, [1]}, {halt, [0, 1, 2]},
        {nif_error, [1, 2]}, {put, [2]}, {raise, [3]}, {throw, [1]}, {yield, [0]}
    ].

%% What shows a run, as a log does.
-spec tracing() -> functions().
tracing() ->
    [
        {display, [1]}, {display_nl, [0]}, {display_string, [1, 2]}, {dt_append_vm_tag_data, [1]}, {dt_get_tag, [0]},
        {dt_get_tag_data, [0]}, {dt_prepend_vm_tag_data, [1]}, {dt_put_tag, [1]}, {dt_restore_tag, [1]},
        {dt_spread_tag, [1]}, {process_display, [2]}, {seq_trace, [2]}, {seq_trace_info, [1]},
        {seq_trace_print, [1, 2]}, {system_monitor, [0, 1, 2]}, {system_profile, [0, 2]}, {trace_delivered, [1]},
        {trace_info, [2]}, {trace_pattern, [2, 3]}
    ].

%% The loading of a module. `load_nif/2' looks at its caller.
-spec loading() -> functions().
loading() ->
    [
        {call_on_load_function, [1]}, {finish_after_on_load, [2]}, {has_prepared_code_on_load, [1]}, {load_nif, [2]},
        {prepare_loading, [2]}
    ].

%% What reads the clock or the state of the node.
-spec reads() -> functions().
reads() ->
    [
        {alloc_info, [1]}, {alloc_sizes, [1]}, {check_old_code, [1]}, {check_process_code, [2, 3]}, {date, [0]},
        {dist_ctrl_get_opt, [2]}, {dist_get_stat, [1]}, {format_cpu_topology, [1]}, {function_exported, [3]},
        {gather_gc_info_result, [1]}, {get_cookie, [0, 1]}, {get_module_info, [1, 2]}, {group_leader, [0]},
        {is_alive, [0]}, {is_builtin, [3]}, {loaded, [0]}, {localtime, [0]}, {localtime_to_universaltime, [1, 2]},
        {memory, [0, 1]}, {module_loaded, [1]}, {monotonic_time, [0, 1]}, {nodes, [0, 1, 2]}, {now, [0]},
        {port_get_data, [1]}, {pre_loaded, [0]}, {processes_iterator, [0]}, {statistics, [1]}, {system_info, [1]},
        {system_time, [0, 1]}, {time, [0]}, {time_offset, [0, 1]}, {timestamp, [0]}, {unique_integer, [0, 1]},
        {universaltime, [0]}, {universaltime_to_localtime, [1]}, {universaltime_to_posixtime, [1]}
    ].

%% Functions of their arguments alone.
-spec pure() -> functions().
pure() ->
    [
        {adler32, [1, 2]}, {adler32_combine, [3]}, {append, [2]}, {append_element, [2]}, {atom_to_binary, [1, 2]},
        {atom_to_list, [1]}, {binary_to_atom, [1, 2]}, {binary_to_existing_atom, [1, 2]}, {binary_to_float, [1]},
        {binary_to_integer, [1, 2]}, {binary_to_list, [1, 3]}, {binary_to_term, [1, 2]}, {bitstring_to_list, [1]},
        {convert_time_unit, [3]}, {crc32, [1, 2]}, {crc32_combine, [3]}, {decode_packet, [3]}, {delete_element, [2]},
        {external_size, [1, 2]}, {float_to_binary, [1, 2]}, {float_to_list, [1, 2]}, {fun_info, [1, 2]},
        {fun_info_mfa, [1]}, {fun_to_list, [1]}, {insert_element, [3]}, {integer_to_binary, [1, 2]},
        {integer_to_list, [1, 2]}, {iolist_size, [1]}, {iolist_to_binary, [1]}, {iolist_to_iovec, [1]},
        {list_to_atom, [1]}, {list_to_binary, [1]}, {list_to_bitstring, [1]}, {list_to_existing_atom, [1]},
        {list_to_float, [1]}, {list_to_integer, [1, 2]}, {list_to_pid, [1]}, {list_to_port, [1]}, {list_to_ref, [1]},
        {list_to_tuple, [1]}, {make_fun, [3]}, {make_tuple, [2, 3]}, {match_spec_test, [3]}, {max, [2]}, {md5, [1]},
        {md5_final, [1]}, {md5_init, [0]}, {md5_update, [2]}, {min, [2]}, {phash, [2]}, {phash2, [1, 2]},
        {pid_to_list, [1]}, {port_to_list, [1]}, {posixtime_to_universaltime, [1]}, {ref_to_list, [1]},
        {setelement, [3]}, {split_binary, [2]}, {subtract, [2]}, {term_to_binary, [1, 2]}, {term_to_iovec, [1, 2]},
        {tuple_to_list, [1]}
    ].

%% The collections of request identifiers.
-spec requests() -> functions().
requests() ->
    [{reqids_add, [3]}, {reqids_new, [0]}, {reqids_size, [1]}, {reqids_to_list, [1]}].

%% What `proc_lib', `sys' and `logger' call in a behaviour.
-spec engine() -> functions().
engine() ->
    [
        {format_log, [1, 2]}, {format_status, [2]}, {init_it, [6]}, {system_code_change, [4]}, {system_continue, [3]},
        {system_get_state, [1]}, {system_replace_state, [2]}, {system_terminate, [4]}
    ].

%% The callbacks of a module that is a server itself.
-spec callbacks() -> functions().
callbacks() ->
    [
        {code_change, [3]}, {handle_call, [3]}, {handle_cast, [2]}, {handle_info, [2]}, {init, [1]}, {terminate, [2]}
    ].
