%% @private
%% @doc The terms of a process's speculative history: restore points, receipts and effects.
-module(rewind_history).

-export([is_speculative/0, newest/0, add_point/4, add_receipt/2, add_effect/2, move_points/1]).
-export([advance/2, take_undone/1, keep_point/1, search_receipts/1]).
-export_type([t/0, entry/0, effect/0]).

-include("../rewind_runtime.hrl").
-include("rewind_state.hrl").

-type entry() ::
    #point{}
    | {received, rewind_mailbox:item(), rewind_redelivery:position()}
    | {effect, Undo :: effect(), Settle :: effect()}.
-type effect() :: none | fun(() -> term()).
-type find(Found) :: fun((rewind_mailbox:item()) -> [Found]).

-record(history, {
    %% Oldest first.
    entries = queue:new() :: queue:queue(entry()),
    %% The newest restore point that it has had, or 0.
    newest = 0 :: non_neg_integer()
}).
-opaque t() :: #history{}.

-compile({inline, [read/0, write/1, append/2]}).

%% @doc Whether the process was speculative when it last synced.
-spec is_speculative() -> boolean().
is_speculative() ->
    case ?PIECE(history, undefined) of
        undefined -> false;
        #history{entries = Entries} -> not queue:is_empty(Entries)
    end.

-spec newest() -> non_neg_integer().
newest() ->
    case ?PIECE(history, undefined) of
        undefined -> 0;
        #history{newest = Newest} -> Newest
    end.

%% @doc `Action' goes on from the place. `Drop' runs if the point is given up other than by going back to it.
-spec add_point(rewind_engine:point(), #place{}, rewind_stack:action(), Drop :: effect()) -> ok.
add_point(Id, Place, Action, Drop) ->
    rewind_tracer:watch(),
    Point = #point{
        id = Id,
        place = Place,
        action = Action,
        dictionary = rewind_dictionary:snapshot(),
        transactions = rewind_course:transactions(),
        drop = Drop
    },
    write(append(Point, read())).

-spec add_receipt(rewind_mailbox:item(), rewind_redelivery:position()) -> ok.
add_receipt(Item, Position) ->
    write(append({received, Item, Position}, read())).

%% @doc One of the two funs runs in this process, once its present step is undone or stable.
%% Undoing goes newest first and settling oldest first. They must not raise, block or take a step.
-spec add_effect(Undo :: effect(), Settle :: effect()) -> ok.
add_effect(Undo, Settle) ->
    write(append({effect, Undo, Settle}, read())).

-spec append(entry(), #history{}) -> #history{}.
append(#point{id = Id} = Point, #history{entries = Entries, newest = Newest}) ->
    #history{entries = queue:in(Point, Entries), newest = max(Id, Newest)};
append(Entry, #history{entries = Entries} = History) ->
    History#history{entries = queue:in(Entry, Entries)}.

-spec move_points(fun((#point{}) -> #point{})) -> ok.
move_points(Move) ->
    #history{entries = Entries} = History = read(),
    Moved = [if is_record(Entry, point) -> Move(Entry); true -> Entry end || Entry <- queue:to_list(Entries)],
    write(History#history{entries = queue:from_list(Moved)}).

%% @doc Frees everything before the oldest restore point that is still needed, and adds a receipt and its point.
%% Gives the effects of what has turned stable, newest first.
-spec advance(Floor :: rewind_engine:point() | none, [entry()]) -> [effect()].
advance(Floor, New) ->
    #history{entries = Entries, newest = Newest} = History = read(),
    {Effects, Needed} =
        if
            Floor =:= none; Floor > Newest -> {on_settling(queue:to_list(Entries), []), queue:new()};
            true -> stable_part(Floor, Entries, [])
        end,
    Left = History#history{entries = Needed},
    write(
        case New of
            [] -> Left;
            [Receipt] -> append(Receipt, Left);
            [Point, Receipt] -> append(Receipt, append(Point, Left))
        end
    ),
    Effects.

-spec stable_part(rewind_engine:point(), queue:queue(entry()), [effect()]) -> {[effect()], queue:queue(entry())}.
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

%% @doc Takes out the entries from the restore point on, oldest first.
-spec take_undone(rewind_engine:point()) -> [entry()].
take_undone(Target) ->
    #history{entries = Entries} = History = read(),
    {Undone, Kept} = undone_part(Target, Entries, []),
    write(History#history{entries = Kept}),
    Undone.

-spec undone_part(rewind_engine:point(), queue:queue(entry()), [entry()]) -> {[entry()], queue:queue(entry())}.
undone_part(Target, History, Undone) ->
    case queue:out_r(History) of
        {empty, _} -> {Undone, History};
        {{value, #point{id = Target} = Point}, Rest} -> {[Point | Undone], Rest};
        {{value, Entry}, Rest} -> undone_part(Target, Rest, [Entry | Undone])
    end.

%% @doc Puts back a restore point that has been taken out, and stands after all.
-spec keep_point(#point{}) -> ok.
keep_point(Point) ->
    write(append(Point#point{drop = none}, read())).

%% @doc The first thing that `Find' finds in a receipt, newest first.
-spec search_receipts(find(Found)) -> Found | none.
search_receipts(Find) ->
    search(Find, (read())#history.entries).

-spec search(find(Found), queue:queue(entry())) -> Found | none.
search(Find, Entries) ->
    case queue:out_r(Entries) of
        {{value, Entry}, Older} ->
            case [Found || {received, Item, _} <- [Entry], Found <- Find(Item)] of
                [First | _] -> First;
                [] -> search(Find, Older)
            end;
        _ ->
            none
    end.

-spec read() -> #history{}.
read() -> ?PIECE(history, #history{}).

-spec write(#history{}) -> ok.
write(History) -> rewind_state:set_history(History).
