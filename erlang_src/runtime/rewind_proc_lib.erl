%% @private
%% @doc Starts that the parent blocks on until the child acknowledges them.
-module(rewind_proc_lib).

-export([start/2, init_ack/2, child/4, acknowledge/0]).

-include("../rewind_runtime.hrl").

-spec start(rewind_effects:site(), {proc_lib, start | start_link | start_monitor, list()}) -> term().
start(_, {proc_lib, Start, [M, F, A | Rest]}) ->
    case is_atom(M) andalso is_atom(F) andalso is_list(A) andalso rewind_effects:begin_change() of
        false ->
            apply(proc_lib, Start, [M, F, A | Rest]);
        true ->
            Result = apply(proc_lib, Start, [?MODULE, child, [self(), M, F, A] | Rest]),
            _ = [rewind_history:add_effect(fun() -> rewind_monitor:remove(Monitor) end, none) || Start =:= start_monitor, {_, Monitor} <- [Result]],
            rewind_history:sync(),
            Result
    end.

-spec child(pid(), module(), atom(), list()) -> term().
child(Parent, M, F, A) ->
    put('$initial_call', {M, F, length(A)}),
    rewind_spawn:begin_at(bottom, rewind_spawn:adopt(Parent), fun() -> apply(M, F, A) end).

-spec init_ack(rewind_effects:site(), {proc_lib, init_ack, list()}) -> ok.
init_ack(_, {proc_lib, init_ack, Arguments}) ->
    acknowledge(),
    apply(proc_lib, init_ack, Arguments).

%% @doc An acknowledgement travels bare. So a speculative parent joins what the start depends on,
%% and for a stable parent the start has to be stable.
-spec acknowledge() -> ok.
acknowledge() ->
    _ = get(?STATE) =/= undefined andalso rewind_history:step(started) =:= stable andalso rewind_ending:await_stable(),
    erase(?STARTING),
    ok.
