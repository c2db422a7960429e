%% @private
%% @doc What Rewind assumes of the processes that `proc_lib' starts.
-module(rewind_assume_proc_lib).

-export([all/0]).
-export([tell_context/1, tell_origin/1]).

-include("../../rewind_runtime.hrl").

-dialyzer({no_return, bottom_frames/0}).

-spec all() -> [rewind_assumptions:assumption()].
all() ->
    [
        {bottom_frames, [?MODULE, proc_lib, rewind_stack, rewind_context, rewind_driver],
            "the only frame under the first function of a process is proc_lib's init_p, init_p_do_apply or wake_up",
            fun bottom_frames/0},
        {process_origin, [proc_lib],
            "proc_lib keeps a process's first function in '$initial_call', and its parent first in '$ancestors'",
            fun process_origin/0},
        {start_acknowledgement, [proc_lib],
            "proc_lib:init_ack sends {ack, Child, Result}",
            fun start_acknowledgement/0}
    ].

-spec bottom_frames() -> term().
bottom_frames() ->
    Probe = self(),
    Spawns = [
        fun() -> spawn_link(?MODULE, tell_context, [Probe]) end,
        fun() -> proc_lib:spawn_link(?MODULE, tell_context, [Probe]) end,
        fun() -> proc_lib:spawn_link(fun() -> tell_context(Probe) end) end,
        fun() -> proc_lib:spawn_link(fun() -> proc_lib:hibernate(?MODULE, tell_context, [Probe]) end) ! wake end
    ],
    rewind_stack:is_shallow() orelse ([true, true, true, true] = [answer(Spawn()) =:= bottom || Spawn <- Spawns]).

-spec tell_context(pid()) -> term().
tell_context(Probe) ->
    rewind_driver:capture(fun(#place{context = Context}) -> Probe ! Context end).

-spec process_origin() -> term().
process_origin() ->
    Probe = self(),
    Fun = fun() -> tell_origin(Probe) end,
    {_, Call} = rewind_child:target([Fun]),
    {Call, [Probe]} = answer(proc_lib:spawn_link(Fun)),
    Name = rewind_probe:name(Probe),
    {{?MODULE, tell_origin, 1}, [Name]} = answer(proc_lib:spawn_link(?MODULE, tell_origin, [Probe])),
    put('$initial_call', Call),
    Call = proc_lib:translate_initial_call(Probe).

-spec tell_origin(pid()) -> term().
tell_origin(Probe) ->
    Probe ! {get('$initial_call'), get('$ancestors')}.

-spec start_acknowledgement() -> term().
start_acknowledgement() ->
    Probe = self(),
    ok = proc_lib:init_ack(Probe, result),
    [{ack, Probe, result}] = rewind_probe:messages().

-spec answer(Spawned :: term()) -> term().
answer(_) ->
    receive
        Answer -> Answer
    end.
