-module(managed_states).

-compile({parse_transform, rewind_transform}).
-define(MODE, [state_functions, state_enter]).
-define(OTHER, managed_events).
-include("statem_script.hrl").
