%% @doc What the transform adds to compile time and code size, on modules of the installed OTP.
-module(bench_compile).

-export([run/0]).

-define(MODULES, [gb_trees, gen_event, supervisor, file, global, mnesia_tm, disk_log, uri_string, rpc, string]).

-spec run() -> ok.
run() ->
    bench_harness:heading("The transform, on ten of OTP's modules, against none"),
    Sources = [source(Module) || Module <- ?MODULES],
    Compile = fun(Options) ->
        fun() ->
            {Micros, Beams} = timer:tc(fun() -> [compile:forms(Forms, Options) || Forms <- Sources] end),
            {
                Micros div 1000,
                lists:sum([code_size(Beam) || {ok, _, Beam} <- Beams]),
                length([ok || {ok, _, _} <- Beams])
            }
        end
    end,
    Rounds = bench_harness:interleave(3, [Compile([{parse_transform, rewind_transform}]), Compile([])]),
    [] = [Failed || Round <- Rounds, {_, _, Compiled} = Failed <- Round, Compiled =/= length(Sources)],
    bench_harness:report("compile time (ms)", none, [{With, Without} || [{With, _, _}, {Without, _, _}] <- Rounds]),
    bench_harness:report("code size (bytes)", none, [{With, Without} || [{_, With, _}, {_, Without, _}] <- Rounds]).

-spec source(module()) -> [erl_parse:abstract_form()].
source(Module) ->
    {ok, {_, [{abstract_code, {_, Forms}}]}} = beam_lib:chunks(code:which(Module), [abstract_code]),
    Forms.

-spec code_size(binary()) -> pos_integer().
code_size(Beam) ->
    {ok, {_, [{_, Code}]}} = beam_lib:chunks(Beam, ["Code"]),
    byte_size(Code).
