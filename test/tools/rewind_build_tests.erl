%% scripts/build-nif.sh with the real cargo, on an empty crate in place of the native library.
-module(rewind_build_tests).

-include_lib("eunit/include/eunit.hrl").

-define(MUSL, "x86_64-unknown-linux-musl").

-define(MANIFEST, "
[package]
name = \"rewind-nif\"
version = \"0.0.0\"
edition = \"2021\"
rust-version = \"1.91\"

[lib]
crate-type = [\"cdylib\"]

[workspace]
").

-define(LOCK, "version = 4\n\n[[package]]\nname = \"rewind-nif\"\nversion = \"0.0.0\"\n").

%% Rust's library for musl is seldom installed. So cargo learns from the real compiler what that target can make, and
%% then the crate is compiled for the host.
-define(WRAPPER, "#!/bin/sh
case \"$*\" in *--print*) exec \"$@\" ;; *--crate-name*) echo \"$*\" >arguments ;; esac
for word; do shift; if [ \"$word\" = " ?MUSL " ]; then word=$HOST_TARGET; fi; set -- \"$@\" \"$word\"; done
exec \"$@\"
").

host() ->
    {match, [Host]} = re:run(os:cmd("rustc -vV"), "^host: (.*)$", [multiline, {capture, all_but_first, list}]),
    Host.

%% Gives the compiler's arguments.
build(Env, Files) ->
    {ok, Script} = file:read_file("scripts/build-nif.sh"),
    Crate = [{"Cargo.toml", ?MANIFEST}, {"Cargo.lock", ?LOCK}, {"src/lib.rs", ""}, {"wrapper", ?WRAPPER}],
    %% What a build without a target has left is not to be taken for the result.
    Stale = {"target/release/librewind_nif.so", "stale"},
    tools_test:with_files([{"scripts/build-nif.sh", Script}, Stale | Crate ++ Files], fun(Dir) ->
        Unset = ["CARGO_TARGET_DIR", "CARGO_BUILD_TARGET", "RUSTFLAGS", "CARGO_ENCODED_RUSTFLAGS"],
        Given = [{"RUSTC_WRAPPER", filename:join(Dir, "wrapper")}, {"HOST_TARGET", host()} | Env],
        All = lists:ukeysort(1, Given ++ [{Name, false} || Name <- Unset]),
        ?assertEqual({0, ""}, tools_test:run(Dir, "sh", ["scripts/build-nif.sh"], All)),
        ?assertEqual(["rewind_nif.hrl", "rewind_nif.so"], filelib:wildcard("*", filename:join(Dir, "priv"))),
        ?assertNotEqual({ok, <<"stale">>}, file:read_file(filename:join(Dir, "priv/rewind_nif.so"))),
        {ok, Arguments} = file:read_file(filename:join(Dir, "arguments")),
        string:lexemes(binary_to_list(Arguments), " \n")
    end).

configured(Target) ->
    [{".cargo/config.toml", ["[build]\ntarget = \"", Target, "\"\n"]}].

a_target_may_be_named_test_() ->
    [
        {timeout, 120, fun() -> build([{"CARGO_BUILD_TARGET", host()}], []) end},
        {timeout, 120, fun() -> build([], configured(host())) end}
    ].

musl_is_linked_dynamically_and_the_users_flags_are_kept_test_() ->
    Dynamic = "-Ctarget-feature=-crt-static",
    [
        {timeout, 120, ?_assertEqual([], [Dynamic | [Flag || {_, Flag} <- Flags]] -- build(Flags, configured(?MUSL)))}
     || {unix, linux} <- [os:type()],
        Flags <- [[], [{"RUSTFLAGS", "-Cdebuginfo=0"}], [{"CARGO_ENCODED_RUSTFLAGS", "-Cdebuginfo=0"}]]
    ].
