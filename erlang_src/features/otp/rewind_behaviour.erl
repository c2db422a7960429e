%% @private
%% @doc What managed behaviours have in common. The real OTP engine runs the process and calls the
%% callbacks, which the transform has wrapped. A wake-up arrives as an ordinary message, and the
%% wrapper then serves posts and redelivered messages itself.
-module(rewind_behaviour).

-export([starting/1, init/2, manage/1, arrive/1, next/2, close_callback/1, finish/1]).
-export([is_wrapped/1, terminating/1, resign/1]).

-include("../../rewind_runtime.hrl").

%% @doc Whether this call of `Module:init/1' is the engine's.
-spec starting(module()) -> boolean().
starting(Module) ->
    get(?GAP) =:= undefined andalso get('$initial_call') =:= {Module, init, 1} andalso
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
    Point = rewind_spawn:adopt(Parent),
    manage(Parent),
    rewind_record:declare(Module),
    Init = fun() ->
        rewind_stack:protect(fun() -> Module:init(Argument) end, fun(Outcome) ->
            Closed = close_callback(Outcome),
            rewind_proc_lib:initialised(Closed),
            rewind_stack:deliver(Closed)
        end)
    end,
    try
        rewind_spawn:begin_at(server, Point, Init)
    after
        put(?GAP, Module),
        %% The engine will not call back before the next message.
        _ = get(?STATE) =:= undefined orelse (self() ! {?WAKE, 0})
    end.

%% @doc Makes the calling process a managed behaviour, in the middle of a callback.
-spec manage(Parent :: term()) -> ok.
manage(Parent) ->
    {links, Links} = process_info(self(), links),
    _ = lists:member(Parent, Links) andalso put(?PARENT, Parent),
    put(?GAP, false),
    erase(?RECEIVER),
    ok = rewind_engine:run({role, server}).

%% @doc Takes over a message that the engine has received, and catches up with rollbacks. What is
%% due is then in the stash, in order.
-spec arrive(term()) -> ok.
arrive({?WAKE, Id}) ->
    rewind_history:absorb(),
    make_due(Id),
    rewind_history:guard_resuming();
arrive(Message) ->
    %% The engine would not pass on the exit signal of the process that it takes for its parent.
    _ = is_for_engine(Message) andalso erase(?PARENT),
    {Items, []} = rewind_tracking:admit(#bare{message = Message, unread = true}, []),
    #state{stash = Stash} = State = rewind_state:read(),
    rewind_state:write(State#state{stash = Stash ++ Items}),
    rewind_history:absorb(),
    rewind_history:guard_resuming().

%% A post's wake-up is behind every bare message that its sender sent before it.
-spec make_due(non_neg_integer()) -> ok.
make_due(Upto) ->
    case get(?STATE) of
        #state{stash = Stash, view = View, woken = Before} = State ->
            %% From the first post whose wake-up is still to come, the rest can wait for that.
            Woken = max(Before, Upto),
            {Front, Rest} = lists:splitwith(fun(#post{id = Id}) -> Id =< Woken end, View),
            {Due, Later} = lists:partition(fun(#post{id = Id}) -> Id =< Upto end, Front),
            rewind_state:write(State#state{stash = Stash ++ Due, view = Later ++ Rest, woken = Woken});
        undefined ->
            ok
    end.

%% @doc Consumes the next message that is due, between two callbacks. `Resume' goes on from here.
%% A message that only the real engine understands is put back in the mailbox for it.
-spec next(#place{}, rewind_stack:action()) -> {message, term()} | {stop, Reason :: term()} | none.
next(Place, Resume) ->
    case rewind_state:read() of
        #state{stash = [#bare{message = ?TRACKED} = Bare | Stash]} = State ->
            rewind_state:write(State#state{stash = Stash}),
            _ = rewind_state:is_speculative() andalso rewind_history:add({received, Bare, first}),
            next(Place, Resume);
        #state{stash = [#bare{unread = true} = Bare | Stash]} ->
            {Items, Rest} = rewind_tracking:admit(Bare, Stash),
            rewind_state:write((rewind_state:read())#state{stash = Items ++ Rest}),
            next(Place, Resume);
        #state{stash = [#bare{message = Message} = Bare | Stash]} = State ->
            rewind_state:write(State#state{stash = Stash}),
            case is_for_engine(Message) of
                true ->
                    self() ! Message,
                    next(Place, Resume);
                false ->
                    rewind_mailbox:consume_bare(Bare, first),
                    case rewind_mailbox:is_visible(Bare, rewind_state:read()) of
                        true -> {message, Message};
                        false -> next(Place, Resume)
                    end
            end;
        #state{stash = [#post{} = Post | Stash], view = View} = State ->
            case rewind_mailbox:is_visible(Post, State) orelse rewind_link:fatal(State#state{stash = [Post], view = []}) of
                none ->
                    rewind_state:write(State#state{stash = Stash, view = [Post | View]}),
                    next(Place, Resume);
                Visible ->
                    case rewind_mailbox:consume(Post, first, Place, Resume, none) of
                        retry -> next(Place, Resume);
                        _ when Visible =:= true -> interpret(Post#post.message);
                        _ -> rewind_ending:die(element(3, Post#post.message))
                    end
            end;
        #state{stash = []} = State ->
            rewind_state:release(State),
            none
    end.

-spec is_for_engine(term()) -> boolean().
is_for_engine({system, _, _}) -> true;
is_for_engine({'EXIT', From, _}) -> is_pid(From) andalso From =:= get(?PARENT);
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
                rewind_history:guard(),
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
    {Before, New} = lists:split(Old, (rewind_state:read())#state.stash),
    Looked = admit_all(New),
    rewind_state:release((rewind_state:read())#state{stash = Before ++ Looked}),
    [Caller || #bare{message = {'$gen_call', {Caller, _}, _}} <- New, is_pid(Caller), node(Caller) =:= node()].

-spec admit_all([#bare{} | #post{}]) -> [#bare{} | #post{}].
admit_all([]) ->
    [];
admit_all([Item | Behind]) ->
    {Items, Rest} = rewind_tracking:admit(Item, Behind),
    Items ++ admit_all(Rest).

%% An order from its supervisor cannot wait. A caller has to hear of the end even if it is stable,
%% since the checkpoint that the end waits for may be blocked on it.
-spec linger() -> term().
linger() ->
    Parent = get(?PARENT),
    Match = fun
        ({'EXIT', From, _}) -> is_pid(From) andalso From =:= Parent;
        ({'$gen_call', _, _}) -> true;
        (_) -> false
    end,
    case rewind_engine:block(idle, ?WAKE) andalso rewind_mailbox:scan(Match, {infinity, true}, infinity) of
        {ok, {'EXIT', _, _} = Order, _} ->
            rewind_engine:unpark(),
            self() ! Order,
            _ = rewind_engine:run(quit),
            rewind_history:absorb(),
            rewind_history:guard_resuming(),
            stop;
        {ok, Call, Skipped} ->
            rewind_engine:unpark(),
            #state{stash = Stash} = State = rewind_state:read(),
            rewind_state:write(State#state{stash = Stash ++ rewind_redelivery:drain(Skipped) ++ [#bare{message = Call, unread = true}]}),
            [rewind_engine:run({notice, self(), Caller, noproc}) || Caller <- track_stashed(length(Stash))];
        woken ->
            rewind_nif:unpark(get(?HANDLE));
        false ->
            news
    end.

%% @doc The stable state for `terminate', given the engine's. There is none if the process has only
%% speculatively entered its loop.
-spec terminating(term()) -> {ok, term()} | none.
terminating(State) ->
    put(?GAP, false),
    Stable =
        case get(?STATE) =/= undefined andalso quit() andalso erase(?BEFORE) of
            false -> {ok, State};
            {Before} -> {ok, Before};
            undefined -> none
        end,
    stop_wakes(receiver),
    rewind_mailbox:flush(),
    Stable.

%% @doc The process is no longer a managed behaviour.
-spec resign(unknown | receiver) -> ok.
resign(Role) ->
    _ = [erase(Key) || Key <- [?GAP, ?PARENT, ?STATEM, ?RECEIVER]],
    stop_wakes(Role).

-spec stop_wakes(unknown | receiver) -> ok.
stop_wakes(Role) ->
    ok = rewind_engine:run({role, Role}),
    flush_wakes().

-spec flush_wakes() -> ok.
flush_wakes() ->
    receive
        {?WAKE, _} -> flush_wakes()
    after 0 -> ok
    end.

%% For a behaviour that has to stop now: loses the checkpoints that it takes part in, and
%% restores its dictionary. True if that has undone anything.
-spec quit() -> boolean().
quit() ->
    _ = rewind_engine:run(quit),
    rewind_history:absorb(),
    case rewind_state:read() of
        #state{resuming = {#point{dictionary = Dictionary, drop = Drop}, _}} = State ->
            rewind_dictionary:restore(Dictionary),
            rewind_state:release(State#state{resuming = none, failure = none, transactions = []}),
            _ = Drop =:= none orelse Drop(),
            true;
        #state{} ->
            false
    end.
