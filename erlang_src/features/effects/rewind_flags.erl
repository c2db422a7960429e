%% @private
%% @doc Process flags and group leaders.
-module(rewind_flags).

-export([process_flag/3, process_flag/4, group_leader/3]).

-compile({no_auto_import, [process_flag/3]}).

-include("../../rewind_runtime.hrl").

-spec process_flag(rewind_effects:site(), term(), term()) -> term().
process_flag(_, Flag, Value) ->
    Speculative = rewind_effects:begin_change(),
    Links = [Link || Speculative, {Flag, Value} =:= {trap_exit, true}, Link <- element(2, process_info(self(), links))],
    Old = process_flag(Flag, Value),
    Undo = fun() ->
        _ = process_flag(Flag, Old),
        Old =:= false andalso untrap(Links)
    end,
    _ = Speculative andalso Old =/= Value andalso rewind_history:add_effect(Undo, none),
    Old.

-spec process_flag(rewind_effects:site(), pid(), save_calls, non_neg_integer()) -> non_neg_integer().
process_flag(_, Pid, Flag, Value) ->
    Speculative = rewind_effects:begin_change(),
    _ = Speculative andalso rewind_ended:has_ended(Pid) andalso error(badarg, [Pid, Flag, Value]),
    Old = erlang:process_flag(Pid, Flag, Value),
    _ = Speculative andalso undo_if_alive(fun() -> erlang:process_flag(Pid, Flag, Old) end),
    Old.

-spec group_leader(rewind_effects:site(), pid(), pid()) -> true.
group_leader(Site, Leader, Pid) when is_pid(Pid), node(Pid) =/= node() ->
    rewind_effects:report(Site, {erlang, group_leader, 2}),
    group_leader(Leader, Pid);
group_leader(_, Leader, Pid) ->
    Before = is_pid(Pid) andalso rewind_effects:begin_shared_change() andalso process_info(Pid, group_leader),
    _ = is_tuple(Before) andalso rewind_ended:has_ended(Pid) andalso error(badarg, [Leader, Pid]),
    group_leader(Leader, Pid),
    _ = [undo_if_alive(fun() -> group_leader(Old, Pid) end) || {group_leader, Old} <- [Before]],
    true.

-spec undo_if_alive(fun(() -> term())) -> ok.
undo_if_alive(Undo) ->
    rewind_history:add_effect(fun() -> try Undo() catch error:badarg -> ok end end, none).

%% The exit signals that only the undone flag made messages of have their effect after all.
-spec untrap([pid() | port()]) -> ok.
untrap([]) ->
    ok;
untrap(Links) ->
    {links, Remaining} = process_info(self(), links),
    Broken = maps:from_keys(Links -- Remaining, true),
    IsSignal = fun
        ({'EXIT', From, _}) -> is_map_key(From, Broken);
        (_) -> false
    end,
    Stashed = [Message || #bare{message = Message} <- rewind_stash:stash(), IsSignal(Message)],
    rewind_stash:purge(IsSignal),
    _ = [exit(self(), Reason) || {_, _, Reason} <- Stashed ++ signals(Broken), Reason =/= normal],
    ok.

-spec signals(#{pid() | port() => true}) -> [{'EXIT', pid() | port(), term()}].
signals(Broken) when map_size(Broken) =:= 0 ->
    [];
signals(Broken) ->
    receive
        {'EXIT', From, _} = Signal when is_map_key(From, Broken) -> [Signal | signals(maps:remove(From, Broken))]
    after 0 -> []
    end.
