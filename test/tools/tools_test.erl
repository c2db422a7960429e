%% Support for the tests that need files and other programs.
-module(tools_test).

-export([with_files/2, run/4]).

%% Gives the fun a new directory with these files.
with_files(Files, Fun) ->
    Name = lists:concat(["rewind tools ", os:getpid(), " ", erlang:unique_integer([positive])]),
    Dir = filename:join(os:getenv("TMPDIR", "/tmp"), Name),
    ok = filelib:ensure_path(Dir),
    try
        [write(filename:join(Dir, File), Text) || {File, Text} <- Files],
        Fun(Dir)
    after
        ok = file:del_dir_r(Dir)
    end.

write(Path, Text) ->
    ok = filelib:ensure_dir(Path),
    ok = file:write_file(Path, Text),
    ok = file:change_mode(Path, 8#755).

%% The exit status and the output.
run(Dir, Program, Arguments, Env) ->
    Options = [{args, Arguments}, {cd, Dir}, {env, Env}, exit_status, stderr_to_stdout],
    collect(open_port({spawn_executable, os:find_executable(Program)}, Options), []).

collect(Port, Output) ->
    receive
        {Port, {data, Data}} -> collect(Port, Output ++ Data);
        {Port, {exit_status, Status}} -> {Status, Output}
    after 90000 ->
        {os_pid, Pid} = erlang:port_info(Port, os_pid),
        os:cmd("kill -9 " ++ integer_to_list(Pid)),
        error({hung, Output})
    end.
