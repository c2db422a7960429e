%% @private
%% @doc ETS. Writes are real, and a speculative one first saves the objects under its keys. A table
%% cannot be made again under its identifier, so a speculative deletion only masks it.
-module(rewind_ets).

-export([read/2, write/2, manage/2]).

-include("../../rewind_runtime.hrl").

-type site() :: rewind_effects:site().
-type call() :: {ets, atom(), list()}.

-spec read(site(), call()) -> term().
read(_, {ets, Function, Arguments}) ->
    case ?IS_IDLE of
        true -> plain(Function, Arguments);
        false -> read_seen(Function, Arguments)
    end.

-spec read_seen(atom(), list()) -> term().
read_seen(all, []) ->
    [Table || Table <- ets:all(), not is_deleted(identifier(Table))];
read_seen(whereis, [Name]) ->
    Id = ets:whereis(Name),
    case is_deleted(Id) of
        true -> undefined;
        false -> Id
    end;
read_seen(Fold, [Fun, Start, Table]) when Fold =:= foldl; Fold =:= foldr ->
    ets:Fold(Fun, Start, seen(Table));
read_seen(Function, [Table | Rest]) ->
    plain(Function, [seen(Table) | Rest]).

%% The common calls are spelt out, which saves looking them up each time.
-spec plain(atom(), list()) -> term().
plain(lookup, [Table, Key]) -> ets:lookup(Table, Key);
plain(lookup_element, [Table, Key, Position]) -> ets:lookup_element(Table, Key, Position);
plain(member, [Table, Key]) -> ets:member(Table, Key);
plain(insert, [Table, Objects]) -> ets:insert(Table, Objects);
plain(delete, [Table, Key]) -> ets:delete(Table, Key);
plain(update_counter, [Table, Key, Update]) -> ets:update_counter(Table, Key, Update);
plain(Function, Arguments) -> apply(ets, Function, Arguments).

%% @doc A call that changes the objects of a table.
-spec write(site(), call()) -> term().
write(Site, {ets, Function, [Given | Rest] = Arguments}) ->
    case ?IS_IDLE of
        true ->
            plain(Function, Arguments);
        false ->
            Table = seen(Given),
            _ =
                case access(Table) of
                    {_, public} -> report(Site, Function, Arguments);
                    {own, _} ->
                        rewind_effects:begin_shared_change() andalso undo_with(save(identifier(Table), Function, Rest));
                    _ -> refused_by_ets
                end,
            plain(Function, [Table | Rest])
    end.

%% @doc A call that makes, deletes or changes a table itself.
-spec manage(site(), call()) -> term().
manage(Site, {ets, Function, Arguments}) ->
    Result =
        case ?IS_IDLE of
            true ->
                plain(Function, Arguments);
            false ->
                _ = vacate(Function, Arguments),
                manage(Site, Function, Arguments)
        end,
    case {Function, Arguments} of
        {new, [_, Options]} -> rewind_heir:note(Result, Options);
        {setopts, [Table, Options]} -> rewind_heir:note(Table, Options);
        _ -> ok
    end,
    Result.

-spec manage(site(), atom(), list()) -> term().
manage(_, Function, Arguments) when Function =:= new; Function =:= file2tab ->
    Speculative = rewind_effects:begin_shared_change(),
    Result = plain(Function, Arguments),
    Made = [
        identifier(Table)
     || Speculative, Table <- [case Result of {ok, Loaded} -> Loaded; _ -> Result end], not is_tuple(Table)
    ],
    _ = [undo_with(fun() -> ets:delete(Id) end) || Id <- Made],
    Result;
