%% Runs each case of the fault suites in a node of its own, since it may take the node down.
-module(rewind_faults_tests).

-include_lib("eunit/include/eunit.hrl").

kills_test_() -> in_peers(rewind_kill_faults, ["+S", "1"]).
receives_test_() -> in_peers(rewind_receive_faults, ["+S", "1"]).
reloads_test_() -> in_peers(rewind_code_faults, []).
application_test_() -> in_peers(rewind_app_faults, []).
nif_test_() -> in_peers(rewind_nif_faults, []).
native_test_() -> in_peers(rewind_native_faults, ["+S", "2:2"]).
large_terms_test_() -> in_peers(rewind_large_term_faults, []).

in_peers(Suite, Flags) ->
    [
        {Name, {timeout, 180, fun() -> in_peer(Case, Flags) end}}
     || {Name, {timeout, _, Case}} <- rewind_test:cases(Suite)
    ].

in_peer(Case, Flags) ->
    Path = [filename:dirname(code:which(Module)) || Module <- [rewind, ?MODULE]],
    NoSpinning = ["+sbwt", "none", "+sbwtdcpu", "none", "+sbwtdio", "none"],
    {ok, Peer, _} = peer:start_link(
        #{connection => standard_io, args => Flags ++ NoSpinning ++ ["-pa" | Path], wait_boot => 60000}
    ),
    try
        peer:call(Peer, erlang, apply, [Case, []], infinity)
    after
        catch peer:stop(Peer)
    end.
