%% What a run prints.
-module(torture_report).

-export([round/4, summary/1]).

-define(EXAMPLES, 3).

round(#{round := Round} = Config, #{violations := [], counts := Counts}, Millis, _) ->
    io:format("round ~w ok: ~s; ~w committed, ~w failed, ~w ms~n",
              [Round, shape(Config), maps:get(committed, Counts, 0), maps:get(failed, Counts, 0), Millis]);
round(#{seed := Seed, round := Round} = Config, #{violations := Violations, logs := Logs}, Millis, Arguments) ->
    Broken = torture_history:group(Violations),
    Kept = [A || A <- Arguments, [Key, [_ | _]] <- [string:split(A, "=")], not lists:member(Key, ["SEED", "ROUND"])],
    io:format("~nround ~w FAILED ~w: seed ~w, ~s, ~w ms~n", [Round, maps:keys(Broken), Seed, shape(Config), Millis]),
    io:format("  features: ~s~n", [words(maps:get(features, Config))]),
    io:format("  replay: make torture SEED=~w ROUND=~w~s~n", [Seed, Round, [[" '", A, "'"] || A <- Kept]]),
    maps:foreach(fun(Invariant, Evidence) -> violation(Invariant, Evidence, Config) end, Broken),
    [io:format("  logged: ~ts~n", [Text]) || Text <- lists:sublist(Logs, ?EXAMPLES)],
    io:nl().

violation(Invariant, Evidence, Config) ->
    io:format("  ~w, ~w in all:~n", [Invariant, length(Evidence)]),
    lists:foreach(fun evidence/1, lists:sublist(Evidence, ?EXAMPLES)),
    case Evidence of
        [#{transaction := Id} | _] -> io:format("    plan of the first:~n"), show(torture_plan:new(Config, Id));
        _ -> ok
    end.

evidence(#{processes := Processes} = Stuck) ->
    show((maps:remove(processes, Stuck))#{not_idle => length(Processes)}),
    Alike = torture_history:group([{maps:get(stack, Process, []), Process} || Process <- Processes]),
    maps:foreach(fun stuck/2, Alike);
evidence(Text) when is_binary(Text) ->
    io:format("    ~ts~n", [Text]);
evidence(Term) ->
    show(Term).

stuck(Stack, Processes) ->
    Frames = [io_lib:format("~w:~w/~w:~w", [M, F, A, Line]) || {M, F, A, Line} <- Stack],
    io:format("    ~w in ~s~n", [length(Processes), lists:join(" < ", Frames)]),
    [io:put_chars(io_lib:format("      ~0tp~n", [maps:remove(stack, Process)], [{chars_limit, 800}]))
     || Process <- lists:sublist(Processes, 6)].

show(Term) -> io:put_chars(io_lib:format("    ~120tp~n", [Term], [{chars_limit, 3000}])).

%% Each round is {Config, Invariants, Counts}.
summary(Rounds) ->
    Failed = [Round || {_, [_ | _], _} = Round <- Rounds],
    Tally = torture_history:group([{Invariant, Config} || {Config, Invariants, _} <- Failed, Invariant <- Invariants]),
    io:nl(),
    maps:foreach(fun tally/2, Tally),
    Totals = torture_history:group(lists:append([maps:to_list(Counts) || {_, _, Counts} <- Rounds])),
    Sums = [io_lib:format(", ~w ~w", [Key, lists:sum(Ns)]) || {Key, Ns} <- lists:sort(maps:to_list(Totals))],
    io:format("rounds ~w~s~n~w passed, ~w failed~n",
              [length(Rounds), Sums, length(Rounds) - length(Failed), length(Failed)]).

tally(Invariant, Configs) ->
    Shared = ordsets:intersection([Features || #{features := Features} <- Configs]),
    io:format("~w: ~w rounds (~s), on ~s nodes, all with: ~s~n", [
        Invariant, length(Configs), words(lists:sublist(lists:usort([R || #{round := R} <- Configs]), 10)),
        words(lists:usort([N || #{nodes := N} <- Configs])), words(Shared)
    ]).

shape(#{nodes := Nodes, clients := Clients, accounts := Accounts}) ->
    io_lib:format("nodes ~w, clients ~w, accounts ~w", [Nodes, Clients, Accounts]).

words(Terms) -> lists:join(",", [io_lib:write(Term) || Term <- Terms]).
