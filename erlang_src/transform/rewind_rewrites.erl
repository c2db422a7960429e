%% @private
%% @doc The one table of calls that instrumented code redirects to the runtime.
%%
%% The replacement takes the call's site, `{Module, Function, Arity, Line}', and then the original
%% arguments (`spread') or the whole call as `{Module, Function, Arguments}' (`packed'). A
%% `resumable' one may capture the stack; a `plain' one never does.
%%
%% With `around' the BIF stays in the caller, so that the compiler sees a fresh reference. The
%% replacement takes the site, what `before/0' of its module gave, the BIF's result and the arguments.
%% With `behind' the call stays too, so that it sees and blames its own caller. The replacement takes
%% the site, the result and the arguments, and gives the value.
%%
%% Of the modules that act on processes, a function that neither this table nor `rewind_untouched'
%% lists is newer than Rewind, and is reported as irreversible.
-module(rewind_rewrites).

-export([lookup/3, listed/3]).

-type rewrite() :: {plain | resumable, module(), atom(), spread | packed | around | behind}.

-spec lookup(module(), atom(), arity()) -> rewrite() | none.
lookup(Module, Function, Arity) ->
    case listed(Module, Function, Arity) of
        unknown -> {plain, rewind_outside, act, packed};
        Listed -> Listed
    end.

-spec listed(module(), atom(), arity()) -> rewrite() | none | unknown.
listed(Module, Function, Arity) ->
    Rows = table(Module) ++ rewind_effect_rewrites:table(Module) ++ rewind_elixir_rewrites:table(Module),
    case [Rewrite || {Functions, Rewrite} <- Rows, lists:member(Arity, proplists:get_value(Function, Functions, []))] of
        [{Kind, Runtime, same, Passing} | _] -> {Kind, Runtime, Function, Passing};
        [Rewrite | _] -> Rewrite;
        [] -> case rewind_untouched:has(Module, Function, Arity) of true -> none; false -> unknown end
    end.

%% Each row has functions with their arities. `same' keeps the function's name. The first row that fits counts.
-spec table(module()) -> [{[{atom(), [arity()]}], rewrite()}].
table(erlang) ->
    [
        {[{'!', [2]}, {send, [2, 3]}], {plain, rewind_send, send, spread}},
        {[{send_nosuspend, [2, 3]}], {plain, rewind_send, same, spread}},
        {[{spawn_monitor, [1, 2, 3, 4]} | spawns()], {plain, rewind_spawn, spawn, packed}},
        {[{link, [1, 2]}], {plain, rewind_link, same, packed}},
        {[{unlink, [1]}], {plain, rewind_link, same, spread}},
        {[{monitor, [2, 3]}], {plain, rewind_monitor, made, around}},
        {[{make_ref, [0]}], {plain, rewind_answers, made, around}},
        {[{trace, [3]}], {plain, rewind_tracer, make_way, packed}},
        {[{demonitor, [1, 2]}], {plain, rewind_monitor, same, spread}},
        {[{alias, [0, 1]}, {unalias, [1]}], {plain, rewind_alias, same, spread}},
        {[{hibernate, [3]}], {plain, rewind_hibernate, same, packed}},
        {[{hibernate, [0]}], {resumable, rewind_hibernate, same, packed}},
        {[{get, [0]}, {erase, [0]}, {get_keys, [0, 1]}], {plain, rewind_dictionary, same, spread}}
    ];
table(proc_lib) ->
    [
        {spawns(), {plain, rewind_spawn, spawn, packed}},
        {
            [{start, [3, 4, 5]}, {start_link, [3, 4, 5]}, {start_monitor, [3, 4, 5]}],
            {plain, rewind_proc_lib, start, packed}
        },
        {[{hibernate, [3]}], {plain, rewind_hibernate, same, packed}},
        {[{stop, [1, 3]}], {resumable, rewind_client, same, packed}},
        {[{init_ack, [1, 2]}, {init_fail, [2, 3]}], {plain, rewind_proc_lib, same, packed}}
    ];
table(Behaviour) when Behaviour =:= gen_server; Behaviour =:= gen_statem ->
    [
        {[{call, [2, 3]}, {stop, [1, 3]}], {resumable, rewind_client, same, packed}},
        {[{cast, [2]}, {reply, [2]}], {plain, rewind_client, same, packed}},
        {[{send_request, [2, 4]}, {check_response, [2, 3]}], {plain, rewind_request, same, packed}},
        {[{wait_response, [2, 3]}, {receive_response, [2, 3]}], {resumable, rewind_request, same, packed}},
        {[{start, [3, 4]}, {start_link, [3, 4]}, {start_monitor, [3, 4]}], {plain, rewind_client, start, packed}}
        | only(Behaviour)
    ];
table(gen) ->
    [
        {[{call, [3, 4]}, {send_request, [3, 5]}], {plain, rewind_outside, request, packed}},
        {[{reply, [2]}], {plain, rewind_client, same, packed}},
        {[{stop, [1, 3]}], {resumable, rewind_client, same, packed}},
        {[{start, [5, 6]}], {plain, rewind_client, same, packed}}
    ];
table(sys) ->
    [{[{terminate, [2, 3]}], {resumable, rewind_client, same, packed}}];
table(supervisor) ->
    [{[{stop, [1, 3]}], {resumable, rewind_client, same, packed}} | table(supervisor_bridge)];
table(supervisor_bridge) ->
    [{[{start_link, [2, 3]}], {plain, rewind_client, start, packed}}];
table(timer) ->
    [{[{sleep, [1]}], {resumable, rewind_receive, same, spread}}];
table(rewind) ->
    [{[{irreversible, [1]}], {resumable, rewind_effects, same, spread}}];
table(_) ->
    [].

-spec only(gen_server | gen_statem) -> [{[{atom(), [arity()]}], rewrite()}].
only(gen_server) ->
    [
        {[{abcast, [2, 3]}], {plain, rewind_request, same, packed}},
        {[{multi_call, [2, 3, 4]}], {resumable, rewind_request, same, packed}},
        {[{enter_loop, [3, 4, 5]}], {plain, rewind_enter_loop, same, packed}}
    ];
only(gen_statem) ->
    [
        {[{reply, [1]}], {plain, rewind_client, same, packed}},
        {[{wait_response, [1]}, {receive_response, [1]}], {resumable, rewind_request, same, packed}},
        {[{enter_loop, [4, 5, 6]}], {plain, rewind_enter_loop, same, packed}}
    ].

-spec spawns() -> [{atom(), [arity()]}].
spawns() ->
    [{spawn, [1, 2, 3, 4]}, {spawn_link, [1, 2, 3, 4]}, {spawn_opt, [2, 3, 4, 5]}].
