%% Reads recorded histories the way a user does, with rewind-view.
-module(recorded).

-export([build/0, file/0, summary/1, events/1, events/2, sites/2]).

root() ->
    Here = filename:dirname(proplists:get_value(source, ?MODULE:module_info(compile))),
    hd([
        Root
     || Root <- [filename:join([Here | lists:duplicate(Up, "..")]) || Up <- lists:seq(1, 8)],
        filelib:is_file(filename:join(Root, "Cargo.toml"))
    ]).

build() ->
    {0, _} = run("cargo", ["build", "--quiet", "--locked", "--workspace", "--bin", "rewind-view"]),
    _ = file:del_dir_r(directory()),
    ok = filelib:ensure_dir(file()).

directory() -> filename:join(root(), "_build/test/recordings").

file() -> filename:join(directory(), integer_to_list(erlang:unique_integer([positive]))).

run(Program, Arguments) ->
    Port = open_port(
        {spawn_executable, os:find_executable(Program)},
        [{args, Arguments}, {cd, root()}, binary, exit_status, stderr_to_stdout]
    ),
    collect(Port, []).

collect(Port, Output) ->
    receive
        {Port, {data, More}} -> collect(Port, [Output, More]);
        {Port, {exit_status, Status}} -> {Status, iolist_to_binary(Output)}
    end.

%% The summary and the events, as lists of lines.
read(File) ->
    Viewer = filename:absname("debug/rewind-view", filename:absname(os:getenv("CARGO_TARGET_DIR", "target"), root())),
    {0, Text} = run(Viewer, [File]),
    [Summary, Events | _] = binary:split(Text, <<"\n\n">>, [global]),
    {binary:split(Summary, <<"\n">>, [global]), binary:split(Events, <<"\n">>, [global, trim])}.

summary(File) -> [unicode:characters_to_list(Line) || Line <- element(1, read(File))].

rows(File) ->
    {ok, Row} = re:compile("^ *[0-9]+ ([x ]) (.+?) +\\{\\S*\\} +(.*?)(?:  \\[(.*)\\])?()$", [unicode]),
    [
        Fields
     || Line <- element(2, read(File)), {match, Fields} <- [re:run(Line, Row, [{capture, all_but_first, list}])]
    ].

%% Each starts with "x " if it was undone.
events(File) -> [marked(Mark, Text) || [Mark, _, Text | _] <- rows(File)].

events(File, Process) -> [marked(Mark, Text) || [Mark, Name, Text | _] <- rows(File), Name =:= Process].

sites(File, Process) -> [Site || [_, Name, _, Site, _] <- rows(File), Name =:= Process].

marked("x", Text) -> "x " ++ Text;
marked(" ", Text) -> Text.
