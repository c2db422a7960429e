-module(plain_events).

-define(MODE, handle_event_function).
-define(OTHER, plain_states).
-include("statem_script.hrl").
