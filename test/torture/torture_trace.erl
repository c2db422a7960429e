%% A trace is a transaction's own account of what it did, without what its nested transactions undid:
%%
%%   {wrote, Account, Entry, Amount, Version | unseen}   unseen after a cast, or a call that timed out
%%   {read, Account, Version}
%%   {sent, Place, Entry}                                to an outsider, or through a hook
%%   {caught, Failure}                                   a nested transaction failed
%%   serializable                                        it asked for that, and began in a stable process
%%
%% An entry is {TransactionId, N}, and is used once in a round.
-module(torture_trace).

-export([wrote/2, hash/2, effects/1, versions/1, failure/1]).

wrote(#{account := Account, entry := Entry, amount := Amount} = Op, Version) ->
    [{wrote, Account, Entry, Amount, Version} | [{sent, {hook, Account}, Entry} || is_map_key(hook, Op)]].

hash(Entry, Previous) -> erlang:phash2({Entry, Previous}, 1 bsl 32).

%% What has to be found, and where, if the transaction committed.
effects(Trace) ->
    [{{account, Account}, Entry} || {wrote, Account, Entry, _, _} <- Trace]
        ++ [{Place, Entry} || {sent, Place, Entry} <- Trace].

versions(Trace) ->
    [{write, Account, Version} || {wrote, Account, _, _, {_, _, _} = Version} <- Trace]
        ++ [Read || {read, _, _} = Read <- Trace].

%% The kind of an exception's reason. torture_check knows which kinds a round can have.
failure(declined) -> declined;
failure({rewind, {rolled_back, Cause}}) -> {rolled_back, Cause};
failure({rewind, rolled_back}) -> {rolled_back, library};
failure(timeout) -> call_timeout;
failure(overdrawn) -> crashed;
failure(Reason) when Reason =:= noproc; Reason =:= killed -> gone;
failure(bad_node) -> bad_node;
failure({Reason, {Module, call, _}}) when Module =:= gen_server; Module =:= gen_statem -> failure(Reason);
failure({overdrawn, Stack}) when is_list(Stack) -> crashed;
failure(Reason) -> {unexpected, Reason}.
