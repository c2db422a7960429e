%% @private
%% @doc Calls to the engine, moved to a dirty scheduler when it says that they are heavy.
-module(rewind_engine).

-export([handle/0, run/1, ask/1, block/2, unpark/0, sleep/2, await_relays/0]).

-include("../rewind_runtime.hrl").

-compile({inline, [handle/0, has_terms/1, redeemed/1]}).

-spec handle() -> rewind_nif:handle().
handle() ->
    case get(?HANDLE) of
        undefined -> attach(rewind_nif:attach());
        Handle -> Handle
    end.

-spec attach(rewind_nif:handle() | {erased, rewind_nif:handle()}) -> rewind_nif:handle().
attach({erased, Handle}) ->
    put(?HANDLE, Handle),
    _ = run(active) =:= stable orelse rewind_dictionary:erased(),
    Handle;
attach(Handle) ->
    put(?HANDLE, Handle),
    Handle.

-spec run(rewind_nif:request()) -> term().
run(Request) ->
    case has_terms(Request) andalso rewind_store:is_large(Request) andalso element(1, Request) of
        false -> run_as_is(Request);
        %% What goes to another node loses its sharing in any case.
        export -> run_as_is(Request);
        %% The engine would send the ticket itself, so the reply has to be posted.
        answer -> false;
        _ -> rewind_store:lend(Request, fun run_as_is/1)
    end.

%% Spares the most frequent requests their weighing.
-spec has_terms(rewind_nif:request()) -> boolean().
has_terms({Name, _}) when Name =:= serve; Name =:= commit -> false;
has_terms({check, _, _, _, _, _, _, _, Label, _}) -> not is_atom(Label);
has_terms(Request) -> is_tuple(Request).

-spec run_as_is(rewind_nif:request()) -> term().
run_as_is(Request) ->
    Handle = handle(),
    case rewind_nif:run(Handle, Request) of
        heavy -> redeemed(rewind_nif:run_dirty(Handle, Request));
        Result -> redeemed(Result)
    end.

-spec ask(rewind_nif:question()) -> term().
ask({act_for, _, _, _} = Question) -> rewind_store:lend(Question, fun ask_as_is/1);
ask(Question) -> ask_as_is(Question).

-spec ask_as_is(rewind_nif:question()) -> term().
ask_as_is(Question) ->
    case rewind_nif:ask(Question) of
        heavy -> redeemed(rewind_nif:ask_dirty(Question));
        Answer -> redeemed(Answer)
    end.

-spec redeemed(term()) -> term().
redeemed({'$rewind_stored', Result}) -> rewind_store:redeem(Result);
redeemed(Result) -> Result.

%% @doc Parks the process, which must then receive `{?WAKE, Key}' or unpark before it runs any
%% other code. False if it has to sync instead.
-spec block(rewind_nif:why(), Key :: reference() | ?WAKE) -> boolean().
block(Why, Key) ->
    run({block, Why, Key}) =:= true.

%% @doc Unparks a process that has not received its wake-up.
-spec unpark() -> ok.
unpark() ->
    case rewind_nif:unpark(get(?HANDLE)) of
        false ->
            ok;
        true ->
            %% The wake-ups with an integer are a behaviour's, and keep their place.
            receive
                {?WAKE, Key} when not is_integer(Key) -> ok
            after 0 -> ok
            end
    end.

%% @doc Blocks until the engine has news.
-spec sleep(rewind_nif:why(), timeout()) -> news | timeout.
sleep(Why, Timeout) ->
    Key = make_ref(),
    case block(Why, Key) of
        false ->
            news;
        true ->
            receive
                {?WAKE, Key} ->
                    _ = rewind_nif:unpark(get(?HANDLE)),
                    news
            after Timeout ->
                unpark(),
                timeout
            end
    end.

%% @doc Returns once no worker carries a message of this process, which the next could overtake.
-spec await_relays() -> ok.
await_relays() ->
    await_relays(50).

-spec await_relays(integer()) -> ok.
await_relays(Spins) ->
    case run(busy) of
        {false, _} ->
            ok;
        {true, _} when Spins > 0 ->
            erlang:yield(),
            await_relays(Spins - 1);
        {true, _} ->
            ok = rewind_app:ensure_started(),
            timer:sleep(1),
            await_relays(0)
    end.
