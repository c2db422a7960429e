-module(managed_events).

-compile({parse_transform, rewind_transform}).
-define(MODE, handle_event_function).
-define(OTHER, managed_states).
-include("statem_script.hrl").
