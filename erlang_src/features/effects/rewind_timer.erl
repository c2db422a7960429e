%% @private
%% @doc Timers, of `erlang' and of `timer'. The caller always gets a real timer's reference.
%%
%% One that is set speculatively points at Rewind, which acts for the step that set it: by a post
%% while that is speculative, for real once it is stable, and not at all if it is undone. One that
%% is cancelled speculatively is really cancelled, and a rollback sets another in its place.
-module(rewind_timer).

-export([set/2, cancel_timer/2, cancel_timer/3, read_timer/2, read_timer/3]).
-export([schedule/2, cancel/2]).
-export([expired/2, fire/2]).

-include("../../rewind_runtime.hrl").

%% `timer:cancel/1' does not say whether it came in time, so it is not tried this close to the end.
-define(MARGIN, 10).

-type site() :: rewind_effects:site().
-type action() :: {send, To :: term(), Message :: term()} | {apply, module(), atom(), list()}.

%% @doc `erlang:send_after' and `erlang:start_timer'.
-spec set(site(), {erlang, send_after | start_timer, list()}) -> reference().
set(_, {erlang, Function, [Time, To, Message | Options] = Arguments}) ->
    IsLocal = is_atom(To) orelse (?IS_LOCAL(To)),
    case IsLocal andalso step_token() of
        false ->
            arm(Function, Arguments);
        Token ->
            Timer =
                try
                    arm(start_timer, [Time, worker(), {Token, Function, To, Message} | Options])
                catch
                    %% The original call gives this error its usual form.
                    error:badarg -> arm(Function, Arguments)
                end,
            rewind_history:add_effect(fun() -> erlang:cancel_timer(rewind_timer_notes:take(Timer)) end, none),
            Timer
    end.

-spec arm(send_after | start_timer, list()) -> reference().
arm(Function, [Time, To, Message | Rest]) ->
    Options = case Rest of [] -> []; [Given] -> Given end,
    case Function of
        send_after -> note(erlang:send_after(Time, To, Message, Options), To, Message);
        start_timer ->
            Timer = erlang:start_timer(Time, To, Message, Options),
            note(Timer, To, {timeout, Timer, Message})
    end.

-spec note(reference(), pid() | atom(), term()) -> reference().
note(Timer, To, Message) ->
    rewind_timer_notes:add(Timer, {Timer, {erlang, To, Message}}),
    Timer.

-spec step_token() -> reference() | false.
step_token() ->
    case not ?IS_IDLE andalso rewind_course:is_tracked() of
        true ->
            case rewind_sync:step(fun rewind_engine:step_token/0) of
                stable -> false;
                Token -> Token
            end;
        _ ->
            false
    end.

%% Always the same one, which keeps the process's timers in order.
-spec worker() -> atom().
worker() ->
    rewind_services:worker(erlang:phash2(self())).

-spec cancel_timer(site(), reference()) -> non_neg_integer() | false.
cancel_timer(Site, Timer) ->
    cancel_timer(Site, Timer, []).

