%% A process that Rewind cannot take back. Whatever reaches it has happened.
-module(torture_outsider).

-export([start/0, message/1]).

start() -> spawn(fun() -> loop(#{}) end).

message(Entry) -> {told, self(), Entry, payload(Entry)}.

%% It has terms that are copied and terms that are not, and shows if a message was damaged while it was held.
payload({_, N}) -> {N / 3, integer_to_binary(N), erlang:make_tuple(20, N)}.

%% A sender numbers the messages of one transaction upwards.
loop(Newest) ->
    receive
        {told, Sender, {Id, N} = Entry, Payload} = Message when is_integer(N) ->
            Payload =:= payload(Entry) orelse torture_journal:violation(message_damaged, Message),
            Last = maps:get({Sender, Id}, Newest, 0),
            N < Last andalso torture_journal:violation(out_of_order, #{entry => Entry, came_after => Last}),
            torture_journal:note({effect, outsider, Entry}),
            loop(Newest#{{Sender, Id} => N});
        Message ->
            torture_journal:stray(outsider, Message),
            loop(Newest)
    end.
