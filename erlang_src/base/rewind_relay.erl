%% @private
%% @doc Sends released messages for the processes that sent them.
-module(rewind_relay).

-export([send/1, is_buffered/1]).

-spec send([{To :: term(), Message :: term()}]) -> ok.
send(Parcels) ->
    Buffered =
        lists:filter(fun is_buffered/1, lists:usort([To || {To, _} <- Parcels, is_pid(To), node(To) =:= node()])),
    flush(Buffered),
    lists:foreach(fun send_one/1, Parcels),
    flush(Buffered).

%% @doc Under contention the VM gives such a mailbox a buffer per sender, and empties those in any
%% order. A message that one process sends for another could then pass, or be passed by, its own.
-spec is_buffered(pid()) -> boolean().
is_buffered(Pid) ->
    process_info(Pid, message_queue_data) =:= {message_queue_data, off_heap}.

%% To count a mailbox, the VM has to empty its buffers.
-spec flush([pid()]) -> ok.
flush(Pids) ->
    lists:foreach(fun(Pid) -> process_info(Pid, message_queue_len) end, Pids).

-spec send_one({term(), term()}) -> term().
send_one({To, Message}) ->
    try
        To ! Message
    catch
        %% A port may have closed, or a name gone, since the message was held.
        error:badarg -> ok
    end.
