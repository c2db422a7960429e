%% @private
%% @doc Makes the instrumenting come last, wherever the transform is listed.
%%
%% The compiler fixes the order of transforms, and one that ran on instrumented code would not find what it looks for,
%% and add code that is not instrumented. So those that are still to come are run here, and their result is instrumented
%% and compiled to Core Erlang. The compilation under way goes on with the source, until a core transform swaps the two.
-module(rewind_pt_order).

-export([later/2, run/3, postpone/3, is_postponed/1, lost/1, last/0]).
-export([core_transform/2, format_error/1]).

-type forms() :: rewind_pt_ast:forms().
-type messages() :: rewind_pt_warnings:messages().
-type error() :: {error, messages(), messages()}.

-define(LAST, rewind_last).
-define(CORE, rewind_core).
%% `rewind_pt_peers' gets along with these at less cost.
-define(KNOWN, [eunit_autoexport, eunit_striptests, ms_transform, qlc]).

%% @doc The options that instrument forms on which every other transform has run, such as those of debug info.
-spec last() -> [compile:option()].
last() ->
    [?LAST, {parse_transform, rewind_transform}].

%% @doc The transforms that the compiler will run after this one, if any of them has to be waited for.
-spec later(forms(), [compile:option()]) -> [module()].
later(Forms, Options) ->
    Listed =
        case lists:member(?LAST, Options ++ rewind_pt_ast:attributes(compile, Forms)) of
            true -> [];
            false -> [T || {parse_transform, T} <- Options ++ in_source(Forms, Options)]
        end,
    Later = [T || T <- lists:dropwhile(fun(T) -> T =/= rewind_transform end, Listed), T =/= rewind_transform],
    case lists:usort(Later) -- ?KNOWN of
        [] -> [];
        _ -> Later
    end.

%% The compiler has taken the transforms out of the `-compile' attributes, so the file is read again.
-spec in_source(forms(), [compile:option()]) -> [compile:option()].
in_source([{attribute, _, file, {Name, _}} | _] = Forms, Options) ->
    Includes = [Dir || {i, Dir} <- Options, is_list(Dir)],
    %% Under `deterministic' the name has no directory.
    Files = [Name | [filename:join(Dir, Name) || filename:basename(Name) =:= Name, Dir <- Includes ++ ["src"]]],
    Module = rewind_pt_ast:attributes(module, Forms),
    Sources = [read(File, Includes, Options) || filename:extension(Name) =:= ".erl", File <- lists:uniq(Files)],
    case [Source || Source <- Sources, rewind_pt_ast:attributes(module, Source) =:= Module] of
        [Source | _] -> rewind_pt_ast:attributes(compile, Source);
        [] -> []
    end;
in_source(_, _) ->
    [].

-spec read(file:filename(), [file:filename()], [compile:option()]) -> forms().
read(File, Includes, Options) ->
    Macros = [Macro || {d, Macro} <- Options] ++ [{Macro, Value} || {d, Macro, Value} <- Options],
    case epp:parse_file(File, [{includes, [".", filename:dirname(File) | Includes]}, {macros, Macros}]) of
        {ok, Forms} -> Forms;
        {error, _} -> []
    end.

%% @doc What the transforms make of the forms. The compiler does the work, and reports a transform that fails.
-spec run([module()], forms(), [compile:option()]) -> {ok, forms()} | error().
run(Transforms, Forms, Options) ->
    %% Not as options: QLC's transform compiles the module with those, and would run itself without end.
    Listed = rewind_pt_ast:add_attribute(compile, [{parse_transform, T} || T <- Transforms], Forms),
    compile([Listed, [to_pp | quietly(Forms, Options)]]).

%% @doc The source, with the code that is to take its place. The user's core transforms get their turn after the swap.
-spec postpone(Instrumented :: forms(), Source :: forms(), [compile:option()]) -> {ok, forms()} | error().
postpone(Instrumented, Source, Options) ->
    Swaps = not lists:member(no_copt, Options ++ rewind_pt_ast:attributes(compile, Instrumented)),
    case Swaps andalso compile([lists:map(fun quiet/1, Instrumented), [to_core | quietly(Source, Options)]]) of
        {ok, Core} ->
            Swap = [{core_transform, ?MODULE}, {?CORE, term_to_binary(Core)}],
            {ok, rewind_pt_ast:add_attribute(compile, Swap, Source)};
        {error, _, _} = Error ->
            Error;
        false ->
            [File] = [File || {File, {attribute, _, module, _}} <- rewind_pt_ast:with_files(Source)],
            {error, [{File, [{none, ?MODULE, no_copt}]}], []}
    end.

%% By `apply', since the compiler's spec promises a binary even where it is told to stop early.
-spec compile(Arguments :: [term()]) -> {ok, term()} | error().
compile(Arguments) ->
    case apply(compile, noenv_forms, Arguments) of
        {ok, _, Code, _} -> {ok, Code};
        {error, _, _} = Error -> Error
    end.

-spec quiet(rewind_pt_ast:tree()) -> rewind_pt_ast:tree().
quiet({attribute, Anno, compile, Value}) ->
    {attribute, Anno, compile, lists:filter(fun is_kept/1, lists:flatten([Value]))};
quiet(Form) ->
    Form.

-spec quietly(forms(), [compile:option()]) -> [compile:option()].
quietly(Forms, Options) ->
    Source = [{source, File} || {attribute, _, file, {File, _}} <- lists:sublist(Forms, 1)],
    [return | lists:filter(fun is_kept/1, Options)] ++ Source.

%% Not what prints, writes, or ends the compilation early.
-spec is_kept(term()) -> boolean().
is_kept({parse_transform, _}) ->
    false;
is_kept({core_transform, Transform}) ->
    Transform =:= rewind_pt_mock;
is_kept(Option) ->
    not lists:member(Option, [
        report, report_errors, report_warnings, warnings_as_errors, verbose, time, makedep, makedep_side_effect,
        basic_validation, strong_validation, no_code_generation, 'P', 'E', 'S', to_pp, to_exp, to_core0, to_core, to_asm
    ]).

%% @doc Of the source's warnings, those that come from passes after the swap.
-spec lost(messages()) -> messages().
lost(Warnings) ->
    Late = [v3_kernel, beam_core_to_ssa],
    [{File, [Warning]} || {File, InFile} <- Warnings, {_, Pass, _} = Warning <- InFile, lists:member(Pass, Late)].

-spec is_postponed(forms()) -> boolean().
is_postponed(Forms) ->
    lists:keymember(?CORE, 1, rewind_pt_ast:attributes(compile, Forms)).

-spec core_transform(cerl:c_module(), [compile:option()]) -> cerl:c_module().
core_transform(_, Options) ->
    {?CORE, Core} = lists:keyfind(?CORE, 1, Options),
    binary_to_term(Core).

-spec format_error(no_copt) -> string().
format_error(no_copt) ->
    "with the option no_copt, rewind_transform has to be listed after the other parse transforms".
