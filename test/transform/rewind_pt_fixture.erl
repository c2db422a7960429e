%% Compiles source text for the transform's tests, plain or instrumented.
-module(rewind_pt_fixture).

-export([
    forms/1, forms/2, compile/3, load/2, load/3, outcome/1, messages/1, instrumented/1, in_process/1, load_with_spy/2
]).

%% The text starts on line 2, in a module with a name of its own.
forms(Text) ->
    forms(list_to_atom("fixture_" ++ integer_to_list(erlang:unique_integer([positive]))), Text).

forms(Module, Text) ->
    Maybe = ["-feature(maybe_expr, enable). " || erlang:system_info(otp_release) < "27"],
    Source = unicode:characters_to_binary(["-module(", atom_to_list(Module), "). ", Maybe, "\n", Text, "\n"]),
    File = filename:join(os:getenv("TMPDIR", "/tmp"), lists:concat(["rewind_", os:getpid(), "_", Module, ".erl"])),
    ok = file:write_file(File, Source),
    try epp:parse_file(File, [{location, {1, 1}}, {source_name, "fixture.erl"}]) of
        {ok, Forms} -> Forms
    after
        ok = file:delete(File)
    end.

compile(plain, Forms, Options) -> compile:forms(Forms, [return | Options]);
compile(instrumented, Forms, Options) -> compile(plain, Forms, [{parse_transform, rewind_transform} | Options]).

load(How, Text) ->
    load(How, forms(Text), [export_all]).

load(How, Forms, Options) ->
    {ok, Module, Beam, _} = compile(How, Forms, Options),
    {module, Module} = code:load_binary(Module, "fixture.erl", Beam),
    Module.

instrumented(Forms) ->
    case rewind_transform:parse_transform(Forms, []) of
        {warning, Instrumented, _} -> Instrumented;
        Instrumented when is_list(Instrumented) -> Instrumented
    end.

%% A compilation's verdict, errors and warnings, in a form that can be compared.
messages({ok, _, _, Warnings}) -> {ok, [], flat(Warnings)};
messages({error, Errors, Warnings}) -> {error, flat(Errors), flat(Warnings)}.

flat(Messages) ->
    lists:sort([{File, Message} || {File, InFile} <- Messages, Message <- InFile]).

outcome(Fun) ->
    try Fun() of
        Value -> {value, Value}
    catch
        Class:Reason -> {Class, Reason}
    end.

%% With a mailbox and a dictionary of its own.
in_process(Fun) ->
    {Pid, Monitor} = spawn_monitor(fun() -> exit({returned, Fun()}) end),
    receive
        {'DOWN', Monitor, process, Pid, {returned, Value}} -> Value;
        {'DOWN', Monitor, process, Pid, Reason} -> error({crashed, Reason})
    end.

%% Instruments the text, with `rewind_pt_spy' standing in for those runtime modules.
load_with_spy(Runtime, Text) ->
    Swap = fun
        Swap({remote, A, {atom, _, M}, F} = Callee) ->
            case lists:member(M, Runtime) of
                true -> {remote, A, {atom, A, rewind_pt_spy}, F};
                false -> Callee
            end;
        Swap(Node) ->
            rewind_pt_ast:descend(Swap, Node)
    end,
    load(plain, Swap(instrumented(forms(Text))), []).
