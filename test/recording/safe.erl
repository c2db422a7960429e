%% A gen_statem that hides its code.
-module(safe).

-behaviour(gen_statem).
-compile({parse_transform, rewind_transform}).

-export([init/1, callback_mode/0, locked/3, format_status/1]).

init(Code) -> {ok, locked, Code}.

callback_mode() -> state_functions.

locked({call, From}, {open, Code}, Code) -> {next_state, open, Code, {reply, From, ok}}.

format_status(#{queue := Queue} = Status) ->
    Status#{data := hidden, queue := [{Type, {open, hidden}} || {Type, _} <- Queue]}.
