%% Fails on a release of OTP that has a function, an option or an action that Rewind has not classified.
-module(rewind_classified_tests).

-include_lib("eunit/include/eunit.hrl").

%% Put a new one in `rewind_rewrites' or, if it leaves nothing to undo, in `rewind_untouched'.
every_export_is_rewritten_or_known_to_need_nothing_test() ->
    Exports = [{M, F, A} || M <- rewind_untouched:modules(), {F, A} <- M:module_info(exports)],
    ?assertEqual([], [Export || {M, F, A} = Export <- Exports, rewind_rewrites:listed(M, F, A) =:= unknown]).

%% The atoms in OTP's own types and specs.
every_option_and_action_is_known_test_() ->
    [
        {atom_to_list(Module), {timeout, 60, fun() ->
            Forms = forms(Module),
            Found = [{Name, atoms(Name, Forms), Known} || {Name, Known} <- Names],
            ?assertEqual([], [{Name, Atom} || {Name, Atoms, Known} <- Found, Atom <- Atoms -- Known]),
            ?assertNotEqual([], lists:append([Atoms || {_, Atoms, _} <- Found]))
        end}}
     || {Module, Names} <- known()
    ].

known() ->
    Spawn = [link, monitor, priority, fullsweep_after, min_heap_size, min_bin_vheap_size, max_heap_size],
    Timeouts = [timeout, state_timeout],
    [
        {erlang, [
            {{send, 3}, [nosuspend, noconnect, priority, ok]},
            {{alias, 1}, [explicit_unalias, reply, priority]},
            {{demonitor, 2}, [flush, info]},
            {{cancel_timer, 2}, [async, info, false, ok]},
            {{read_timer, 2}, [async, false, ok]},
            {{send_after, 4}, [abs]},
            {{start_timer, 4}, [abs]},
            {{monitor, 3}, [process, port, time_offset, clock_service]},
            {monitor_option, [alias, explicit_unalias, demonitor, reply_demonitor, tag, priority]},
            {link_option, [priority]},
            {spawn_opt_option, [message_queue_data, async_dist | Spawn]}
        ]},
        {ets, [
            {{new, 2}, [
                named_table, keypos, heir, none, compressed, auto,
                write_concurrency, read_concurrency, decentralized_counters
            ]},
            {{setopts, 2}, [heir, none, true]}
        ]},
        {gen_server, [
            {action, [timeout, hibernate, continue]},
            {timeout_option, [abs]},
            {{handle_call, 3}, [reply, noreply, stop, hibernate, continue]},
            {{handle_info, 2}, [noreply, stop, timeout, hibernate, continue]},
            {{init, 1}, [ok, stop, ignore, error, hibernate, continue]}
        ]},
        {gen_statem, [
            {action, [postpone, next_event, change_callback_module, push_callback_module, pop_callback_module]},
            {enter_action, [hibernate]},
            {timeout_action, Timeouts},
            {timeout_cancel_action, [cancel | Timeouts]},
            {timeout_update_action, [update | Timeouts]},
            {timeout_option, [abs]},
            {callback_mode, [state_functions, handle_event_function]},
            {state_callback_result, [
                keep_state, keep_state_and_data, repeat_state, repeat_state_and_data, stop, stop_and_reply
            ]}
        ]}
    ].

forms(Module) ->
    {_, Beam, _} = code:get_object_code(Module),
    {ok, {_, [{abstract_code, {_, Forms}}]}} = beam_lib:chunks(Beam, [abstract_code]),
    Forms.

atoms(Name, Forms) ->
    Visit = fun
        ({type, _, constraint, [_, Parts]}, Atoms) -> {Parts, Atoms};
        ({atom, _, Atom}, Atoms) -> {[], [Atom | Atoms]};
        (Node, Atoms) -> {Node, Atoms}
    end,
    Types = [
        element(2, Value)
     || {attribute, _, Kind, Value} <- Forms, lists:member(Kind, [type, spec, callback]), element(1, Value) =:= Name
    ],
    lists:usort(rewind_pt_ast:fold(Visit, [], Types)).
