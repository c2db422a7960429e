%% A gen_server that hides its state the way OTP did before release 25.
-module(old_vault).

-behaviour(gen_server).
-compile([{parse_transform, rewind_transform}, nowarn_deprecated_callback]).

-export([init/1, handle_call/3, handle_cast/2, format_status/2]).

init(Secret) -> {ok, Secret}.

handle_call(double, _, Secret) -> {reply, ok, Secret ++ Secret}.

handle_cast(_, Secret) -> {noreply, Secret}.

format_status(_, [_, Secret]) -> {length, length(Secret)}.
