%% @private
%% @doc The heirs of ETS tables. The VM does not give an heir's data back, so the process that names the
%% heir notes it, even while idle.
%%
%% An owner that ends speculatively posts the `ETS-TRANSFER' message with the table's identifier for an
%% alias. Such a post is dropped when it is released, and the real message takes its place. If the heir
%% receives it or uses the table before that, it takes the table over, and a rollback gives it back.
-module(rewind_heir).

-export([note/2, announce/0, inherit/2, take_over/1]).

-include("../rewind_runtime.hrl").

%% The data of the transfers that Rewind makes.
-define(MOVED, '$rewind_moved').
%% Stands for the data of `{heir, Pid}', which since OTP 28 names an heir that gets no message.
-define(SILENT, '$rewind_silent').
%% How long an owner that is back waits for its table.
-define(PATIENCE, 1000).

%% @doc These options have just been given to the table.
-spec note(ets:table(), tuple() | [term()]) -> ok.
note(Table, Option) when is_tuple(Option) ->
    note(Table, [Option]);
note(Table, Options) when is_list(Options) ->
    case lists:flatmap(fun given/1, Options) of
        [] ->
            ok;
        Given ->
            {Limit, Notes} = sweep(get(?HEIRS)),
            Id = if is_atom(Table) -> ets:whereis(Table); true -> Table end,
            put(?HEIRS, {Limit, Notes#{Id => lists:last(Given)}}),
            ok
    end;
note(_, _) ->
    ok.

-spec given(Option :: term()) -> [Data :: term()].
given({heir, _, Data}) -> [Data];
given({heir, Pid}) when is_pid(Pid) -> [?SILENT];
given(_) -> [].

-spec option(pid(), Data :: term()) -> tuple().
option(Heir, Data) ->
    list_to_tuple([heir, Heir | [Data || Data =/= ?SILENT]]).

-spec sweep({pos_integer(), Notes} | undefined) -> {pos_integer(), Notes} when Notes :: #{ets:tid() => term()}.
sweep(undefined) ->
    {16, #{}};
sweep({Limit, Notes}) when map_size(Notes) < Limit ->
    {Limit, Notes};
sweep({_, Notes}) ->
    Kept = maps:filter(fun(Id, _) -> info(Id, owner) =/= undefined end, Notes),
    {max(16, 2 * map_size(Kept)), Kept}.

%% @doc Tells the heirs of a process that has ended speculatively.
-spec announce() -> ok.
announce() ->
    lists:foreach(fun announce/1, [Table || Table <- ets:all(), info(Table, owner) =:= self()]).

-spec announce(ets:table()) -> term().
announce(Table) ->
    Heir = info(Table, heir),
    Id = info(Table, id),
    case is_pid(Heir) andalso Heir =/= self() andalso data(Id, Heir) of
        Nothing when Nothing =:= false; Nothing =:= {ok, ?SILENT} ->
            ok;
        {ok, Data} ->
            Transfer = {Id, {'ETS-TRANSFER', Table, self(), Data}},
            rewind_sync:step_after_end(fun() -> rewind_engine:post(Heir, alias, tell, Transfer) end);
        unknown ->
            rewind_query:is_engaged(Heir) andalso
                logger:warning(
                    "~p inherits the table ~p from ~p only once that process's end is stable. To have it at once, "
                    "name the heir in instrumented code of one of the two",
                    [Heir, Table, self()]
                )
    end.

%% Either of owner and heir may have the note: the heir, if it made the table and gave it away.
-spec data(ets:tid(), Other :: pid()) -> {ok, term()} | unknown.
data(Id, Other) ->
    case get(?HEIRS) of
        {_, #{Id := Data}} ->
            {ok, Data};
        _ ->
            Dictionary = [Entry || {_, Entries} <- [process_info(Other, dictionary)], Entry <- Entries],
            hd([{ok, Data} || {?HEIRS, {_, #{Id := Data}}} <- Dictionary] ++ [unknown])
    end.

%% @doc For the heir of a table whose owner it knows to have ended. Gives the message that it has yet to get.
-spec take_over(ets:tid()) -> [Transfer :: tuple()].
take_over(Id) ->
    %% The owner serves requests only after it has told its heirs.
    _ = rewind_alias_notes:is_inheritance(Id) andalso rewind_delegate:ask(info(Id, owner), fun() -> ok end),
    rewind_sync:catch_up(),
    Transfers = [{Table, Message} || #post{kind = {alias, Table}, message = Message} <- rewind_stash:items()],
    case lists:keyfind(Id, 1, Transfers) of
        {_, Transfer} -> inherit(Id, Transfer), [Transfer];
        false -> inherit_silently(Id, info(Id, owner)), []
    end.

-spec inherit_silently(ets:tid(), Owner :: pid() | undefined) -> ok.
inherit_silently(Id, Owner) ->
    case is_pid(Owner) andalso rewind_alias_notes:is_inheritance(Id) andalso data(Id, Owner) of
        {ok, ?SILENT} ->
            Table = case info(Id, named_table) of true -> info(Id, name); _ -> Id end,
            inherit(Id, {'ETS-TRANSFER', Table, Owner, ?SILENT});
        _ ->
            ok
    end.

%% @doc The caller has got this speculative message through an alias, which may be a table's.
-spec inherit(Alias :: term(), Message :: term()) -> ok.
inherit(Id, {'ETS-TRANSFER', Table, Owner, Data}) ->
    Heir = self(),
    _ = info(Id, id) =:= Id andalso begin
        rewind_history:add_effect(fun() -> give_back(Id, Table, Owner, Data) end, none),
        _ = rewind_delegate:ask(Owner, fun() -> hand_over(Id, Table, Heir, Data) end),
        %% That transfer's message, or the real one if the end has turned stable first.
        receive
            {'ETS-TRANSFER', Table, Owner, _} -> ok
        after 0 -> ok
        end
    end,
    ok;
inherit(_, _) ->
    ok.

%% The owner makes itself the heir, so the table comes back even from a process that is killed.
-spec hand_over(ets:tid(), ets:table(), pid(), term()) -> term().
hand_over(Id, Table, Heir, Data) ->
    _ = take_back(Table, Heir, 0),
    ets:setopts(Id, {heir, self(), ?MOVED}),
    ets:give_away(Id, Heir, ?MOVED),
    rewind_history:add_effect(fun() -> restore(Id, Table, Heir, Data) end, fun() -> take_back(Table, Heir, 0) end).

%% The end may stand, and the table then be due again.
-spec give_back(ets:tid(), ets:table(), pid(), term()) -> term().
give_back(Id, Table, Owner, Data) ->
    receive
        {'ETS-TRANSFER', Table, Owner, ?MOVED} -> ok
    after 0 -> ok
    end,
    try
        ets:setopts(Id, option(self(), Data)) andalso ets:give_away(Id, Owner, ?MOVED)
    catch
        error:badarg -> false
    end.

-spec restore(ets:tid(), ets:table(), pid(), term()) -> term().
restore(Id, Table, Heir, Data) ->
    _ = take_back(Table, Heir, case info(Id, owner) of Heir -> ?PATIENCE; _ -> 0 end),
    try ets:setopts(Id, option(Heir, Data)) catch error:badarg -> false end.

-spec take_back(ets:table(), Heir :: pid(), timeout()) -> boolean().
take_back(Table, Heir, Timeout) ->
    receive
        {'ETS-TRANSFER', Table, Heir, ?MOVED} -> true
    after Timeout -> false
    end.

-spec info(term(), id | owner | heir | name | named_table) -> term().
info(Table, Item) ->
    try
        ets:info(Table, Item)
    catch
        error:badarg -> undefined
    end.
