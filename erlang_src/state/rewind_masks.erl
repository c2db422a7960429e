%% @private
%% @doc What acts as removed until the present step is undone or stable: monitors, timers and tables. The ends and
%% the posts that the process has come to depend on are noted in the same way.
-module(rewind_masks).

-export([add/1, has/1, hides/1]).
-export_type([t/0]).

-include("../rewind_runtime.hrl").
-include("rewind_state.hrl").

-opaque t() :: #{term() => true}.

-spec add(term()) -> ok.
add(Key) ->
    _ = has(Key) orelse begin
        Remove = fun() -> rewind_state:set_masks(maps:remove(Key, read())) end,
        rewind_state:set_masks((read())#{Key => true}),
        rewind_history:add_effect(Remove, Remove)
    end,
    ok.

-spec has(term()) -> boolean().
has(Key) ->
    is_map_key(Key, read()).

%% @doc Whether the message is that of a masked monitor or timer.
-spec hides(Message :: term()) -> boolean().
hides({_, Monitor, Kind, _, _}) when Kind =:= process; Kind =:= port -> has(Monitor);
hides({[alias | Alias], _}) -> has(Alias);
hides({timeout, Timer, _}) -> has(Timer);
hides(_) -> false.

-spec read() -> t().
read() -> ?PIECE(masks, #{}).
