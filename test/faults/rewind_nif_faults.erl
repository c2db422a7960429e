%% The NIFs get wrong terms, and the library panics.
-module(rewind_nif_faults).

-include("rewind_faults.hrl").

assert_usable() ->
    outside(fun() ->
        Server = log_server:start(),
        rewind:transaction(fun() -> log_server:put(Server, kept) end),
        ?assertThrow(undo, rewind:transaction(fun() -> log_server:put(Server, undone), throw(undo) end)),
        ?assertEqual([kept], log_server:read(Server))
    end).

panic_under_a_lock_is_an_error_and_the_checkpoint_goes_on_case() ->
    Server = log_server:start(),
    T = rewind:check(),
    log_server:put(Server, undone),
    ?assertError(nif_panicked, rewind_nif:run(rewind_engine:handle(), panic)),
    ?assertError(nif_panicked, rewind_nif:run_dirty(rewind_engine:handle(), panic)),
    ?assertEqual([undone], log_server:read(Server)),
    rewind:rollback(T),
    ?assertEqual([], log_server:read(Server)),
    assert_usable().

wrong_terms_are_bad_arguments_case() ->
    Calls = lists:append([fuzz(Seed) || Seed <- lists:seq(1, 200)]),
    ?assertEqual(
        [], lists:sublist([Call || {_, Outcome} = Call <- Calls, Outcome =/= returned, Outcome =/= badarg], 5)
    ),
    ?assertEqual(lists:sort(rewind_nif_fuzz:nifs()), lists:usort([Nif || {Nif, _} <- Calls])),
    assert_usable().

%% Some of the calls take the places of the application's processes, so it has to start again.
fuzz(Seed) ->
    Calls = outside(fun() -> rewind_nif_fuzz:run(Seed, 1000) end),
    _ = application:stop(rewind),
    Calls.

another_process_cannot_make_requests_with_a_handle_case() ->
    Handle = rewind_engine:handle(),
    outside(fun() ->
        ?assertError(badarg, rewind_nif:run(Handle, sync)),
        ?assertError(badarg, rewind_nif:run_dirty(Handle, sync))
    end).

forged_checkpoint_is_a_bad_argument_case() ->
    T = rewind:check(),
    Forgeries = [setelement(3, T, Resource) || Resource <- [make_ref(), rewind_engine:handle(), atomics:new(1, [])]],
    _ = [
        ?assertError(badarg, rewind:Function(Forged))
     || Function <- [commit, rollback, restart, info, history], Forged <- Forgeries
    ],
    ok = rewind:commit(T).
