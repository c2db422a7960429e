%% @private
%% @doc What the engine knows of checkpoints, in the shapes of the public interface.
-module(rewind_inspect).

-export([active/0, info/1, history/1, stats/0, resolve/2]).

-include("../rewind_runtime.hrl").

-spec active() -> [#rewind_checkpoint{}].
active() ->
    case not ?IS_IDLE andalso rewind_sync:step(fun rewind_engine:active/0) of
        Labelled when is_list(Labelled) -> checkpoints(Labelled);
        _ -> []
    end.

-spec info(#rewind_checkpoint{}) -> rewind:info().
info(#rewind_checkpoint{resource = Resource}) ->
    Info = rewind_query:info(Resource),
    case {rewind_query:status(Resource), Info} of
        {{{rolled_back, {lost, _}}, _, _}, _} ->
            #{status => rolled_back, cause => lost};
        {{{rolled_back, Cause}, _, _}, _} ->
            #{status => rolled_back, cause => Cause};
        {{Status, Owner, Attempt}, {{_, Label}, Participants, DependsOn, Held, Irreversible}} when Status =/= settled ->
            with_nodes(Resource, #{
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
    case rewind_query:history(Resource) of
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

%% Completes the info of an unsettled checkpoint. The engine numbers its proxies with integers.
-spec with_nodes(reference(), map()) -> rewind:info().
with_nodes(Resource, #{owner := Owner, participants := Participants} = Local) ->
    Known = Local#{participants := [Pid || Pid <- Participants, is_pid(Pid)]},
    Info = if is_pid(Owner) -> Known; true -> maps:without([owner, label, attempt], Known) end,
    case rewind_query:abroad(Resource) of
        {Origin, Nodes, Decider} ->
            Fields =
                [{origin, binary_to_atom(Origin)} || is_binary(Origin)] ++
                    [{nodes, [binary_to_atom(Node) || Node <- Nodes]} || Nodes =/= []] ++
                    [{in_doubt, binary_to_atom(Decider)} || is_binary(Decider)],
            maps:merge(Info, maps:from_list(Fields));
        stable ->
            Info
    end.

-spec stats() -> rewind:stats().
stats() ->
    maps:from_list([{in_doubt, rewind_query:in_doubt()} | rewind_query:stats()]).

-spec resolve(node(), commit | rollback) -> non_neg_integer().
resolve(Node, Outcome) ->
    Count = rewind_query:resolve(Node, Outcome =:= commit),
    rewind_carrier:work(''),
    Count.
