%% The body of a gen_statem that does what its events say. The including module gives ?MODE, and
%% ?OTHER as the module that it may change to. The data has a log of every callback.
-behaviour(gen_statem).

-export([init/1, callback_mode/0, handle_event/4, a/3, b/3, c/3, terminate/3, code_change/4, format_status/1]).

init(Fun) -> Fun().

callback_mode() -> ?MODE.

a(Type, Content, Data) -> event(Type, Content, a, Data).
b(Type, Content, Data) -> event(Type, Content, b, Data).
c(Type, Content, Data) -> event(Type, Content, c, Data).

handle_event(Type, Content, State, Data) -> event(Type, Content, State, Data).

%% A fun is given the event, and a script is a term that statem_scripts interprets.
event(Type, {run, Fun}, State, Data) ->
    Fun(Type, State, Data);
event(enter, Old, State, #{on_enter := Fun} = Data) ->
    Fun(Old, State, Data);
event(Type, Content, State, Data) ->
    _ = [
        gen_server:call(Helper, read, infinity)
     || #{helper := Helper} <- [Data], statem_scripts:consults(Type, Content, Data)
    ],
    statem_scripts:result({?MODE, ?OTHER}, Type, Content, State, Data).

terminate(Reason, State, Data) ->
    [rewind_test:tell(Pid, {terminated, {Reason, State, maps:get(log, Data)}}) || #{observer := Pid} <- [Data]].

code_change(_, State, #{log := Log} = Data, Extra) -> {ok, State, Data#{log := [{upgraded, Extra} | Log]}}.

format_status(#{data := Data} = Status) -> Status#{data := {formatted, maps:get(log, Data)}}.
