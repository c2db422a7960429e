%% @private
%% @doc A behaviour's state and message as its crash report would show them.
-module(rewind_record_status).

-export([show/2]).
-export_type([subject/0]).

%% A gen_server, or a gen_statem.
-type subject() :: {module(), State :: term()} | {module(), State :: term(), Data :: term()}.

-define(HIDDEN, '(format_status failed)').

-spec show(subject(), Message :: [term()]) -> {State :: term(), Message :: [term()]}.
show(Subject, Message) ->
    [Module | Parts] = tuple_to_list(Subject),
    try
        case {erlang:function_exported(Module, format_status, 1), erlang:function_exported(Module, format_status, 2)} of
            {true, _} -> format(Subject, Message);
            {false, true} -> {Module:format_status(terminate, [rewind_dictionary:get({Module, format_status, 2, 0}) | Parts]), Message};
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
    #{state := Shown, message := Told} = Module:format_status(#{state => State, message => Message, reason => normal, log => []}),
    {Shown, [Told]};
format({Module, State, Data}, Message) ->
    Queue = lists:map(fun rewind_statem_machine:event/1, Message),
    Status = #{state => State, data => Data, queue => Queue, postponed => [], timeouts => [], reason => normal, log => []},
    #{state := ShownState, data := ShownData} = Shown = Module:format_status(Status),
    case {Message, Shown} of
        {[], _} -> {{ShownState, ShownData}, []};
        {_, #{queue := [{_, _} = Event]}} -> {{ShownState, ShownData}, [rewind_statem_machine:message(Event)]};
        _ -> {{ShownState, ShownData}, [hidden]}
    end.
