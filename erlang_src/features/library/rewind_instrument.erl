%% @private
%% @doc Instruments a module in a running node.
-module(rewind_instrument).

-export([module/1, load/3, explain/1]).

-include("../../rewind_protocol.hrl").

%% How long the running servers are given, together, to become managed.
-define(PATIENCE, 5000).

-type result() :: ok | {error, rewind:instrument_error()}.

-spec module(module()) -> result().
module(Module) ->
    %% Of two callers at once, the second would find the first one's old code in use.
    global:trans({{?MODULE, Module}, self()}, fun() -> instrument(Module) end, [node()]).

-spec instrument(module()) -> result().
instrument(Module) ->
    IsThere = code:ensure_loaded(Module) =:= {module, Module},
    case IsThere andalso {erlang:function_exported(Module, ?MARK, 0), code:which(Module)} of
        false -> {error, not_found};
        {true, _} -> ok;
        {_, preloaded} -> {error, sticky};
        {_, File} ->
            case {code:is_sticky(Module), is_own(Module, File)} of
                {true, _} -> {error, sticky};
                {_, true} -> {error, part_of_rewind};
                _ -> replace(Module, File, read(Module, File))
            end
    end.

-spec is_own(module(), term()) -> boolean().
is_own(Module, File) ->
    Own = code:which(?MODULE),
    lists:any(fun(Prefix) -> lists:prefix(Prefix, atom_to_list(Module)) end, ["rewind", "Elixir.Rewind"]) andalso
        is_list(File) andalso is_list(Own) andalso filename:dirname(File) =:= filename:dirname(Own).

-spec read(module(), term()) -> {ok, binary()} | {error, rewind:instrument_error()}.
read(Module, File) ->
    Loaded = Module:module_info(md5),
    case is_list(File) andalso erl_prim_loader:get_file(File) of
        {ok, Beam, _} ->
            case beam_lib:md5(Beam) of
                {ok, {Module, Loaded}} -> rewind_beam:instrument(Beam);
                {ok, _} -> {error, beam_file_changed};
                {error, _, _} -> {error, no_beam_file}
            end;
        _ ->
            {error, no_beam_file}
    end.

-spec replace(module(), file:filename(), {ok, binary()} | {error, rewind:instrument_error()}) -> result().
replace(Module, File, {ok, Beam}) ->
    case code:soft_purge(Module) andalso load(Module, File, Beam) of
        false -> {error, old_code_in_use};
        ok -> manage_running(Module);
        Error -> Error
    end;
replace(_, _, Error) ->
    Error.

-spec load(module(), file:filename(), binary()) -> result().
load(Module, File, Beam) ->
    case code:load_binary(Module, File, Beam) of
        {module, Module} ->
            %% While a module has old code, capturing a stack has to check each of its frames.
            _ = erlang:check_old_code(Module) andalso code:soft_purge(Module),
            ok;
        {error, Reason} ->
            {error, {load, Reason}}
    end.

-spec manage_running(module()) -> ok.
manage_running(Module) ->
    Exports = fun(Function, Arity) -> erlang:function_exported(Module, Function, Arity) end,
    IsServer = Exports(handle_call, 3) andalso not Exports(callback_mode, 0),
    Running = [Pid || IsServer orelse Exports(callback_mode, 0), Pid <- processes(), was_started_on(Module, Pid)],
    Deadline = rewind_deadline:from_now(?PATIENCE),
    case [Pid || Pid <- Running, not (IsServer andalso manage(Module, Pid, Deadline)), is_process_alive(Pid)] of
        [] -> ok;
        Left ->
            logger:warning(
                "~p is instrumented, but ~0p started before that, and may be outsiders until restarted", [Module, Left]
            )
    end.

-spec was_started_on(module(), pid()) -> boolean().
was_started_on(Module, Pid) ->
    proc_lib:translate_initial_call(Pid) =:= {Module, init, 1} andalso rewind_query:role(Pid) =/= server.

%% The fun runs in the server, between two callbacks. A server that is busy for now still runs it later.
-spec manage(module(), pid(), rewind_deadline:t()) -> boolean().
manage(Module, Pid, Deadline) ->
    Manage = fun(State) ->
        _ = rewind_role:is_behaviour() orelse rewind_role:manage(element(2, process_info(self(), parent))),
        rewind_role:between_callbacks(Module),
        State
    end,
    try Pid =/= self() andalso {sys:replace_state(Pid, Manage, rewind_deadline:remaining(Deadline))} of
        Result -> Result =/= false
    catch
        exit:_ -> false
    end.

-spec explain(rewind:instrument_error()) -> unicode:chardata().
explain(no_debug_info) ->
    "it was compiled without debug info";
explain({compile, Errors}) ->
    lists:join("; ", [Module:format_error(Reason) || {_, InFile} <- Errors, {_, Module, Reason} <- InFile]);
explain(Other) ->
    io_lib:format("~0tp", [Other]).
