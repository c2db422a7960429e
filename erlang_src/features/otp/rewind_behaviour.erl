%% @private
%% @doc What managed behaviours have in common. The real OTP engine runs the process and calls the
%% callbacks, which the transform has wrapped. A wake-up arrives as an ordinary message, and the
%% wrapper then serves posts and redelivered messages itself.
-module(rewind_behaviour).

-export([starting/1, init/2, serve/3, arrive/1, next/2, close_callback/1, yield/0, finish/1]).
-export([is_wrapped/1, quit/1, terminating/1]).

-include("../../rewind_runtime.hrl").

%% @doc Whether this call of `Module:init/1' is the engine's.
-spec starting(module()) -> boolean().
starting(Module) ->
    not rewind_role:is_behaviour() andalso get('$initial_call') =:= {Module, init, 1} andalso
        case process_info(self(), current_stacktrace) of
            {_, [_, _, {Engine, init_it, _, _} | _]} -> Engine =:= gen_server orelse Engine =:= gen_statem;
            %% Where the caller cannot be seen, the initial call has to do.
            {_, Stack} -> length(Stack) < 3 andalso rewind_stack:is_shallow()
        end.

%% @doc Whether the callbacks of a loaded module go through the runtime.
-spec is_wrapped(module()) -> boolean().
is_wrapped(Module) ->
    erlang:function_exported(Module, ?WRAPPED, 0).

%% @doc Runs `Module:init/1'. The engine acknowledges the start as soon as this returns.
-spec init(module(), term()) -> term().
init(Module, Argument) ->
    {parent, Parent} = process_info(self(), parent),
    Point = rewind_proc_lib:adopt(Parent, none),
    rewind_role:manage(Parent),
    rewind_record:declare(Module),
    Init = fun() ->
        rewind_stack:protect(fun() -> Module:init(Argument) end, fun(Outcome) ->
            Closed = close_callback(Outcome),
            rewind_proc_lib:initialised(Closed),
            rewind_stack:deliver(Closed)
        end)
    end,
    try
        rewind_child:begin_at(server, Point, Init)
    after
        rewind_role:between_callbacks(Module),
        %% The engine will not call back before the next message.
        _ = ?IS_IDLE orelse (self() ! {?WAKE, 0})
    end.

