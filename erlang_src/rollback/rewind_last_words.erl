%% @private
%% @doc Keeps the signals of a killed process behind its messages. The VM sends the signals at once,
%% while the messages may still be posts, or with a worker.
-module(rewind_last_words).

-export([overtaker/1, sort_out/0, put_first/1, await/1]).

-include("../rewind_runtime.hrl").

%% @doc The process whose death the message tells of, if a message of that one may be behind it.
-spec overtaker(Message :: term()) -> pid() | none.
overtaker(Message) ->
    Dead = signaller(Message),
    case ?IS_LOCAL(Dead) andalso rewind_engine:has_last_words(Dead) of
        true ->
            %% The engine may hear of the death later than this, and it decides which posts stand.
            ok = rewind_query:gone(Dead),
            Dead;
        false ->
            none
    end.

-spec signaller(term()) -> rewind_monitor_notes:watched().
signaller({'EXIT', Pid, _}) when is_pid(Pid) -> Pid;
signaller({_, Monitor, process, Pid, _}) when is_reference(Monitor), is_pid(Pid) -> Pid;
signaller({_, Monitor, process, {_, _}, _}) when is_reference(Monitor) -> rewind_monitor_notes:watched_by(Monitor);
signaller(_) -> none.

%% @doc Waits for the workers that carry messages from or to this process, and mends the order.
-spec sort_out() -> ok.
sort_out() ->
    rewind_engine:await_relays(),
    put_first(rewind_engine:overtaken()).

%% @doc Puts all that these dead processes have sent ahead of their signals.
-spec put_first([pid()]) -> ok.
put_first([]) ->
    ok;
put_first(Pids) ->
    Dead = maps:from_keys(Pids, true),
    IsSignal = fun(Item) -> is_record(Item, bare) andalso is_map_key(signaller(Item#bare.message), Dead) end,
    {Stash, View} = {rewind_stash:stash(), rewind_stash:view()},
    %% Uninstrumented receives do not see the stash, so the mailbox stays as it is if it can.
    case lists:any(IsSignal, Stash ++ [#bare{message = Message} || Message <- rewind_mailbox:inspect(messages)]) of
        false ->
            ok;
        true ->
            {Posts, Others} = lists:partition(fun(#post{from = From}) -> is_map_key(From, Dead) end, View),
            {Signals, Messages} = lists:partition(IsSignal, Stash ++ rewind_mailbox:drain()),
            rewind_stash:reorder(Messages ++ Posts ++ Signals, Others)
    end.

%% @doc Returns once what a dead process has had released to this one is in the mailbox.
-spec await(pid()) -> ok.
await(Dead) ->
    %% This waits for a commit that is releasing it.
    ok = rewind_query:gone(Dead),
    rewind_engine:await_relays().
