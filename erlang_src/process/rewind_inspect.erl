%% @private
%% @doc What the engine knows of checkpoints, in the shapes of the public interface.
-module(rewind_inspect).

-export([active/0, info/1, history/1]).

-include("../rewind_runtime.hrl").

-spec active() -> [#rewind_checkpoint{}].
active() ->
    case get(?STATE) =/= undefined andalso rewind_history:step(active) of
        Labelled when is_list(Labelled) -> checkpoints(Labelled);
        _ -> []
    end.

-spec info(#rewind_checkpoint{}) -> rewind:info().
info(#rewind_checkpoint{resource = Resource}) ->
    Info = rewind_engine:ask({info, Resource}),
    case {rewind_engine:ask({status, Resource}), Info} of
        {{{rolled_back, {lost, _}}, _, _}, _} ->
            #{status => rolled_back, cause => lost};
        {{{rolled_back, Cause}, _, _}, _} ->
            #{status => rolled_back, cause => Cause};
        {{Status, Owner, Attempt}, {{_, Label}, Participants, DependsOn, Held, Irreversible}} when Status =/= settled ->
            rewind_cluster:info(Resource, #{
                status => Status,
                owner => Owner,
                label => Label,
                attempt => Attempt,
                participants => Participants,
                depends_on => checkpoints(DependsOn),
                held => Held,
                irreversible => Irreversible
            });
        {{Status, _, _}, _} ->
            #{status => Status}
    end.

-spec history(#rewind_checkpoint{}) -> [rewind:event()].
history(#rewind_checkpoint{resource = Resource}) ->
    case rewind_engine:ask({history, Resource}) of
        closed -> [];
        Events -> [(detail(Type, Detail))#{type => Type, pid => Pid} || {Pid, Type, Detail} <- Events, is_pid(Pid)]
    end.

-spec detail(atom(), term()) -> map().
detail(_, Nobody) when Nobody =:= none; is_integer(Nobody) -> #{};
detail(Type, {Checkpoint, _}) when Type =:= check; Type =:= commit -> #{checkpoint => Checkpoint};
detail(send, Pid) -> #{to => Pid};
detail(spawn, Pid) -> #{child => Pid};
detail(Type, Pid) when Type =:= 'receive'; Type =:= observe -> #{from => Pid};
detail(irreversible, Report) -> Report.

-spec checkpoints([{#rewind_checkpoint{}, Label :: term()}]) -> [#rewind_checkpoint{}].
checkpoints(Labelled) ->
    [Checkpoint || {Checkpoint, _} <- Labelled].