manage(Site, Function, [Given | Rest] = Arguments) ->
    Table = seen(Given),
    _ = Function =:= give_away andalso rewind_ended:has_ended(hd(Rest)) andalso error(badarg, Arguments),
    case {access(Table), Function} of
        {{own, _}, _} when Function =:= delete; Function =:= rename ->
            case rewind_effects:begin_shared_change() of
                true -> change(Function, identifier(Table), Rest);
                false -> plain(Function, [Table | Rest])
            end;
        {{own, _}, setopts} ->
            %% An heir's data cannot be read, so only its absence can be restored.
            Id = identifier(Table),
            _ =
                case ets:info(Id, heir) of
                    none ->
                        rewind_effects:begin_shared_change() andalso
                            undo_with(fun() -> ets:setopts(Id, {heir, none}) end);
                    _ -> report(Site, Function, Arguments)
                end,
            plain(Function, [Table | Rest]);
        {{Whose, Protection}, _} when Whose =:= own; Protection =:= public ->
            report(Site, Function, Arguments),
            plain(Function, [Table | Rest]);
        _ ->
            plain(Function, [Table | Rest])
    end.

-spec change(delete | rename, ets:tid(), list()) -> term().
change(rename, Id, [New]) ->
    Old = ets:info(Id, name),
    Renamed = ets:rename(Id, New),
    undo_with(fun() -> name_again(Id, Old) end),
    Renamed;
change(delete, Id, []) ->
    Name = ets:info(Id, name),
    _ = ets:info(Id, named_table) andalso hide(Id, 16),
    rewind_history:add_effect(quietly(fun() -> name_again(Id, Name) end), quietly(fun() -> ets:delete(Id) end)),
    rewind_masks:add(Id),
    true.

%% Atoms are never freed, so the names come from a range that grows only when it is crowded.
-spec hide(ets:tid(), pos_integer()) -> atom().
hide(Id, Range) ->
    Name = list_to_atom("$rewind_deleted_" ++ integer_to_list(erlang:phash2({Id, Range}, Range))),
    try
        ets:rename(Id, Name)
    catch
        error:badarg when Range < 1 bsl 24 -> hide(Id, 2 * Range)
    end.

-spec name_again(ets:tid(), atom()) -> term().
name_again(Id, Name) ->
    lists:member(ets:info(Id, name), [Name, undefined]) orelse
        rewind_names:reclaim({table, Name}, fun() -> ets:info(Name, owner) end, fun() -> ets:rename(Id, Name) end).

%% Gives the fun that puts back what the call is about to change.
-spec save(ets:tid(), atom(), list()) -> fun(() -> term()).
save(Id, Function, _) when Function =:= delete_all_objects; Function =:= init_table; Function =:= from_dets ->
    Objects = ets:tab2list(Id),
    fun() -> ets:delete_all_objects(Id), insert(Id, Objects) end;
save(Id, Function, [First | _]) ->
    Saved = [{Key, ets:lookup(Id, Key)} || Key <- maps:keys(maps:from_keys(keys(Id, Function, First), true))],
    IsSet = lists:member(ets:info(Id, type), [set, ordered_set]),
    fun() -> [restore(Id, IsSet, Key, Objects) || {Key, Objects} <- Saved] end.

%% Readers of a set never find the key missing in between.
-spec restore(ets:tid(), IsSet :: boolean(), term(), [tuple()]) -> ok.
restore(Id, IsSet, Key, Objects) ->
    _ = (IsSet andalso Objects =/= []) orelse ets:delete(Id, Key),
    insert(Id, Objects).

%% One by one, since releases differ in the order in which a list goes into a bag.
-spec insert(ets:tid(), [tuple()]) -> ok.
insert(Id, Objects) ->
    lists:foreach(fun(Object) -> ets:insert(Id, Object) end, Objects).

%% The keys that the call may write, given its second argument. A bad one is left for the call to find.
-spec keys(ets:tid(), atom(), term()) -> [term()].
keys(Id, Function, Objects) when Function =:= insert; Function =:= insert_new; Function =:= delete_object ->
    keys_at(ets:info(Id, keypos), if is_tuple(Objects) -> [Objects]; true -> Objects end);
keys(Id, match_delete, Pattern) ->
    keys(Id, select_delete, [{Pattern, [], [true]}]);
