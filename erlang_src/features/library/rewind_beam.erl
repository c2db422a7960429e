%% @private
%% @doc Instruments object code from its debug info, whichever language it was written in.
-module(rewind_beam).

-export([instrument/1, is_instrumented/1, forms/1, compile/2]).
-export([core/1, is_instrumented_core/1, mark_debug_info/1, has_marked_debug_info/1]).

-include("../../rewind_protocol.hrl").

%% An empty chunk, which is quicker to find than the attribute in the debug info that it stands for.
-define(MARKED, "Rwnd").

-type forms() :: [erl_parse:abstract_form()].
-type error() :: {error, rewind:instrument_error()}.

-spec instrument(binary()) -> {ok, binary()} | error().
instrument(Beam) ->
    case forms(Beam) of
        {ok, Forms} ->
            case compile(Forms, options(Beam)) of
                {ok, Instrumented} -> {ok, carry_over(Beam, Instrumented)};
                Error -> Error
            end;
        Error ->
            Error
    end.

-spec is_instrumented(beam_lib:beam()) -> boolean().
is_instrumented(Beam) ->
    {ok, {_, [{exports, Exports}]}} = beam_lib:chunks(Beam, [exports]),
    lists:member({?MARK, 0}, Exports).

-spec is_instrumented_core(cerl:c_module()) -> boolean().
is_instrumented_core(Core) ->
    lists:member({?MARK, 0}, lists:map(fun cerl:var_name/1, cerl:module_exports(Core))).

-spec forms(binary()) -> {ok, forms()} | error().
forms(Beam) ->
    case beam_lib:chunks(Beam, [abstract_code]) of
        {ok, {_, [{abstract_code, {raw_abstract_v1, Forms}}]}} -> {ok, Forms};
        _ -> {error, no_debug_info}
    end.

-spec compile(forms(), [compile:option()]) -> {ok, binary()} | error().
compile(Forms, Options) ->
    transform(Forms, Options).

-spec core(forms()) -> {ok, cerl:c_module()} | error().
core(Forms) ->
    transform(Forms, [to_core]).

%% The warnings were the author's to see, so they are neither shown nor made errors.
-spec transform(forms(), [compile:option()]) -> {ok, term()} | error().
transform(Forms, Options) ->
    %% The other transforms of the source have run already.
    All = [return_errors, rewind_last, {parse_transform, rewind_transform} | Options],
    HasCompiler = code:ensure_loaded(compile) =:= {module, compile},
    case HasCompiler andalso compile:noenv_forms(lists:map(fun quiet/1, Forms), All) of
        false -> {error, no_compiler};
        {ok, _, Code} -> {ok, Code};
        {error, Errors, _} -> {error, {compile, Errors}}
    end.

-spec quiet(erl_parse:abstract_form()) -> erl_parse:abstract_form().
quiet({attribute, Anno, compile, Options}) ->
    Loud = [warnings_as_errors, report, report_errors, report_warnings, return, return_warnings],
    {attribute, Anno, compile, [Option || Option <- lists:flatten([Options]), not lists:member(Option, Loud)]};
quiet(Form) ->
    Form.

%% Those that change what the forms mean, and the source's name.
-spec options(binary()) -> [compile:option()].
options(Beam) ->
    Info =
        case beam_lib:chunks(Beam, [compile_info]) of
            {ok, {_, [{compile_info, Found}]}} -> Found;
            _ -> []
        end,
    Given = proplists:get_value(options, Info, []),
    Keys = [export_all, tuple_calls, no_auto_import, feature],
    [debug_info | proplists:lookup_all(source, Info)] ++
        [Option || Option <- Given, Key <- Keys, proplists:is_defined(Key, [Option])].

%% Documentation and Elixir's own chunks describe the source, so they still hold.
-spec carry_over(Original :: binary(), binary()) -> binary().
carry_over(Original, Instrumented) ->
    {ok, _, Old} = beam_lib:all_chunks(Original),
    Kept = [Chunk || {Id, _} = Chunk <- Old, Id =:= "Docs" orelse Id =:= "ExCk"],
    with_chunks(Kept ++ elixir_debug_info(Original), Instrumented).

%% @doc Has a tool that compiles an Elixir module again, from its debug info, instrument it too.
-spec mark_debug_info(binary()) -> binary().
mark_debug_info(Beam) ->
    with_chunks(elixir_debug_info(Beam), Beam).

-spec has_marked_debug_info(beam_lib:beam()) -> boolean().
has_marked_debug_info(Beam) ->
    element(1, beam_lib:chunks(Beam, [?MARKED])) =:= ok.

-spec with_chunks([{string(), binary()}], binary()) -> binary().
with_chunks(Chunks, Beam) ->
    {ok, _, Old} = beam_lib:all_chunks(Beam),
    Others = [Chunk || {Id, _} = Chunk <- Old, not lists:keymember(Id, 1, Chunks)],
    {ok, Built} = beam_lib:build_module(Others ++ Chunks),
    Built.

%% Elixir's tools need their own format. The attribute makes `cover' instrument the module again.
-spec elixir_debug_info(binary()) -> [{string(), binary()}].
elixir_debug_info(Beam) ->
    case beam_lib:chunks(Beam, [debug_info]) of
        {ok, {_, [{debug_info, {debug_info_v1, elixir_erl, {elixir_v1, Definitions, Attributes}}}]}} ->
            Again = {attribute, erl_anno:new(0), compile, [{parse_transform, rewind_transform}]},
            Marked = {debug_info_v1, elixir_erl, {elixir_v1, Definitions, [Again | Attributes]}},
            [{"Dbgi", term_to_binary(Marked, [compressed])}, {?MARKED, <<>>}];
        _ ->
            []
    end.
