%% @private
%% @doc Elixir's `Registry' learns of a process's end through a link, and an undone spawn cuts its links.
-module(rewind_registry).

-export([awaits_exit/2, leave/1, with_value/1]).

%% @doc Whether the link is a registry's, to an uninstrumented process: one that will not leave by itself.
-spec awaits_exit(Linked :: pid(), pid()) -> boolean().
awaits_exit(Linked, Pid) ->
    is_partition(Linked) andalso rewind_query:role(Pid) =:= unknown.

%% The process that a registry links to those with keys in it.
-spec is_partition(pid() | port()) -> boolean().
is_partition(Pid) ->
    is_pid(Pid) andalso node(Pid) =:= node() andalso process_info(Pid, registered_name) =/= [] andalso
        proc_lib:translate_initial_call(Pid) =:= {'Elixir.Registry.Partition', init, 1}.

%% @doc Gives up the caller's keys in the registries that it is linked to.
-spec leave(Links :: [pid() | port()]) -> ok.
leave(Links) ->
    lists:foreach(fun leave_partition/1, lists:filter(fun is_partition/1, Links)).

-spec leave_partition(pid()) -> term().
leave_partition(Partition) ->
    Module = module(),
    try
        {dictionary, Dictionary} = process_info(Partition, dictionary),
        [Registry | _] = proplists:get_value('$ancestors', Dictionary),
        [Module:unregister(Registry, Key) || Key <- Module:keys(Registry, self())]
    catch
        %% The registry has stopped, and the keys are gone with it.
        error:_ -> ok
    end.

%% @doc A `via' name that the caller holds, in the form that registers it with its present value.
-spec with_value(tuple()) -> {Registry :: atom(), Key :: term(), Value :: term()}.
with_value(Name) ->
    {Registry, Key} = {element(1, Name), element(2, Name)},
    [Value] = (module()):values(Registry, Key, self()),
    {Registry, Key, Value}.

%% Not a literal, since the module is there only where Elixir is.
-spec module() -> module().
module() ->
    list_to_existing_atom("Elixir.Registry").
