%% @private
%% @doc Finds a file that the native library can be loaded from. The system cannot load one from an archive.
-module(rewind_nif_file).

-export([with/1]).

-type result() :: ok | {error, term()}.
%% Takes the path without its suffix.
-type load() :: fun((file:filename()) -> result()).

-spec with(load()) -> result().
with(Load) ->
    case [Path || Priv <- priv(), Path <- [filename:join(Priv, "rewind_nif")], filelib:is_regular(Path ++ ".so")] of
        [Path] -> Load(Path);
        [] -> unpack(rewind_nif_image:library(), places(), Load, [])
    end.

-spec priv() -> [file:filename()].
priv() ->
    case code:priv_dir(rewind) of
        {error, bad_name} ->
            %% What lies beside an escript is not ours.
            Beams = [Beam || Beam <- [code:which(?MODULE)], is_list(Beam), filelib:is_regular(Beam)],
            [filename:join(filename:dirname(filename:dirname(Beam)), "priv") || Beam <- Beams];
        Dir ->
            [Dir]
    end.

%% More than one, since a directory may be read-only, or mounted so that nothing in it can be run.
-spec places() -> [file:filename()].
places() ->
    [Dir || [_ | _] = Dir <- [os:getenv("TMPDIR"), "/tmp", os:getenv("XDG_RUNTIME_DIR"), os:getenv("HOME")]].

-spec unpack(binary(), [file:filename()], load(), [{file:filename(), term()}]) -> result().
unpack(Library, [Place | Places], Load, Failures) ->
    case in_new_directory(Place, fun(Dir) -> write_and_load(Library, filename:join(Dir, "rewind_nif"), Load) end) of
        ok -> ok;
        {error, Reason} -> unpack(Library, Places, Load, Failures ++ [{Place, Reason}])
    end;
unpack(_, [], _, Failures) ->
    Advice = "Rewind could not unpack and load its native library; set TMPDIR to where programs may be written and run",
    {error, {load_failed, lists:flatten(io_lib:format("~s: ~0tp", [Advice, Failures]))}}.

%% A library that is loaded no longer needs its file.
-spec in_new_directory(file:filename(), fun((file:filename()) -> result())) -> result().
in_new_directory(Place, Use) ->
    Dir = filename:absname(lists:concat(["rewind-", os:getpid(), "-", os:system_time()]), Place),
    then(file:make_dir(Dir), fun() ->
        try
            then(file:change_mode(Dir, 8#700), fun() -> Use(Dir) end)
        after
            file:del_dir_r(Dir)
        end
    end).

-spec write_and_load(binary(), file:filename(), load()) -> result().
write_and_load(Library, Path, Load) ->
    then(file:write_file(Path ++ ".so", Library, [exclusive]), fun() -> Load(Path) end).

-spec then(result(), fun(() -> result())) -> result().
then(ok, Next) -> Next();
then(Error, _) -> Error.
