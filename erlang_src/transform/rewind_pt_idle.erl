%% @private
%% @doc Lets an idle process call a BIF itself where the runtime would do no more than that.
%%
%% The first call to a module waits for it to be loaded. Other processes run meanwhile, and would
%% find a name missing that the plain code has long registered.
-module(rewind_pt_idle).

-export([is_needless/2, choose/3]).

-include("../rewind_protocol.hrl").

-type tree() :: rewind_pt_ast:tree().

%% @doc Whether this replacement of `rewind_rewrites' notes nothing and changes nothing in an idle process.
-spec is_needless(Runtime :: module(), atom()) -> boolean().
is_needless(rewind_ets, Function) ->
    Function =:= read orelse Function =:= write;
is_needless(Runtime, _) ->
    lists:member(Runtime, [rewind_flags, rewind_lookup, rewind_names, rewind_outside, rewind_send]).

-spec choose(rewind_pt_ast:anno(), Idle :: tree(), Otherwise :: tree()) -> tree().
choose(A, Idle, Otherwise) ->
    {'case', A, rewind_pt_ast:invoke(A, never, erlang, get, [{atom, A, ?STATE}]), [
        rewind_pt_ast:clause(A, [{atom, A, undefined}], [Idle]),
        rewind_pt_ast:clause(A, [{var, A, '_'}], [Otherwise])
    ]}.
