-module(plain_states).

-define(MODE, [state_functions, state_enter]).
-define(OTHER, plain_events).
-include("statem_script.hrl").
