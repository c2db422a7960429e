%% Judges the history that survived: it has to be a run of the standard semantics, in which a
%% receive takes each sender's oldest matching message, and only a process that ended leaves any.
-module(rewind_prop_oracle).

-export([check/1, without/2, hook_faults/2]).

-record(run, {
    %% The steps that each process has yet to take, oldest first.
    todo,
    %% Each receiver's messages, as `{Id, From, Tag}' in order of sending.
    mail = #{},
    spawned = [],
    ended = []
}).

%% Throws `{fault, What}'. Each log is newest first.
check(Logs) ->
    Todo = maps:map(fun(_, Log) -> lists:reverse(Log) end, Logs),
    try
        #run{todo = Left, mail = Mail, ended = Ended} = replay(#run{todo = Todo}),
        _ = [throw({impossible, Pid, Step}) || {Pid, [Step | _]} <- maps:to_list(Left)],
        _ = [throw({lost, Id, To}) || {To, [{Id, _, _} | _]} <- maps:to_list(maps:without(Ended, Mail))],
        ok
    catch
        throw:What -> throw({fault, {What, Todo}})
    end.

%% A killed process leaves no log, so what the others had to do with it cannot be judged.
without(Victim, Logs) ->
    Concerns = fun
        ({sent, _, To, _}) -> To =:= Victim;
        ({got, {From, _}, _}) -> From =:= Victim;
        (Step) -> Step =:= {saw_end, Victim}
    end,
    maps:map(fun(_, Log) -> [Step || Step <- Log, not Concerns(Step)] end, Logs).

%% No step disables another process's, so the order of trying them does not matter.
replay(#run{todo = Todo} = Run) ->
    case lists:foldl(fun advance/2, Run, maps:keys(Todo)) of
        #run{todo = Todo} = Stuck -> Stuck;
        Next -> replay(Next)
    end.

advance(Pid, #run{todo = Todo} = Run) ->
    case maps:get(Pid, Todo) of
        [] ->
            Run;
        [Step | Steps] ->
            case step(Step, Pid, Run) of
                blocked -> Run;
                Next -> advance(Pid, Next#run{todo = Todo#{Pid := Steps}})
            end
    end.

step({sent, Id, To, Tag}, Pid, #run{mail = Mail} = Run) ->
    Run#run{mail = Mail#{To => maps:get(To, Mail, []) ++ [{Id, Pid, Tag}]}};
step({got, Id, Pattern}, Pid, #run{mail = Mail} = Run) ->
    case lists:splitwith(fun({Other, _, _}) -> Other =/= Id end, maps:get(Pid, Mail, [])) of
        {_, []} ->
            blocked;
        {Before, [{_, From, _} | After]} ->
            _ = [
                throw({overtook, Id, Other})
             || {Other, Sender, Tag} <- Before, Sender =:= From, matches(Pattern, Tag)
            ],
            Run#run{mail = Mail#{Pid := Before ++ After}}
    end;
step({spawned, Child}, _, #run{spawned = Spawned} = Run) ->
    Run#run{spawned = [Child | Spawned]};
step(began, Pid, #run{spawned = Spawned} = Run) ->
    given(lists:member(Pid, Spawned), Run);
step(ended, Pid, #run{ended = Ended} = Run) ->
    Run#run{ended = [Pid | Ended]};
step({saw_end, Other}, Pid, #run{ended = Ended, mail = Mail} = Run) ->
    _ = [throw({end_overtook_reply, Id}) || {Id, From, reply} <- maps:get(Pid, Mail, []), From =:= Other],
    given(lists:member(Other, Ended), Run);
step({hooked, _}, _, Run) ->
    Run;
step({fault, Fault}, Pid, _) ->
    throw({Pid, Fault}).

given(true, Run) -> Run;
given(false, _) -> blocked.

matches(all, _) -> true;
matches(any, Tag) -> Tag =:= a orelse Tag =:= b;
matches(Pattern, Tag) -> Pattern =:= Tag.

%% A step that survived has run its `on_commit' once, and one that did not its `on_rollback'.
hook_faults(Logs, Records) ->
    Survived = [Id || Log <- maps:values(Logs), {hooked, Id} <- Log],
    Due = [{on_commit, Id} || Id <- Survived] ++
        [{on_rollback, Id} || {hooked, Id} <- Records, not lists:member(Id, Survived)],
    Ran = [Record || {When, _} = Record <- Records, When =:= on_commit orelse When =:= on_rollback],
    %% An undone spawn can be killed between adding a hook and recording that.
    Unrecorded = lists:usort([Hook || {on_rollback, Id} = Hook <- Ran, not lists:member({hooked, Id}, Records)]),
    [{never_ran, Hook} || Hook <- Due -- Ran] ++ [{should_not_have_run, Hook} || Hook <- Ran -- (Due ++ Unrecorded)].
