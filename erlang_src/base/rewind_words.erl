%% @private
%% @doc Spells the terms and names in an error or a warning as the reader's language does.
-module(rewind_words).

-export([of_node/0, of_printer/1]).
-export([format/3, translate/2, function/2, action/2, exception/4]).

-export_type([language/0]).

-type language() :: erlang | elixir.

%% @doc The language of the node's log.
-spec of_node() -> language().
of_node() ->
    case application:get_key(elixir, vsn) of
        {ok, _} -> elixir;
        undefined -> erlang
    end.

%% @doc The language of whoever prints an exception, from the `error_info' that it passes on.
-spec of_printer(map()) -> language().
of_printer(#{pretty_printer := Printer}) when is_function(Printer) ->
    {module, Module} = erlang:fun_info(Printer, module),
    case atom_to_list(Module) of
        "Elixir." ++ _ -> elixir;
        _ -> erlang
    end;
of_printer(#{}) ->
    erlang.

%% @doc `Format' is written for Erlang, and shows each term with `~0tp'.
-spec format(language(), string(), [term()]) -> string().
format(erlang, Format, Arguments) ->
    lists:flatten(io_lib:format(Format, Arguments, [{chars_limit, 1000}]));
format(elixir, Format, Arguments) ->
    Parts = io_lib:scan_format(translate(elixir, Format), Arguments),
    lists:flatten(io_lib:build_text(lists:map(fun inspect/1, Parts))).

-spec inspect(char() | io_lib:format_spec()) -> char() | io_lib:format_spec().
inspect(#{control_char := $p, args := [Term]} = Part) ->
    Part#{control_char := $s, width := none, args := [elixir("Kernel", inspect, [Term, [{printable_limit, 200}]])]};
inspect(Part) ->
    Part.

%% @doc The same for finished text, such as the engine's.
-spec translate(language(), unicode:chardata()) -> string().
translate(erlang, Text) ->
    unicode:characters_to_list(Text);
translate(elixir, Text) ->
    Replace = fun({From, To}, Acc) -> re:replace(Acc, From, To, [global, unicode, {return, list}]) end,
    lists:foldl(Replace, Text, [
        {"rewind:resolve\\('([^']*)', (\\w+)\\)", "Rewind.resolve(:\"\\1\", :\\2)"},
        {"\\brewind:(?=[a-z])", "Rewind."},
        {"irreversible => error", "irreversible: :error"},
        {"<\\d+\\.\\d+\\.\\d+>", "#PID&"},
        {"compile that code through rewind_transform", "add `use Rewind` to that module"},
        {"lists:foreach/2", "Enum.filter/2"}
    ]).

-spec function(language(), mfa()) -> string().
function(erlang, {Module, Function, Arity}) ->
    format(erlang, "~0tp:~0tp/~b", [Module, Function, Arity]);
function(elixir, {Module, Function, Arity}) ->
    unicode:characters_to_list(elixir("Exception", format_mfa, [Module, Function, Arity])).

%% @doc An irreversible action, as the subject of a sentence.
-spec action(language(), term()) -> string().
action(Language, irreversible) -> format(Language, "rewind:irreversible/1", []);
action(Language, {call, Server}) -> format(Language, "a call to ~0tp", [Server]);
action(Language, {stop, Server}) -> format(Language, "stopping ~0tp", [Server]);
action(Language, {send_request, Server}) -> format(Language, "a request to ~0tp", [Server]);
action(elixir, {M, F, A} = Function) when is_atom(M), is_atom(F), is_integer(A) -> function(elixir, Function);
action(Language, Other) -> format(Language, "~0tp", [Other]).

-spec exception(language(), error | exit | throw, term(), erlang:stacktrace()) -> unicode:chardata().
exception(erlang, Class, Reason, Stack) -> erl_error:format_exception(Class, Reason, Stack);
exception(elixir, Class, Reason, Stack) -> elixir("Exception", format, [Class, Reason, Stack]).

%% Not a literal call, since the module is there only where Elixir is.
-spec elixir(Module :: string(), atom(), list()) -> binary().
elixir(Module, Function, Arguments) ->
    apply(list_to_atom("Elixir." ++ Module), Function, Arguments).
