%% @private
%% @doc Keeps the compiler's errors and warnings those of the code that the user wrote.
%%
%% The source is checked by the compiler itself, and the generated functions are made to draw
%% no warning. Warnings about the module as a whole are left to the compilation under way,
%% since a later transform may still cure them, as EUnit's does by exporting tests.
-module(rewind_pt_warnings).

-export([of_source/2, mute/3, modules_warned_about/1, lost/3]).
-export([format_error/1, core_transform/2]).

-export_type([messages/0]).

-type messages() :: [{file:filename(), [{erl_anno:location() | none, module(), term()}]}].
-type forms() :: rewind_pt_ast:forms().

-spec of_source(forms(), [compile:option()]) -> {Errors :: messages(), Warnings :: messages()}.
of_source(Forms, Options) ->
    Checked = [without_transforms(Form) || Form <- Forms],
    Source = [{source, File} || {attribute, _, file, {File, _}} <- lists:sublist(Forms, 1)],
    %% The compilation under way gives the warnings about documentation.
    Checks = [strong_validation, return, no_docs, {core_transform, rewind_pt_nesting}],
    case compile:noenv_forms(Checked, Source ++ Checks ++ lists:filter(fun affects_checks/1, Options)) of
        {ok, _, Warnings} -> {[], Warnings};
        {ok, _, _, Warnings} -> {[], Warnings};
        {error, Errors, Warnings} -> {Errors, Warnings}
    end.

-spec without_transforms(rewind_pt_ast:tree()) -> rewind_pt_ast:tree().
without_transforms({attribute, Anno, compile, Value}) ->
    Options = proplists:delete(parse_transform, proplists:delete(core_transform, lists:flatten([Value]))),
    {attribute, Anno, compile, Options -- [report, report_errors, report_warnings, warnings_as_errors]};
without_transforms(Form) ->
    Form.

-spec affects_checks(term()) -> boolean().
affects_checks(Option) when tuple_size(Option) > 0 ->
    affects_checks(element(1, Option));
affects_checks(Option) when is_atom(Option) ->
    case atom_to_list(Option) of
        "warn_" ++ _ -> true;
        "nowarn_" ++ _ -> true;
        "no_" ++ _ -> true;
        _ -> lists:member(Option, [export_all, error_location, feature, features, inline, inline_size, deterministic])
    end;
affects_checks(_) ->
    false.

%% @doc Silences a module whose records and imports have been expanded.
-spec mute(forms(), Source :: forms(), [compile:option()]) -> forms().
mute(Expanded, Source, Options) ->
    Silencers = [
        nowarn_underscore_match,
        nowarn_match_float_zero,
        nowarn_match_alias_pats,
        nowarn_export_vars,
        nowarn_export_var_subexpr,
        nowarn_obsolete_bool_op,
        nowarn_update_literal,
        {nowarn_unused_record, [Name || {attribute, _, record, {Name, _}} <- Source]},
        {no_auto_import, [{F, A} || {F, A} <- rewind_pt_ast:defined(Source), erl_internal:bif(F, A)]}
        | unmarked(loses_marks(Source), lists:member(warnings_as_errors, Options))
    ],
    rewind_pt_ast:add_attribute(compile, Silencers, lists:flatmap(fun mute/1, Expanded)).

-spec mute(rewind_pt_ast:tree()) -> forms().
mute({function, _, _, _, _} = Function) -> [rewind_pt_ast:generated(Function)];
mute({attribute, _, import, _}) -> [];
mute({attribute, A, record, {Name, Fields}}) -> [{attribute, A, record, {Name, lists:map(fun bare/1, Fields)}}];
%% Since OTP 29 a variable that leaves a block counts as exported, and the last option wins.
mute({attribute, A, compile, Options}) ->
    [{attribute, A, compile, [Option || Option <- lists:flatten([Options]), Option =/= warn_export_vars]}];
%% It would cover the exports that are added here.
mute({attribute, _, removed, _}) -> [];
mute(Form) -> [Form].

%% A default has been copied to where it is used, and may call what is no longer imported.
-spec bare(rewind_pt_ast:tree()) -> rewind_pt_ast:tree().
bare({typed_record_field, Field, Type}) -> {typed_record_field, bare(Field), Type};
bare({record_field, A, Name, _}) -> {record_field, A, Name};
bare(Field) -> Field.

%% QLC's transform may yet run, and it forgets which code is generated. Then the optimiser's
%% warnings are turned off, and the source's are given in this module's name to get past that.
-spec loses_marks(forms()) -> boolean().
loses_marks(Forms) ->
    rewind_pt_ast:includes("qlc.hrl", Forms).

%% `warnings_as_errors' counts even the warnings that are turned off. The marks can be put back
%% in Core Erlang, but only after the pass that folds constants, which must then be left out.
-spec unmarked(LosesMarks :: boolean(), Strict :: boolean()) -> [compile:option()].
unmarked(false, _) -> [];
unmarked(true, false) -> [nowarn_opportunistic];
unmarked(true, true) -> [no_fold, {core_transform, ?MODULE}].

-spec core_transform(cerl:cerl(), [compile:option()]) -> cerl:cerl().
core_transform(Core, _) ->
    cerl_trees:map(fun(Node) -> cerl:add_ann([compiler_generated], Node) end, Core).

-spec format_error({module(), term()}) -> io_lib:chars().
format_error({Module, Reason}) ->
    Module:format_error(Reason).

%% @doc Modules whose calls the linter objects to, and would again in each copy of the call.
-spec modules_warned_about(messages()) -> [module()].
modules_warned_about(Warnings) ->
    lists:usort([M || {_, Messages} <- Warnings, {_, erl_lint, Reason} <- Messages, M <- callees(Reason)]).

-spec callees(term()) -> [module()].
callees({format_error, _}) ->
    [io, io_lib];
callees(Reason) when element(1, Reason) =:= deprecated; element(1, Reason) =:= removed ->
    [M || {M, _, _} <- [element(2, Reason)]];
callees(_) ->
    [].

%% @doc The source's warnings that compiling the instrumented forms will not give.
-spec lost(messages(), forms(), [compile:option()]) -> messages().
lost([], _, _) ->
    [];
lost(Warnings, Instrumented, Options) ->
    Kept =
        case erl_lint:module(Instrumented, "", Options) of
            {ok, Messages} -> Messages;
            {error, _, Messages} -> Messages
        end,
    Lost = singly(Warnings) -- singly(Kept),
    case loses_marks(Instrumented) of
        true -> [{File, [{Where, ?MODULE, {Module, Reason}}]} || {File, [{Where, Module, Reason}]} <- Lost];
        false -> Lost
    end.

-spec singly(messages()) -> messages().
singly(Messages) ->
    [{File, [Message]} || {File, InFile} <- Messages, Message <- InFile].
