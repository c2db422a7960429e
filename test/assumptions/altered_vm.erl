%% Nodes that run another OTP than the installed one. It is made by renaming atoms in object code,
%% which takes no compiler and gives a VM that works, but whose insides differ.
-module(altered_vm).

-export([run/2, run/3]).

%% Each new name is as long as the old one.
run(Renames, Modules, Calls) ->
    Directory = filename:join(os:getenv("TMPDIR", "/tmp"), peer:random_name("rewind_altered")),
    ok = file:make_dir(Directory),
    try
        lists:foreach(fun(Module) -> write(Directory, Renames, Module) end, Modules),
        run(["-pa", Directory], Calls)
    after
        file:del_dir_r(Directory)
    end.

%% Gives the result of the last call.
run(Flags, Calls) ->
    Own = [filename:dirname(File) || Name <- [rewind, elixir, ?MODULE], {_, _, File} <- [code:get_object_code(Name)]],
    NoSpinning = ["+sbwt", "none", "+sbwtdcpu", "none", "+sbwtdio", "none"],
    Args = Flags ++ NoSpinning ++ ["-pz" | Own],
    {ok, Peer, _} = peer:start_link(#{connection => standard_io, args => Args, wait_boot => 60000}),
    try
        lists:last([peer:call(Peer, Module, Function, Arguments, infinity) || {Module, Function, Arguments} <- Calls])
    after
        peer:stop(Peer)
    end.

write(Directory, Renames, Module) ->
    {Module, Original, _} = code:get_object_code(Module),
    {ok, Module, Chunks} = beam_lib:all_chunks(Original),
    {ok, Beam} = beam_lib:build_module([{Id, chunk(Id, Bytes, Renames)} || {Id, Bytes} <- Chunks]),
    Name = proplists:get_value(Module, Renames, Module),
    ok = file:write_file(filename:join(Directory, atom_to_list(Name) ++ ".beam"), Beam).

chunk("AtU8", Atoms, Renames) -> rename(Atoms, Renames);
chunk("LitT", <<0:32, Literals/binary>>, Renames) -> <<0:32, (rename(Literals, Renames))/binary>>;
chunk("LitT", <<Size:32, Packed/binary>>, Renames) ->
    <<Size:32, (zlib:compress(rename(zlib:uncompress(Packed), Renames)))/binary>>;
chunk(_, Bytes, _) -> Bytes.

%% A name follows its length, which the table of atoms has in a tagged form from OTP 28 on.
rename(Bytes, []) ->
    Bytes;
rename(Bytes, [{From, To} | Renames]) ->
    {Old, New} = {atom_to_binary(From), atom_to_binary(To)},
    {Size, Size} = {byte_size(Old), byte_size(New)},
    Replace = fun(Length, In) -> binary:replace(In, <<Length, Old/binary>>, <<Length, New/binary>>, [global]) end,
    rename(lists:foldl(Replace, Bytes, [Size | [Size bsl 4 || Size < 16]]), Renames).
