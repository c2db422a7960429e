%% @private
%% @doc Swaps the large terms of a request for tickets, and back. `rewind_store' holds the terms.
-module(rewind_tickets).

-export([is_large/1, lend/2, redeem/1, redeem/2, all_lost/0]).
-export_type([id/0]).

%% In words, roughly. To copy this much takes about as long as a call to the store.
-define(LARGE, 4096).
-define(IS_WORD(Term), (is_atom(Term) orelse is_integer(Term) andalso Term < 1 bsl 58 andalso Term > -(1 bsl 58))).

-type id() :: non_neg_integer().

%% @doc Whether a copy without sharing would be large. The time that this takes is bounded.
-spec is_large(term()) -> boolean().
is_large(Term) ->
    room(Term, ?LARGE) < 0.

%% What is left of the room once the term is in it.
-spec room(term(), integer()) -> integer().
room(Leaf, Room) when is_atom(Leaf); is_pid(Leaf); is_reference(Leaf); Room < 0 -> Room;
room([Head | Tail], Room) when ?IS_WORD(Head) -> room(Tail, Room - 2);
room([Head | Tail], Room) -> room(Tail, room(Head, Room - 2));
room({A, B}, Room) -> room(B, room(A, Room - 3));
room({A, B, C}, Room) -> room(C, room(B, room(A, Room - 4)));
room({A, B, C, D}, Room) -> room(D, room(C, room(B, room(A, Room - 5))));
room(Tuple, Room) when is_tuple(Tuple) -> room(Tuple, tuple_size(Tuple), Room - tuple_size(Tuple) - 1);
room(Word, Room) when ?IS_WORD(Word) -> Room;
room(Integer, Room) when is_integer(Integer) -> Room - erlang:external_size(Integer) div 8;
room(Map, Room) when is_map(Map), map_size(Map) > Room -> -1;
room(Map, Room) when is_map(Map) -> room(maps:values(Map), room(maps:keys(Map), Room - 4));
room(Fun, Room) when is_function(Fun) -> room(element(2, erlang:fun_info(Fun, env)), Room - 4);
room(Leaf, Room) when Leaf =:= []; is_bitstring(Leaf); is_float(Leaf); is_port(Leaf) -> Room;
room(Other, Room) ->
    case rewind_native_record:values(Other) of
        %% A type that is newer than Rewind may hold anything.
        none -> -1;
        Values -> room(Values, Room - 2)
    end.

-spec room(tuple(), non_neg_integer(), integer()) -> integer().
room(_, Index, Room) when Index =:= 0; Room < 0 -> Room;
room(Tuple, Index, Room) when ?IS_WORD(element(Index, Tuple)) -> room(Tuple, Index - 1, Room);
room(Tuple, Index, Room) -> room(Tuple, Index - 1, room(element(Index, Tuple), Room)).

%% @doc Makes the request, with a ticket in place of each large field.
-spec lend(tuple(), Make :: fun((tuple()) -> Result)) -> Result.
lend(Request, Make) ->
    Leases = [{Index, store(Field)} || {Index, Field} <- lists:enumerate(tuple_to_list(Request)), is_large(Field)],
    try
        Make(lists:foldl(fun({Index, Lease}, Fields) -> setelement(Index, Fields, Lease) end, Request, Leases))
    after
        _ = [rewind_nif:end_lease(Lease) || {_, Lease} <- Leases]
    end.

%% The ticket comes first, so the term is forgotten wherever its sender is killed.
-spec store(term()) -> Lease :: reference().
store(Term) ->
    {Id, Lease} = rewind_nif:lease_ticket(Term),
    case call({store, Id, Term}) of
        {ok, _} ->
            Lease;
        error ->
            _ = rewind_nif:end_lease(Lease),
            ok = rewind_services:ensure_started(),
            timer:sleep(1),
            store(Term)
    end.

%% @doc Replaces the tickets in a result of the engine.
-spec redeem(term()) -> term().
redeem(Result) ->
    redeem(Result, fun(Id) -> call({fetch, Id}) end).

-spec redeem(term(), fun((id()) -> {ok, term()} | error)) -> term().
redeem([Head | Tail], Fetch) ->
    [redeem(Head, Fetch) | redeem(Tail, Fetch)];
redeem(Tuple, Fetch) when is_tuple(Tuple) ->
    list_to_tuple(redeem(tuple_to_list(Tuple), Fetch));
redeem(Reference, Fetch) when is_reference(Reference) ->
    case rewind_nif:ticket_id(Reference) of
        none ->
            Reference;
        Id ->
            Fetched = Fetch(Id),
            %% This use keeps the ticket, and so the term, until the store has answered.
            Id = rewind_nif:ticket_id(Reference),
            or_lost(Fetched)
    end;
redeem(Other, _) ->
    Other.

-spec or_lost({ok, term()} | error) -> term().
or_lost({ok, Term}) ->
    Term;
or_lost(error) ->
    logger:error("a large term was lost when the process rewind_store ended, and ~p takes its place", [{rewind, lost}]),
    {rewind, lost}.

-spec call(term()) -> {ok, term()} | error.
call(Request) ->
    try gen_server:call(rewind_store, Request, infinity) catch exit:{_, {gen_server, call, _}} -> error end.

%% @doc A new store has none of the terms. If there are any tickets, the open checkpoints are lost.
-spec all_lost() -> boolean().
all_lost() ->
    rewind_nif:tickets_lost().
