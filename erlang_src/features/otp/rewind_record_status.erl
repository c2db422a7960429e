%% @private
%% @doc Records a behaviour's state and message as its crash report would show them.
-module(rewind_record_status).

-export([serving/2, served/2, became/1]).

%% A gen_server, or a gen_statem.
-type subject() :: {module(), State :: term()} | {module(), State :: term(), Data :: term()}.

-define(HIDDEN, '(format_status failed)').

-spec show(subject(), Message :: [term()]) -> {State :: term(), Message :: [term()]}.
show(Subject, Message) ->
    [Module | Parts] = tuple_to_list(Subject),
    try
        case {erlang:function_exported(Module, format_status, 1), erlang:function_exported(Module, format_status, 2)} of
            {true, _} -> format(Subject, Message);
            {false, true} ->
                Dictionary = rewind_dictionary:get({Module, format_status, 2, 0}),
                {Module:format_status(terminate, [Dictionary | Parts]), Message};
            {false, false} when tuple_size(Subject) =:= 2 -> {hd(Parts), Message};
            {false, false} -> {list_to_tuple(Parts), Message}
        end
    catch
        _:_ -> {?HIDDEN, [?HIDDEN || _ <- Message]}
    end.

-spec format(subject(), [term()]) -> {term(), [term()]}.
format({Module, State}, []) ->
    {map_get(state, Module:format_status(#{state => State, log => []})), []};
format({Module, State}, [Message]) ->
    #{state := Shown, message := Told} =
        Module:format_status(#{state => State, message => Message, reason => normal, log => []}),
    {Shown, [Told]};
format({Module, State, Data}, Message) ->
    Queue = lists:map(fun rewind_statem_machine:event/1, Message),
    Status =
        #{state => State, data => Data, queue => Queue, postponed => [], timeouts => [], reason => normal, log => []},
    #{state := ShownState, data := ShownData} = Shown = Module:format_status(Status),
    case {Message, Shown} of
        {[], _} -> {{ShownState, ShownData}, []};
        {_, #{queue := [{_, _} = Event]}} -> {{ShownState, ShownData}, [rewind_statem_machine:message(Event)]};
        _ -> {{ShownState, ShownData}, [hidden]}
    end.

%% @doc A behaviour has consumed a message, and is about to run a callback for it.
-spec serving(subject(), Message :: term()) -> ok.
serving(Subject, Message) ->
    {Before, [Shown]} = show(Subject, [Message]),
    rewind_record:serving(callback(Subject, Message), Shown, Before).

%% @doc A gen_server's callback has returned this.
-spec served(module(), Result :: term()) -> ok.
served(Module, {reply, _, State}) -> became({Module, State});
served(Module, {reply, _, State, _}) -> became({Module, State});
served(Module, {noreply, State}) -> became({Module, State});
served(Module, {noreply, State, _}) -> became({Module, State});
served(_, _) -> ok.

-spec became(subject()) -> ok.
became(Subject) ->
    rewind_record:became(element(1, show(Subject, []))).

-spec callback(subject(), term()) -> rewind_record:site().
callback({Module, _}, {'$gen_call', _, _}) ->
    {Module, handle_call, 3, 0};
callback({Module, _}, {'$gen_cast', _}) ->
    {Module, handle_cast, 2, 0};
callback({Module, _}, _) ->
    {Module, handle_info, 2, 0};
callback({Module, State, _}, _) ->
    case is_atom(State) andalso erlang:function_exported(Module, State, 3) of
        true -> {Module, State, 3, 0};
        false -> {Module, handle_event, 4, 0}
    end.