keys(Id, Function, Specification) when Function =:= select_delete; Function =:= select_replace ->
    Key = {element, ets:info(Id, keypos), '$_'},
    try
        ets:select(Id, lists:map(fun({Head, Guards, _}) -> {Head, Guards, [Key]} end, Specification))
    catch
        error:_ -> []
    end;
keys(_, _, Key) ->
    [Key].

-spec keys_at(pos_integer(), term()) -> [term()].
keys_at(Position, [Object | Objects]) when tuple_size(Object) >= Position ->
    [element(Position, Object) | keys_at(Position, Objects)];
keys_at(_, _) -> [].

-spec undo_with(fun(() -> term())) -> ok.
undo_with(Undo) ->
    rewind_history:add_effect(quietly(Undo), none).

%% The table may have been given away since, which was reported, or deleted by uninstrumented code.
-spec quietly(fun(() -> term())) -> fun(() -> term()).
quietly(Effect) ->
    fun() ->
        try
            Effect()
        catch
            error:badarg -> ok
        end
    end.

-spec report(site(), atom(), list()) -> ok.
report(Site, Function, Arguments) ->
    rewind_effects:report(Site, {ets, Function, length(Arguments)}).

%% A table that acts as deleted is swapped for one that really is, so that each call fails in its own way.
-spec seen(term()) -> term().
seen(Table) ->
    case is_deleted(Table) of
        true ->
            Deleted = ets:new(?MODULE, []),
            ets:delete(Deleted),
            Deleted;
        false ->
            Table
    end.

-spec is_deleted(term()) -> boolean().
is_deleted(Table) ->
    rewind_masks:has(Table) orelse
        (rewind_ended:has_ended(owner(Table)) andalso not outlives_owner(identifier(Table))).

%% An heir that asks takes the table over.
-spec outlives_owner(ets:tid() | undefined) -> boolean().
outlives_owner(Id) ->
    case try ets:info(Id, heir) catch error:badarg -> undefined end of
        Heir when Heir =:= self() ->
            _ = [rewind_send:send(Heir, Transfer) || Transfer <- rewind_heir:take_over(Id)],
            true;
        Heir ->
            is_pid(Heir) andalso is_process_alive(Heir) andalso not rewind_ended:has_ended(Heir)
    end.

-spec owner(term()) -> pid() | undefined.
owner(Table) ->
    try
        ets:info(Table, owner)
    catch
        error:badarg -> undefined
    end.

%% Frees the name that the call gives a table, if the one that has it has ended with its owner.
-spec vacate(atom(), list()) -> term().
vacate(new, [Name, Options]) when length(Options) >= 0 ->
    lists:member(named_table, Options) andalso vacate(Name);
vacate(rename, [_, Name]) ->
    vacate(Name);
vacate(file2tab, [File | _]) ->
    try ets:tabfile_info(File) of
        {ok, Info} -> proplists:get_bool(named_table, Info) andalso vacate(proplists:get_value(name, Info));
        _ -> false
    catch
        _:_ -> false
    end;
vacate(_, _) ->
    false.

-spec vacate(term()) -> boolean().
vacate(Name) ->
    Release = fun() ->
        Id = ets:whereis(Name),
        _ = hide(Id, 16),
        fun() -> ets:rename(Id, Name) end
    end,
    Owner = owner(Name),
    is_atom(Name) andalso is_pid(Owner) andalso is_deleted(Name) andalso
        rewind_names:give_up(Owner, {{table, Name}, fun() -> owner(Name) end}, Release).

-spec access(term()) -> {own | other, ets:table_access()} | none.
access(Table) ->
    try {ets:info(Table, owner), ets:info(Table, protection)} of
        {_, undefined} -> none;
        {Owner, Protection} when Owner =:= self() -> {own, Protection};
        {_, Protection} -> {other, Protection}
    catch
        error:badarg -> none
    end.

-spec identifier(ets:table()) -> ets:tid().
identifier(Name) when is_atom(Name) -> ets:whereis(Name);
identifier(Id) -> Id.
