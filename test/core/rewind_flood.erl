%% A contended mailbox, in code that is not instrumented.
-module(rewind_flood).

-export([flood/1, collect/1]).

%% Keeps sending, without filling the memory, for as long as the process lives.
flood(Pid) ->
    _ = [Pid ! noise || _ <- lists:seq(1, 100)],
    case process_info(Pid, message_queue_len) of
        undefined -> ok;
        {_, Length} when Length > 10000 -> timer:sleep(1), flood(Pid);
        _ -> erlang:yield(), flood(Pid)
    end.

%% Receives so many `{Sender, Item}', and gives each sender's items.
collect(Count) ->
    collect(Count, #{}).

collect(0, Items) ->
    maps:map(fun(_, Reversed) -> lists:reverse(Reversed) end, Items);
collect(Count, Items) ->
    receive
        noise -> collect(Count, Items);
        {Sender, Item} -> collect(Count - 1, Items#{Sender => [Item | maps:get(Sender, Items, [])]})
    end.
