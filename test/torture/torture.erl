%% `make torture': rounds of ordinary OTP code under contention, failures and kills, judged from outside.
%%
%%   SEED, SECONDS             rounds are started for that long, and at least one
%%   ROUND                     repeats that round alone. The seed fixes its plans, but not the schedule
%%   ON, OFF                   features of torture_config, or all, library, kills, bystanders. ON wins
%%   NODES, CLIENTS, ACCOUNTS  in place of what is drawn
%%   PATIENCE                  the seconds without progress that make a hang, or a late effect a lost one
%%
%% A new feature is a line in torture_config, a step in torture_plan and torture_steps, and, if it promises
%% something new, a check in torture_check.
-module(torture).

-export([main/0]).

main() ->
    Arguments = init:get_plain_arguments(),
    try torture_config:options(Arguments) of
        Options -> halt(run(Options, Arguments))
    catch
        throw:{usage, Problem} ->
            Features = lists:join(" ", [atom_to_list(Feature) || {Feature, _} <- torture_config:features()]),
            io:format(standard_error, "~ts~nfeatures: ~s~n", [Problem, Features]),
            halt(2)
    end.

run(#{seconds := Seconds, dir := Base} = Options, Arguments) ->
    Dir = filename:absname(filename:join(Base, "recordings-" ++ os:getpid())),
    ok = filelib:ensure_path(Dir),
    Rounds = rounds(Options#{dir := Dir, deadline => now_ms() + 1000 * Seconds, arguments => Arguments}, 1, []),
    _ = file:del_dir_r(Dir),
    Judged = vacuous(Rounds),
    torture_report:summary(Judged),
    min(1, length([Round || {_, [_ | _], _} = Round <- Judged])).

rounds(#{deadline := Deadline, arguments := Arguments} = Options, Epoch, Old) ->
    #{nodes := Count} = Config = (torture_config:round(Options, maps:get(round, Options, Epoch)))#{epoch => Epoch},
    Members = torture_nodes:ensure(Count, keep(Old, not torture_config:on(cold, Config))),
    Start = now_ms(),
    #{violations := Violations, counts := Counts} = Result = torture_nodes:run(Config, Members),
    torture_report:round(Config, Result, now_ms() - Start, Arguments),
    Round = {Config, lists:usort([Invariant || {Invariant, _} <- Violations]), Counts},
    case now_ms() < Deadline of
        true -> [Round | rounds(Options, Epoch + 1, keep(Members, Violations =:= []))];
        false -> torture_nodes:stop(Members), [Round]
    end.

keep(Members, true) -> Members;
keep(Members, false) -> torture_nodes:stop(Members), [].

%% A starved round may commit nothing, but a run in which none did has shown nothing.
vacuous([{Config, [], Counts} | Rest] = Rounds) ->
    case [Any || {_, _, #{committed := Any}} <- Rounds] of
        [] -> [{Config, [nothing_committed], Counts} | Rest];
        _ -> Rounds
    end;
vacuous(Rounds) ->
    Rounds.

now_ms() -> erlang:monotonic_time(millisecond).