-spec cancel_timer(site(), reference(), list()) -> non_neg_integer() | false | ok.
cancel_timer(Site, Timer, Options) ->
    case is_reference(Timer) andalso manner(Options, [async, info], #{async => false, info => true}) of
        false ->
            _ = rewind_known_options:check(Site, {erlang, cancel_timer, 2}, Options),
            erlang:cancel_timer(Timer, Options);
        Manner ->
            Speculative = rewind_effects:begin_change(),
            case rewind_timer_notes:find(Timer) of
                {Timer, {erlang, To, _}} when not Speculative, not is_atom(To) ->
                    erlang:cancel_timer(rewind_timer_notes:take(Timer), Options);
                none when not Speculative -> erlang:cancel_timer(Timer, Options);
                none -> answer(cancel_timer, Timer, defer(Timer), Manner);
                Note ->
                    Left = not has_lapsed(Note) andalso disarm(Timer, Note, Speculative),
                    answer(cancel_timer, Timer, Left, Manner)
            end
    end.

%% The VM cancels a timer when the process that it points at ends.
-spec has_lapsed(rewind_timer_notes:note()) -> boolean().
has_lapsed({_, {erlang, To, _}}) when is_pid(To) ->
    rewind_ended:has_ended(To);
has_lapsed({_, {erlang, Name, {timeout, _, {_, _, To, _}}}}) when is_pid(To) ->
    Name =:= worker() andalso (rewind_ended:has_ended(To) orelse not is_process_alive(To));
has_lapsed(_) ->
    false.

-spec disarm(reference(), rewind_timer_notes:note(), Speculative :: boolean()) -> non_neg_integer() | false.
disarm(_, cancelled, _) ->
    false;
disarm(Timer, {_, {erlang, To, Message} = Again}, Speculative) ->
    case erlang:cancel_timer(rewind_timer_notes:take(Timer)) of
        false ->
            %% The caller may look for the message next, so it must not still be with the worker.
            _ = To =:= worker() andalso try gen_server:call(To, flush, infinity) catch exit:_ -> ok end,
            false;
        Left when Speculative ->
            Due = erlang:monotonic_time(millisecond) + Left + 1,
            Undo = fun() ->
                rewind_timer_notes:add(Timer, {erlang:send_after(Due, To, Message, [{abs, true}]), Again})
            end,
            rewind_history:add_effect(Undo, none),
            Left;
        Left ->
            Left
    end.

%% Without a note the timer could not be set again, so it runs on until the cancel is stable.
-spec defer(reference()) -> non_neg_integer() | false.
defer(Timer) ->
    case erlang:read_timer(Timer) of
        false ->
            false;
        Left ->
            rewind_timer_notes:add(Timer, cancelled),
            Settle = fun() -> erlang:cancel_timer(rewind_timer_notes:take(Timer)) =:= false andalso flush(Timer) end,
            rewind_history:add_effect(fun() -> rewind_timer_notes:take(Timer) end, Settle),
            rewind_masks:add(Timer),
            Left
    end.

-spec flush(reference()) -> ok.
flush(Timer) ->
    rewind_discard:about([{timeout, Timer}]),
    receive
        {timeout, Timer, _} -> ok
    after 0 -> ok
    end.

-spec read_timer(site(), reference()) -> non_neg_integer() | false.
read_timer(Site, Timer) ->
    read_timer(Site, Timer, []).

-spec read_timer(site(), reference(), list()) -> non_neg_integer() | false | ok.
read_timer(_, Timer, Options) ->
    case is_reference(Timer) andalso manner(Options, [async], #{async => false, info => true}) of
        false ->
            erlang:read_timer(Timer, Options);
        Manner ->
            case rewind_timer_notes:find(Timer) of
                none -> answer(read_timer, Timer, erlang:read_timer(Timer), Manner);
                cancelled -> answer(read_timer, Timer, false, Manner);
                {Real, _} = Note ->
                    answer(read_timer, Timer, not has_lapsed(Note) andalso erlang:read_timer(Real), Manner)
            end
    end.

-type manner() :: #{async := boolean(), info := boolean()}.

-spec manner(Options :: term(), [async | info], manner()) -> manner() | false.
manner([], _, Manner) -> Manner;
manner([{Key, Flag} | Options], Keys, Manner) when is_boolean(Flag) ->
    lists:member(Key, Keys) andalso manner(Options, Keys, Manner#{Key := Flag});
manner(_, _, _) -> false.

-spec answer(cancel_timer | read_timer, reference(), Result, manner()) -> Result | ok.
answer(_, _, _, #{info := false}) ->
    ok;
answer(_, _, Result, #{async := false}) ->
    Result;
answer(Tag, Timer, Result, _) ->
    _ = rewind_send:send(self(), {Tag, Timer, Result}),
    ok.

%% @doc The functions of `timer' that set one.
-spec schedule(site(), {timer, atom(), list()}) -> {ok, timer:tref()} | {error, term()}.
schedule(Site, {timer, Function, [Time | Rest] = Arguments}) ->
    Action = not ?IS_IDLE andalso action(Function, Rest),
    Repeats = Function =:= send_interval orelse Function =:= apply_interval,
    case Action of
        {send, To, _} when Repeats, To =/= self() ->
            %% It has to last as long as its receiver, which only a timer that points there does.
            rewind_effects:report(Site, {timer, Function, length(Arguments)}),
            apply(timer, Function, Arguments);
        _ ->
            case Action =/= false andalso step_token() of
                false ->
                    start(Function, Time, Rest);
                Token ->
                    Setter = if Repeats -> apply_interval; true -> apply_after end,
                    Result = start(Setter, Time, [?MODULE, fire, [Token, Action]]),
                    Undo = fun(Timer) -> fun() -> timer:cancel(rewind_timer_notes:take(Timer)) end end,
                    _ = [rewind_history:add_effect(Undo(Timer), none) || {ok, Timer} <- [Result]],
                    Result
            end
    end.

-spec action(atom(), list()) -> action() | false.
action(Send, [Message]) when Send =:= send_after; Send =:= send_interval -> {send, self(), Message};
action(Send, [To, Message]) when Send =:= send_after; Send =:= send_interval ->
    (is_pid(To) orelse is_atom(To) orelse is_tuple(rewind_address:resolve(To)) orelse is_local_name(To)) andalso
        {send, To, Message};
action(exit_after, [Reason]) -> action(exit_after, [self(), Reason]);
action(exit_after, [Target, Reason]) -> {apply, timer, exit_after, [0, Target, Reason]};
action(kill_after, Target) -> action(exit_after, Target ++ [kill]);
action(_, [M, F, A]) -> is_atom(M) andalso is_atom(F) andalso is_list(A) andalso {apply, M, F, A}.

-spec is_local_name(term()) -> boolean().
is_local_name({Name, Node}) -> is_atom(Name) andalso Node =:= node();
is_local_name(_) -> false.

-spec start(atom(), term(), list()) -> {ok, timer:tref()} | {error, term()}.
start(Function, Time, Rest) ->
    Now = erlang:monotonic_time(millisecond),
    Result = apply(timer, Function, [Time | Rest]),
    Once = Function =/= send_interval andalso Function =/= apply_interval,
    _ = [rewind_timer_notes:add(Timer, {Timer, {timer, Now + Time, Function, Rest}}) || Once, {ok, Timer} <- [Result]],
    Result.

%% @doc `timer:cancel/1'.
-spec cancel(site(), timer:tref()) -> {ok, cancel} | {error, term()}.
cancel(Site, Timer) ->
    Speculative = rewind_effects:begin_change(),
    case rewind_timer_notes:find(Timer) of
        {_, {timer, Due, Function, Rest} = Again} when Speculative ->
            Left = fun() -> max(0, Due - erlang:monotonic_time(millisecond)) end,
            Cancel = fun() -> timer:cancel(rewind_timer_notes:take(Timer)) end,
            Set = fun() -> apply(timer, Function, [Left() | Rest]) end,
            Undo = fun() -> [rewind_timer_notes:add(Timer, {Real, Again}) || {ok, Real} <- [Set()]] end,
            case Left() > ?MARGIN of
                true -> rewind_history:add_effect(Undo, none), Cancel();
                false -> rewind_history:add_effect(none, Cancel), {ok, cancel}
            end;
        {_, {timer, _, _, _}} ->
            timer:cancel(rewind_timer_notes:take(Timer));
        _ ->
            %% An atom is how a caller says that it has no timer.
            _ = Speculative andalso not is_atom(Timer) andalso rewind_effects:report(Site, {timer, cancel, 1}),
            timer:cancel(Timer)
    end.

%% @doc For the worker that has got the message of a timer that was set speculatively.
-spec expired(reference(), {Token :: reference(), send_after | start_timer, pid() | atom(), term()}) -> ok.
expired(_, {Token, send_after, To, Message}) -> fire(Token, {send, To, Message});
expired(Timer, {Token, start_timer, To, Message}) -> fire(Token, {send, To, {timeout, Timer, Message}}).

-spec fire(Token :: reference(), action()) -> ok.
fire(Token, {send, To, Message}) ->
    Send = fun() -> rewind_relay:send([{To, Message}]) end,
    case rewind_address:resolve(To) of
        none -> ok;
        Pid when ?IS_LOCAL(Pid) -> act_for(Token, Pid, Message, Send);
        Other -> act_for(Token, rewind_address:key(Other), {Other, Message}, Send)
    end;
fire(Token, {apply, M, F, A}) ->
    Apply = fun() -> timer:apply_after(0, M, F, A) end,
    act_for(Token, on_commit, Apply, Apply).

-spec act_for(reference(), pid() | non_neg_integer() | on_commit, term(), IfStable :: fun(() -> term())) -> ok.
act_for(Token, Target, Body, IfStable) ->
    _ = rewind_query:act_for(Token, Target, Body) =:= stable andalso IfStable(),
    ok.