%% @doc Between two callbacks, consumes the post that a wake-up announces, if there is nothing else
%% to attend to. `State' is the behaviour's, and `Resume' goes on from here.
-spec serve(rewind_engine:post_id(), State :: term(), Resume :: rewind_stack:action()) -> {message, term()} | none.
serve(Id, State, Resume) ->
    case (?IS_IDLE orelse rewind_course:is_plain() andalso rewind_stash:is_empty()) andalso rewind_engine:serve(Id) of
        {{_, From, direct, Message}, Point, Floor} ->
            Receipt = {received, #post{id = Id, from = From, kind = direct, message = Message}, first},
            Entries = if Point =:= none -> [Receipt]; true -> [point(Point, State, Resume), Receipt] end,
            rewind_stash:note_wake_up(Id),
            rewind_undo:settle(rewind_history:advance(Floor, Entries)),
            {message, Message};
        _ ->
            none
    end.

-spec point(rewind_engine:point(), State :: term(), rewind_stack:action()) -> #point{}.
point(Id, State, Resume) ->
    rewind_tracer:watch(),
    Place = #place{context = server, frames = [], resumable = true},
    Dictionary = [rewind_role:callback_state_entry(State) | rewind_dictionary:snapshot()],
    #point{id = Id, place = Place, action = Resume, dictionary = Dictionary, transactions = [], drop = none}.

%% @doc Takes over a message that the engine has received, and catches up with rollbacks. What is
%% due is then in the stash, in order.
-spec arrive(term()) -> ok.
arrive({?WAKE, Id}) ->
    rewind_sync:absorb(),
    _ = ?IS_IDLE orelse rewind_stash:make_due(Id),
    rewind_sync:guard_going_back();
arrive(Message) ->
    %% The engine would not pass on the exit signal of the process that it takes for its parent.
    _ = is_for_engine(Message) andalso rewind_role:forget_parent(),
    {Items, []} = rewind_tracking:admit(#bare{message = Message, unread = true}, []),
    rewind_stash:append(Items),
    rewind_sync:absorb(),
    rewind_sync:guard_going_back().

%% @doc Consumes the next message that is due, between two callbacks. `Resume' goes on from here.
%% A message that only the real engine understands is put back in the mailbox for it.
-spec next(#place{}, rewind_stack:action()) -> {message, term()} | {stop, Reason :: term()} | none.
next(Place, Resume) ->
    case rewind_stash:stash() of
        [vacancy | Stash] ->
            rewind_stash:set_stash(Stash),
            _ = rewind_history:is_speculative() andalso rewind_history:add_receipt(vacancy, first),
            next(Place, Resume);
        [#bare{unread = true} = Bare | Stash] ->
            {Items, Rest} = rewind_tracking:admit(Bare, Stash),
            rewind_stash:set_stash(Items ++ Rest),
            next(Place, Resume);
        [#bare{message = Message} = Bare | Stash] ->
            rewind_stash:set_stash(Stash),
            case is_for_engine(Message) of
                true ->
                    self() ! Message,
                    next(Place, Resume);
                false ->
                    %% Taking it may show the masking step to be stable, and the mask then goes without finding it.
                    IsVisible = rewind_mailbox:is_visible(Bare),
                    rewind_consume:bare(Bare, first),
                    case IsVisible of
                        true -> {message, Message};
                        false -> next(Place, Resume)
                    end
            end;
        [#post{} = Post | Stash] ->
            case rewind_mailbox:is_visible(Post) orelse rewind_stash:fatal_signal([Post]) of
                none ->
                    rewind_stash:set_stash(Stash),
                    rewind_stash:set_view([Post | rewind_stash:view()]),
                    next(Place, Resume);
                Visible ->
                    case rewind_consume:post(Post, first, Place, Resume, none) of
                        retry -> next(Place, Resume);
                        _ when Visible =:= true -> interpret(Post#post.message);
                        _ -> rewind_ending:die(element(3, Post#post.message))
                    end
            end;
        [] ->
            rewind_sync:release(),
            none
    end.

%% @doc Ends a turn.
-spec yield() -> ok.
yield() ->
    _ = rewind_role:take_callback_state(),
    rewind_sync:release().

-spec is_for_engine(term()) -> boolean().
is_for_engine({system, _, _}) -> true;
is_for_engine({'EXIT', From, _}) -> rewind_role:is_parent(From);
is_for_engine(_) -> false.

-spec interpret(term()) -> {message, term()} | {stop, term()}.
interpret({system, _, {terminate, Reason}}) ->
    {stop, Reason};
interpret({'EXIT', From, Reason} = Message) ->
    case is_for_engine(Message) andalso is_pid(From) of
        true -> {stop, Reason};
        false -> {message, Message}
    end;
interpret(Message) ->
    {message, Message}.

%% @doc The outcome of a callback, given that it has to close the checkpoints it opens.
-spec close_callback(rewind_stack:outcome()) -> rewind_stack:outcome().
close_callback(Outcome) ->
    case {rewind_ending:abandon(), Outcome} of
        {true, {Class, _, _}} when Class =/= throw ->
            Outcome;
        {LeftOpen, _} ->
            try
                _ = LeftOpen andalso rewind_error:raise(left_open),
                %% Its checkpoint may have failed without its noticing.
                rewind_sync:guard(),
                Outcome
            catch
                error:Reason:Stack -> {error, Reason, Stack}
            end
    end.

%% @doc Ends the behaviour speculatively, and returns once it may really stop.
-spec finish(Reason :: term()) -> ok.
finish(Reason) ->
    %% These callers have a monitor, by which they hear of the end.
    _ = track_stashed(0),
    rewind_ending:wait(Reason, fun linger/0).

%% Tracks what it can of the stash, past its first `Old' items, and gives all the callers there.
-spec track_stashed(Old :: non_neg_integer()) -> [pid()].
track_stashed(Old) ->
    {Before, New} = lists:split(Old, rewind_stash:stash()),
    Looked = admit_all(New),
    rewind_stash:set_stash(Before ++ Looked),
    rewind_sync:release(),
    [Caller || #bare{message = {'$gen_call', {Caller, _}, _}} <- New, ?IS_LOCAL(Caller)].

-spec admit_all([rewind_mailbox:item()]) -> [rewind_mailbox:item()].
admit_all([]) ->
    [];
admit_all([Item | Behind]) ->
    {Items, Rest} = rewind_tracking:admit(Item, Behind),
    Items ++ admit_all(Rest).

%% An order from its supervisor cannot wait. A caller has to hear of the end even if it is stable,
%% since the checkpoint that the end waits for may be blocked on it.
-spec linger() -> term().
linger() ->
    Match = fun
        ({'EXIT', From, _}) -> rewind_role:is_parent(From);
        ({'$gen_call', _, _}) -> true;
        (_) -> false
    end,
    case rewind_engine:block(idle, ?WAKE) andalso rewind_mailbox:scan(Match, {infinity, true}, infinity) of
        {ok, {'EXIT', _, _} = Order, _} ->
            rewind_engine:unpark(),
            self() ! Order,
            _ = rewind_engine:quit(),
            rewind_sync:absorb(),
            rewind_sync:guard_going_back(),
            stop;
        {ok, Call, Skipped} ->
            rewind_engine:unpark(),
            Old = length(rewind_stash:stash()),
            rewind_stash:append(rewind_mailbox:drain(Skipped) ++ [#bare{message = Call, unread = true}]),
            [rewind_engine:notice_late(Caller) || Caller <- track_stashed(Old)];
        woken ->
            rewind_engine:woken();
        false ->
            news
    end.

%% @doc The stable state for `terminate', given the engine's. There is none if the process has only
%% speculatively entered its loop.
-spec terminating(term()) -> {ok, term()} | none.
terminating(State) ->
    rewind_role:in_callback(),
    Stable =
        case not ?IS_IDLE andalso quit() andalso rewind_role:take_callback_state() of
            false -> {ok, State};
            {Before} -> {ok, Before};
            undefined -> none
        end,
    rewind_role:stop_wake_ups(receiver),
    rewind_sync:hand_back(),
    Stable.

%% For a behaviour that has to stop now: loses the checkpoints that it takes part in, and
%% restores its dictionary. True if that has undone anything.
-spec quit() -> boolean().
quit() ->
    _ = rewind_engine:quit(),
    rewind_sync:absorb(),
    case rewind_course:destination() of
        {#point{drop = Drop}, _} ->
            rewind_course:give_up(),
            rewind_sync:recover(),
            _ = Drop =:= none orelse Drop(),
            true;
        none ->
            false
    end.

%% @doc A turn that loses the checkpoints that the behaviour takes part in. It gives `Unchanged' if that undoes nothing.
-spec quit(Unchanged :: term()) -> rewind_stack:action().
quit(Unchanged) ->
    fun(_) ->
        _ = rewind_engine:quit(),
        rewind_sync:catch_up(),
        Unchanged
    end.
