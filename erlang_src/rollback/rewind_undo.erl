%% @private
%% @doc Acts on what the engine has decided of the history: settles what is stable, and undoes what is not to be.
-module(rewind_undo).

-export([undo/1, settle/1, restored/1]).

-include("../rewind_runtime.hrl").

-type entry() :: rewind_history:entry().
-type effect() :: rewind_history:effect().

-spec undo(#rewind{}) -> ok.
undo(#rewind{point = Target, receipts = Receipts, vanished = Vanished} = News) ->
    Logged = rewind_history:take_undone(Target),
    %% A restore point that the process was still on its way to is undone too, unless it still goes there.
    {Undone, #rewind{resume = Resume} = Rewind} =
        case {rewind_course:destination(), News#rewind.resume} of
            {none, _} -> {Logged, News};
            {{#point{id = Id} = Goal, _}, none} -> {Logged ++ [Goal], News#rewind{resume = Id}};
            {{Goal, _}, _} -> {Logged ++ [Goal], News}
        end,
    rewind_stash:expect_posts(),
    Standing = maps:from_list(Receipts),
    rewind_discard:together(fun() -> [reverse(Entry, Standing, Resume) || Entry <- lists:reverse(Undone)] end),
    _ = Rewind#rewind.vanish andalso rewind_reaper:vanish(),
    rewind_relink:restore(Vanished),
    restored(Resume =/= none orelse Rewind#rewind.failure =/= none orelse rewind_course:is_undone()),
    rewind_reaper:await(Vanished, Rewind#rewind.changed),
    redirect(Rewind, [Point || #point{} = Point <- Undone]).

%% @doc The process has undone its effects. While it still runs undone code, the calls of that are aborted.
-spec restored(RunsUndoneCode :: boolean()) -> ok.
restored(RunsUndoneCode) ->
    rewind_discard:aborted(rewind_engine:restored(RunsUndoneCode)).

%% Decides where the process goes on, given the undone restore points, oldest first.
-spec redirect(#rewind{}, [#point{}]) -> ok.
redirect(#rewind{point = Target, failure = Failure} = Rewind, [#point{id = Target} = Oldest | _] = Points) ->
    Dictionary = Oldest#point.dictionary,
    _ = Rewind#rewind.keeps_point andalso rewind_history:keep_point(Oldest),
    case lists:keyfind(Rewind#rewind.resume, #point.id, Points) of
        #point{} = Point ->
            rewind_course:go_back(Point#point{dictionary = Dictionary}, Rewind#rewind.cause, Failure);
        false ->
            rewind_dictionary:restore(Dictionary),
            if Failure =:= none -> ok; true -> rewind_course:fail(Failure, Dictionary) end
    end;
redirect(_, _) ->
    %% Uninstrumented code has erased the dictionary, or it never had this restore point.
    rewind_course:fail({lost, 0}, rewind_dictionary:snapshot()).

-spec reverse(entry(), #{rewind_engine:post_id() => speculative | stable}, rewind_engine:point() | none) -> term().
reverse(#point{id = Resume}, _, Resume) -> ok;
reverse(#point{drop = Drop}, _, _) -> perform(Drop);
reverse({effect, Undo, _}, _, _) -> perform(Undo);
reverse({received, Item, Position}, Standing, _) ->
    rewind_discard:before_putting_back(Item),
    rewind_redelivery:put_back(Item, Position, Standing).

-spec settle(NewestFirst :: [effect()]) -> ok.
settle([]) -> ok;
settle([Effect]) -> _ = perform(Effect), ok;
settle(Effects) -> rewind_discard:together(fun() -> lists:foreach(fun perform/1, lists:reverse(Effects)) end).

-spec perform(effect()) -> term().
perform(none) -> ok;
perform(Effect) -> Effect().
