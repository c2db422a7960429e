%% @private
%% @doc Reads the `-rewind' attribute.
-module(rewind_pt_attribute).

-export([safe_try/1, format_error/1]).

-type name() :: {atom(), arity()}.

%% @doc The functions in which a `try' is a transaction, and the errors in the attributes.
-spec safe_try(rewind_pt_ast:forms()) -> {[name()], rewind_pt_warnings:messages()}.
safe_try(Forms) ->
    Defined = rewind_pt_ast:defined(Forms),
    Items = [
        {File, Anno, Item}
     || {File, {attribute, Anno, rewind, Value}} <- rewind_pt_ast:with_files(Forms),
        Item <- option(Value, Defined)
    ],
    {[Name || {_, _, {ok, Name}} <- Items], [
        {File, [{erl_anno:location(Anno), rewind_transform, Reason}]}
     || {File, Anno, {error, Reason}} <- Items
    ]}.

-spec option(term(), [name()]) -> [{ok, name()} | {error, term()}].
option(safe_try, Defined) ->
    [{ok, Name} || Name <- Defined];
option({safe_try, Names}, Defined) when length(Names) >= 0 ->
    [function(Name, Defined) || Name <- Names];
option({safe_try, {_, _} = Name}, Defined) ->
    [function(Name, Defined)];
option(Options, Defined) when length(Options) >= 0 ->
    case Options =/= [] andalso io_lib:printable_unicode_list(Options) of
        true -> [{error, {bad_option, Options}}];
        false -> lists:append([option(Option, Defined) || Option <- Options])
    end;
option(Other, _) ->
    [{error, {bad_option, Other}}].

-spec function(term(), [name()]) -> {ok, name()} | {error, term()}.
function({F, A} = Name, Defined) when is_atom(F), is_integer(A) ->
    case lists:member(Name, Defined) of
        true -> {ok, Name};
        false -> {error, {undefined_function, Name}}
    end;
function(Other, _) ->
    {error, {bad_function, Other}}.

-spec format_error(term()) -> io_lib:chars().
format_error({bad_option, Option}) ->
    io_lib:format("bad -rewind option ~tp: expected safe_try or {safe_try, [Name/Arity, ...]}", [Option]);
format_error({bad_function, Term}) ->
    io_lib:format("bad function ~tp in -rewind({safe_try, ...}): expected Name/Arity", [Term]);
format_error({undefined_function, {F, A}}) ->
    io_lib:format("function ~tw/~w in -rewind({safe_try, ...}) is undefined", [F, A]).
