%% @private
%% @doc The terms of a process's speculative history, and acting on what the engine has decided:
%% freeing what is stable and undoing what is not to be.
-module(rewind_history).

-export([step/1, sync/0, absorb/0, guard/0, guard_resuming/0]).
-export([synced/0, serve/2]).
-export([add_point/4, with_point/5, add/1, add_effect/2, move_points/1]).
-export_type([entry/0]).

-include("../rewind_runtime.hrl").

-type entry() ::
    #point{}
    | {received, #bare{} | #post{}, rewind_redelivery:position()}
    | {effect, Undo :: effect(), Settle :: effect()}.
-type effect() :: none | fun(() -> term()).

%% @doc Takes a step in the engine, unless the process has been rolled back. After `stable', the
%% caller may do the plain thing.
-spec step(rewind_nif:request()) -> term().
step(Request) ->
    guard(),
    case rewind_engine:run(Request) of
        rewound ->
            absorb(),
            step(Request);
        stable ->
            sync(),
            stable;
        Result ->
            Result
    end.

%% @doc Catches up with the engine, and does not return if the process has been rolled back.
-spec sync() -> ok.
sync() ->
    guard_resuming(),
    absorb(),
    guard().

%% @doc Raises what a rollback has left for the process. Uninstrumented code may swallow either
%% exception, so every step starts here.
-spec guard() -> ok.
guard() ->
    case get(?STATE) of
        #state{resuming = {_, _}} ->
            exit(?SIGNAL);
        #state{failure = {Cause, Id, _}, transactions = [Innermost | _]} = State when Innermost >= Id ->
            %% The rest of the transaction would run outside any checkpoint, so it keeps failing.
            rewind_state:write(State#state{failure = {Cause, Id, true}}),
            rewind_error:raise({rolled_back, Cause});
        #state{failure = {Cause, _, _}} = State ->
            rewind_state:release(State#state{failure = none}),
            rewind_context:finish_entry(),
            rewind_error:raise({rolled_back, Cause});
        _ ->
            ok
    end.

-spec guard_resuming() -> ok.
guard_resuming() ->
    case get(?STATE) of
        #state{resuming = {_, _}} -> exit(?SIGNAL);
        _ -> ok
    end.

%% @doc Catches up with the engine, but leaves the raising to the next guard.
-spec absorb() -> ok.
absorb() ->
    {{Rewind, Floor, Fresh, Remaining, Aborted}, Relaying} = rewind_engine:run(sync),
    _ = Rewind =:= none orelse undo(Rewind),
    _ = Aborted =:= [] orelse rewind_tracking:clear_away(Aborted),
    trim(Floor),
    rewind_state:release(rewind_mailbox:update(Remaining, Fresh, rewind_state:read())),
    case Relaying of
        false -> ok;
        true -> rewind_last_words:sort_out();
        recorded -> rewind_record:enlist(), rewind_last_words:sort_out()
    end.

%% @doc What `absorb/0' does when the engine has said that all is stable and there is no news.
-spec synced() -> ok.
synced() ->
    trim(none),
    rewind_state:release(rewind_mailbox:update([], [], rewind_state:read())).

%% @doc Between two callbacks, consumes the post that a wake-up announces, if there is nothing else
%% to attend to. `State' is the behaviour's, and `Resume' goes on from here.
-spec serve(rewind_nif:post_id(), {State :: term(), Resume :: rewind_stack:action()}) -> {message, term()} | none.
serve(Id, {Before, Resume}) ->
    case rewind_state:read() of
        #state{stash = [], view = [], failure = none, dying = none} = State when map_size(State#state.ended) =:= 0 ->
            case rewind_engine:run({serve, Id}) of
                {{_, From, direct, Message}, Point, Floor} ->
                    {Effects, Needed} = stable_part(Floor, State),
                    Woken = max(Id, State#state.woken),
                    Received = {received, #post{id = Id, from = From, kind = direct, message = Message}, first},
                    rewind_state:write(
                        case Point of
                            none ->
                                State#state{history = queue:in(Received, Needed), woken = Woken};
                            _ ->
                                rewind_tracer:watch(),
                                Place = #place{context = server, frames = [], resumable = true},
                                Dictionary = [{?BEFORE, {Before}} | rewind_dictionary:snapshot()],
                                Entry = #point{id = Point, place = Place, action = Resume, dictionary = Dictionary, transactions = [], drop = none},
                                State#state{history = queue:in(Received, queue:in(Entry, Needed)), newest = Point, woken = Woken}
                        end
                    ),
                    perform_all(Effects),
                    {message, Message};
                _ ->
                    none
            end;
        #state{} ->
            none
    end.

-spec add_point(rewind_nif:point(), #place{}, rewind_stack:action(), effect()) -> ok.
add_point(Id, Place, Action, Drop) ->
    rewind_state:write(with_point(Id, Place, Action, Drop, rewind_state:read())).

%% @doc The same, for a caller that has more to change in the state.
-spec with_point(rewind_nif:point(), #place{}, rewind_stack:action(), effect(), #state{}) -> #state{}.
with_point(Id, Place, Action, Drop, #state{history = History, transactions = Transactions} = State) ->
    rewind_tracer:watch(),
    Point = #point{
        id = Id,
        place = Place,
        action = Action,
        dictionary = rewind_dictionary:snapshot(),
        transactions = Transactions,
        drop = Drop
    },
    State#state{history = queue:in(Point, History), newest = Id}.

-spec add(entry()) -> ok.
add(Entry) ->
    #state{history = History} = State = rewind_state:read(),
    rewind_state:write(State#state{history = queue:in(Entry, History)}).

%% @doc One of the two funs runs in this process, once the fate of its present step is known. Undoing
%% goes newest first and settling oldest first. They must not raise, block or take a step.
-spec add_effect(Undo :: effect(), Settle :: effect()) -> ok.
add_effect(Undo, Settle) ->
    add({effect, Undo, Settle}).

-spec move_points(fun((#point{}) -> #point{})) -> ok.
move_points(Move) ->
    #state{history = History} = State = rewind_state:read(),
    Moved = [if is_record(Entry, point) -> Move(Entry); true -> Entry end || Entry <- queue:to_list(History)],
    rewind_state:release(State#state{history = queue:from_list(Moved)}).

%% Frees everything before the oldest restore point that is still needed.
-spec trim(rewind_nif:point() | none) -> ok.
trim(Floor) ->
    State = rewind_state:read(),
    {Effects, Rest} = stable_part(Floor, State),
    rewind_state:write(State#state{history = Rest}),
    perform_all(Effects).

%% The effects of what is stable, newest first, and the rest of the history.
-spec stable_part(rewind_nif:point() | none, #state{}) -> {[effect()], queue:queue(entry())}.
stable_part(Floor, #state{history = History, newest = Newest}) when Floor =:= none; Floor > Newest ->
    {on_settling(queue:to_list(History), []), queue:new()};
stable_part(Floor, #state{history = History}) ->
    stable_part(Floor, History, []).

-spec stable_part(rewind_nif:point(), queue:queue(entry()), [effect()]) -> {[effect()], queue:queue(entry())}.
stable_part(Floor, History, Effects) ->
    %% Taking an entry out may cost the length of the queue, which pays off only if it stays out.
    case queue:peek(History) of
        empty -> {Effects, History};
        {value, #point{id = Id}} when Id >= Floor -> {Effects, History};
        {value, Entry} -> stable_part(Floor, queue:drop(History), on_settling([Entry], Effects))
    end.

-spec on_settling([entry()], [effect()]) -> [effect()].
on_settling([], Effects) -> Effects;
on_settling([#point{drop = Drop} | Entries], Effects) when Drop =/= none -> on_settling(Entries, [Drop | Effects]);
on_settling([{effect, _, Settle} | Entries], Effects) when Settle =/= none -> on_settling(Entries, [Settle | Effects]);
on_settling([_ | Entries], Effects) -> on_settling(Entries, Effects).

-spec undo(#rewind{}) -> ok.
undo(#rewind{point = Target, receipts = Receipts} = News) ->
    #state{history = History} = State = rewind_state:read(),
    {Logged, Kept} = undone_part(Target, History, []),
    %% A restore point that the process was still on its way to is undone too, unless it still goes there.
    {Undone, #rewind{resume = Resume} = Rewind} =
        case {State#state.resuming, News#rewind.resume} of
            {none, _} -> {Logged, News};
            {{#point{id = Id} = Goal, _}, none} -> {Logged ++ [Goal], News#rewind{resume = Id}};
            {{Goal, _}, _} -> {Logged ++ [Goal], News}
        end,
    rewind_state:write(State#state{history = Kept, postless = false}),
    Fates = maps:from_list(Receipts),
    rewind_discard:together(fun() -> lists:foreach(fun(Entry) -> reverse(Entry, Fates, Resume) end, lists:reverse(Undone)) end),
    _ = Rewind#rewind.vanish andalso rewind_spawn:vanish(),
    rewind_link:restore(Rewind#rewind.vanished),
    Doomed = Resume =/= none orelse Rewind#rewind.failure =/= none orelse State#state.doomed =/= none,
    rewind_tracking:restored(Doomed),
    rewind_reaper:await(Rewind#rewind.vanished, Rewind#rewind.changed),
    redirect(Rewind, [Point || #point{} = Point <- Undone]).

%% The entries from the restore point on, oldest first.
-spec undone_part(rewind_nif:point(), queue:queue(entry()), [entry()]) -> {[entry()], queue:queue(entry())}.
undone_part(Target, History, Undone) ->
    case queue:out_r(History) of
        {empty, _} -> {Undone, History};
        {{value, #point{id = Target} = Point}, Rest} -> {[Point | Undone], Rest};
        {{value, Entry}, Rest} -> undone_part(Target, Rest, [Entry | Undone])
    end.

-spec reverse(entry(), #{rewind_nif:post_id() => speculative | stable}, rewind_nif:point() | none) -> term().
reverse(#point{id = Resume}, _, Resume) -> ok;
reverse(#point{drop = Drop}, _, _) -> perform(Drop);
reverse({effect, Undo, _}, _, _) -> perform(Undo);
reverse({received, Item, Position}, Fates, _) ->
    rewind_discard:before_putting_back(Item),
    rewind_redelivery:put_back(Item, Position, Fates).

%% Decides where the process goes on, given the undone restore points, oldest first.
-spec redirect(#rewind{}, [#point{}]) -> ok.
redirect(#rewind{point = Target, resume = Resume, cause = Cause} = Rewind, Points) ->
    #state{history = History} = State = rewind_state:read(),
    Oldest = [Point || #point{id = Id} = Point <- lists:sublist(Points, 1), Id =:= Target],
    Kept = State#state{
        history = lists:foldl(fun queue:in/2, History, [Point#point{drop = none} || Rewind#rewind.keeps_point, Point <- Oldest])
    },
    Failure =
        case Rewind#rewind.failure of
            {Why, Check} -> {Why, Check, false};
            none -> none
        end,
    case {lists:keyfind(Resume, #point.id, Points), Oldest} of
        {#point{} = Point, [#point{dictionary = Dictionary}]} ->
            rewind_state:write(Kept#state{resuming = {Point#point{dictionary = Dictionary}, Cause}, failure = Failure, opened = true, doomed = Dictionary});
        {false, [#point{dictionary = Dictionary}]} when Failure =:= none ->
            rewind_dictionary:restore(Dictionary),
            rewind_state:write(Kept);
        {false, [#point{dictionary = Dictionary}]} ->
            rewind_dictionary:restore(Dictionary),
            rewind_state:write(Kept#state{failure = Failure, doomed = Dictionary});
        {_, []} ->
            %% Uninstrumented code has erased the dictionary, or it never had this restore point.
            rewind_state:write(Kept#state{failure = {lost, 0, false}, doomed = rewind_dictionary:snapshot()})
    end.

-spec perform_all(NewestFirst :: [effect()]) -> ok.
perform_all([]) -> ok;
perform_all([Effect]) -> _ = perform(Effect), ok;
perform_all(Effects) -> rewind_discard:together(fun() -> lists:foreach(fun perform/1, lists:reverse(Effects)) end).

-spec perform(effect()) -> term().
perform(none) -> ok;
perform(Effect) -> Effect().
