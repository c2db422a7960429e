%% @doc The parse transform that instruments a module.
%%
%% ```
%% -compile({parse_transform, rewind_transform}).
%% '''
%%
%% It instruments what the module's other parse transforms generate, in whichever order they are listed.
%%
%% `-rewind(safe_try).' makes the body of each `try' that has a `catch' a transaction, and
%% `-rewind({safe_try, [f/1]}).' does so in the functions named.
-module(rewind_transform).

-export([parse_transform/2, format_error/1]).

-export_type([result/0]).

-include("../rewind_protocol.hrl").

-type forms() :: rewind_pt_ast:forms().
-type messages() :: rewind_pt_warnings:messages().
-type result() :: forms() | {warning, forms(), messages()} | {error, messages(), messages()}.

%% @private
-spec parse_transform(forms(), [compile:option()]) -> result().
parse_transform(Forms, Options) ->
    %% Dialyzer is to judge the code that the user wrote.
    Done = lists:member({?MARK, 0}, rewind_pt_ast:defined(Forms)) orelse rewind_pt_order:is_postponed(Forms),
    case Done orelse lists:member(dialyzer, Options) orelse rewind_pt_order:later(Forms, Options) of
        true -> Forms;
        [] -> transform(Forms, Options);
        Later -> transform_after(Later, Forms, Options)
    end.

%% @private
-spec format_error(term()) -> io_lib:chars().
format_error(Reason) ->
    rewind_pt_attribute:format_error(Reason).

-spec transform(forms(), [compile:option()]) -> result().
transform(Forms, Options) ->
    check(Forms, Options, fun(Source, Instrumented, Early, Warnings) ->
        Final = rewind_pt_peers:keep_source(Instrumented, Source, Options),
        warn(Final, Early ++ rewind_pt_warnings:lost(Warnings, Instrumented, Options))
    end).

-spec transform_after([module()], forms(), [compile:option()]) -> result().
transform_after(Later, Forms, Options) ->
    Postpone = fun(Source, Instrumented, _, Warnings) ->
        case rewind_pt_order:postpone(Instrumented, Forms, Options) of
            {ok, Postponed} ->
                warn(rewind_pt_peers:keep_source(Postponed, Source, Options), rewind_pt_order:lost(Warnings));
            Error ->
                Error
        end
    end,
    case rewind_pt_order:run(Later, Forms, Options) of
        {ok, Transformed} -> check(Transformed, Options, Postpone);
        Error -> Error
    end.

-spec warn(forms(), messages()) -> result().
warn(Forms, []) -> Forms;
warn(Forms, Warnings) -> {warning, Forms, Warnings}.

-spec check(forms(), [compile:option()], Finish) -> result() when
    Finish :: fun((Source :: forms(), Instrumented :: forms(), OfQueries :: messages(), messages()) -> result()).
check(Forms0, Options, Finish) ->
    case rewind_pt_peers:expand_queries(lists:map(fun rewind_pt_peers:without_self/1, Forms0), Options) of
        {ok, Forms, Early} ->
            {Errors, Warnings} = rewind_pt_warnings:of_source(Forms, Options),
            {SafeTry, BadAttributes} = rewind_pt_attribute:safe_try(Forms),
            case Errors ++ BadAttributes ++ rewind_pt_syntax:unknown(Forms) of
                [] -> Finish(Forms, instrument(Forms, Options, SafeTry, Warnings), Early, Warnings);
                All -> {error, All, Early ++ Warnings}
            end;
        {error, _, _} = Error ->
            Error
    end.

-spec instrument(forms(), [compile:option()], [{atom(), arity()}], messages()) -> forms().
instrument(Source, Options0, SafeTry, Warnings) ->
    Options = rewind_pt_ast:attributes(compile, Source) ++ Options0,
    [Module] = rewind_pt_ast:attributes(module, Source),
    Expanded = rewind_pt_warnings:mute(erl_expand_records:module(Source, Options0), Source, Options),
    Settings = #{
        module => Module,
        inlines_lists => lists:member(inline_list_funcs, Options),
        warned_about => rewind_pt_warnings:modules_warned_about(Warnings)
    },
    Prepared = [prepare(Form, Settings, SafeTry) || Form <- rewind_pt_callbacks:wrap(Expanded, Module, Options)],
    Reach = rewind_pt_reach:analyse([Function || {prepared, Function, _} <- Prepared]),
    Groups = [finish(Form, Reach) || Form <- Prepared],
    Derived = [{F, A} || [_ | Rest] <- Groups, {function, _, F, A, _} <- Rest],
    Documented = rewind_pt_docs:keep(lists:append(Groups), Source, Derived),
    Marked = rewind_pt_ast:add_exported(?MARK, [], rewind_pt_ast:abstract(true, 0), Documented),
    rewind_pt_ast:add_attribute(compile, [{nowarn_unused_function, Derived}], Marked).

-spec prepare(Form, rewind_pt_calls:settings(), [{atom(), arity()}]) ->
    Form | {prepared, rewind_pt_ast:tree(), rewind_pt_ast:context()}
when
    Form :: rewind_pt_ast:tree().
prepare({function, Anno, F, A, Clauses}, #{module := Module} = Settings, SafeTry) ->
    Context = rewind_pt_ast:context(Module, F, A),
    Plain = rewind_pt_sugar:remove(Clauses, lists:member({F, A}, SafeTry), Context),
    Rewritten = rewind_pt_calls:rewrite(rewind_pt_peers:spare_coverage(Plain), Settings, Context),
    Renamed = rewind_pt_scope:rename(Rewritten, Context),
    {prepared, {function, Anno, F, A, rewind_pt_receive:lower(Renamed, Context)}, Context};
prepare(Form, _, _) ->
    Form.

%% A form, followed by those that are derived from it.
-spec finish(rewind_pt_ast:tree(), rewind_pt_reach:table()) -> forms().
finish({prepared, Function, Context}, Reach) ->
    Functions = rewind_pt_comprehension:lower(rewind_pt_reach:resolve(Function, Reach), Context),
    Split = [rewind_pt_split:function(F, Context) || F <- Functions],
    [Own | Derived] = lists:append([rewind_pt_emit:functions(F, Context) || F <- Split]),
    [Own | lists:append([[rewind_pt_ast:spec(F), F] || F <- Derived])];
finish(Form, _) ->
    [Form].
