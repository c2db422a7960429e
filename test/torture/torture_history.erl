%% Puts the journals' facts and the accounts' reports together, and decides what became of each transaction.
-module(torture_history).

-export([new/2, committed/1, counts/1, group/1]).

%% A transaction's `told' is what its client learned:
%%
%%   committed, failed   finally
%%   unknown             its client was killed, or it is a bystander's call that failed and may have been served
%%   undone              its client was taken back to before it, and did not get there again
new(Facts, Accounts) ->
    Effects = [{Place, Entry} || {effect, Place, Entry} <- Facts]
        ++ [{{account, A}, Entry} || {A, #{entries := Entries}} <- maps:to_list(Accounts), {Entry, _} <- Entries],
    Found = group([{Id, Effect} || {_, {Id, _}} = Effect <- Effects]),
    Outcomes = group([{Id, Outcome} || {outcome, Id, Outcome} <- Facts]),
    Attempts = maps:from_list([{Id, Trace} || {attempt, Id, Trace} <- Facts]),
    Dead = maps:from_list([{Pid, Role} || {killed, Pid, Role} <- Facts]
        ++ [{Pid, died} || {violation, process_died, #{pid := Pid}} <- Facts]),
    Transactions = [
        begin
            Told = maps:get(Id, Outcomes, []),
            Known = told(Told, Kind, is_map_key(Client, Dead), maps:get(Id, Attempts, [])),
            Known#{id => Id, kind => Kind, outcomes => Told, found => maps:get(Id, Found, [])}
        end
     || {invoked, Id, Client, Kind} <- Facts
    ],
    #{
        transactions => Transactions,
        orphans => maps:without([Id || #{id := Id} <- Transactions], Found),
        accounts => Accounts,
        killed => [Role || {killed, _, Role} <- Facts],
        facts => Facts
    }.

told([{committed, Trace} | _], _, _, _) -> #{told => committed, trace => Trace};
told([{failed, _} | _], bare, _, Attempt) -> #{told => unknown, trace => Attempt};
told([{failed, _} | _], _, _, _) -> #{told => failed, trace => []};
told([], _, true, Attempt) -> #{told => unknown, trace => Attempt};
told([], _, false, _) -> #{told => undone, trace => []}.

%% An unknown outcome was a commit if any of it is there.
committed(#{transactions := Transactions}) ->
    [T || #{told := Told, found := Found} = T <- Transactions,
          Told =:= committed orelse (Told =:= unknown andalso Found =/= [])].

counts(#{transactions := Transactions, killed := Killed, facts := Facts}) ->
    Keys = [case Kind of bare -> bystander_steps; _ -> Told end || #{told := Told, kind := Kind} <- Transactions]
        ++ [serializable || #{told := committed, trace := [serializable | _]} <- Transactions]
        ++ [case Role of {account, _} -> servers_killed; _ -> clients_killed end || Role <- Killed]
        ++ [hooks_run || {ran, _, _} <- Facts],
    Counts = maps:map(fun(_, Ones) -> length(Ones) end, group([{Key, 1} || Key <- Keys])),
    Counts#{effects => lists:sum([length(Found) || #{found := Found} <- Transactions])}.

group(Pairs) -> maps:groups_from_list(fun({Key, _}) -> Key end, fun({_, Value}) -> Value end, Pairs).
