%% @private
%% @doc Instruments object code from its debug info, whichever language it was written in.
-module(rewind_beam).

-export([instrument/1, is_instrumented/1, forms/1, compile/2]).

-include("../rewind_protocol.hrl").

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

-spec forms(binary()) -> {ok, forms()} | error().
forms(Beam) ->
    case beam_lib:chunks(Beam, [abstract_code]) of
        {ok, {_, [{abstract_code, {raw_abstract_v1, Forms}}]}} -> {ok, Forms};
        _ -> {error, no_debug_info}
    end.

%% @doc The warnings were the author's to see, so they are neither shown nor made errors.
-spec compile(forms(), [compile:option()]) -> {ok, binary()} | error().
compile(Forms, Options) ->
    All = [return_errors, {parse_transform, rewind_transform} | Options],
    case code:ensure_loaded(compile) =:= {module, compile} andalso compile:noenv_forms(lists:map(fun quiet/1, Forms), All) of
        false -> {error, no_compiler};
        {ok, _, Beam} -> {ok, Beam};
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
    [debug_info | proplists:lookup_all(source, Info)] ++
        [Option || Option <- Given, Key <- [export_all, tuple_calls, no_auto_import, feature], proplists:is_defined(Key, [Option])].

%% Documentation and Elixir's own chunks describe the source, so they still hold.
-spec carry_over(Original :: binary(), binary()) -> binary().
carry_over(Original, Instrumented) ->
    {ok, _, Old} = beam_lib:all_chunks(Original),
    {ok, _, New} = beam_lib:all_chunks(Instrumented),
    Kept = [Chunk || {Id, _} = Chunk <- Old, Id =:= "Docs" orelse Id =:= "ExCk"] ++ elixir_debug_info(Original),
    {ok, Beam} = beam_lib:build_module([Chunk || {Id, _} = Chunk <- New, not lists:keymember(Id, 1, Kept)] ++ Kept),
    Beam.

%% Elixir's tools need their own format. The attribute makes `cover' instrument the module again.
-spec elixir_debug_info(binary()) -> [{string(), binary()}].
elixir_debug_info(Beam) ->
    case beam_lib:chunks(Beam, [debug_info]) of
        {ok, {_, [{debug_info, {debug_info_v1, elixir_erl, {elixir_v1, Definitions, Attributes}}}]}} ->
            Again = {attribute, erl_anno:new(0), compile, [{parse_transform, rewind_transform}]},
            [{"Dbgi", term_to_binary({debug_info_v1, elixir_erl, {elixir_v1, Definitions, [Again | Attributes]}}, [compressed])}];
        _ ->
            []
    end.
