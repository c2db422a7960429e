%% @private
%% @doc The self-check. Rewind relies on details that OTP and Elixir do not promise, and most would change
%% unnoticed. So the application tries each before it starts. docs/assumptions.md lists them.
%%
%% A probe orders its processes by messages alone, so load cannot make it fail. It leaves nothing behind.
-module(rewind_assumptions).

-export([verify/0, all/0, judge/2]).
-export_type([assumption/0, refusal/0]).

%% How long a probe may take before the start goes on without it.
-define(PATIENCE, 10000).

%% The probe crashes if the statement is false. It runs the code of the modules.
-type assumption() :: {Name :: atom(), [module()], Statement :: string(), Probe :: fun(() -> term())}.
-type verdict() :: holds | {broken, Found :: term()} | skipped | unanswered.
-type refusal() :: {unsupported_vm, Names :: [atom(), ...], Explanation :: binary()}.

-spec all() -> [assumption()].
all() ->
    lists:append([
        rewind_assume_vm:all(),
        rewind_assume_native:all(),
        rewind_assume_compiler:all(),
        rewind_assume_proc_lib:all(),
        rewind_assume_client:all(),
        rewind_assume_server:all(),
        rewind_assume_statem:all(),
        rewind_assume_elixir:all()
    ]).

-spec verify() -> ok | {error, refusal()}.
verify() ->
    Verdicts = [{Name, Text, judge(Assumption, ?PATIENCE)} || {Name, _, Text, _} = Assumption <- all()],
    _ = [logger:warning("Rewind has run out of time to check that ~ts", [Text]) || {_, Text, unanswered} <- Verdicts],
    case [{Name, Text, Found} || {Name, Text, {broken, Found}} <- Verdicts] of
        [] ->
            ok;
        Broken ->
            Explanation = explain(Broken),
            logger:error("~ts", [Explanation]),
            {error, {unsupported_vm, [Name || {Name, _, _} <- Broken], Explanation}}
    end.

%% @doc A probe has to fail twice, since somebody may have killed, traced or mocked it in passing.
-spec judge(assumption(), timeout()) -> verdict().
judge(Assumption, Patience) ->
    case attempt(Assumption, Patience) of
        {broken, _} -> attempt(Assumption, Patience);
        Verdict -> Verdict
    end.

-spec attempt(assumption(), timeout()) -> verdict().
attempt({_, Modules, _, Probe}, Patience) ->
    case lists:all(fun is_genuine/1, Modules) of
        true -> rewind_probe:run(Probe, Patience);
        false -> skipped
    end.

%% A module that is absent is not relied on, and a mock says nothing about the VM.
-spec is_genuine(module()) -> boolean().
is_genuine(Module) ->
    case code:ensure_loaded(Module) =:= {module, Module} andalso code:is_loaded(Module) of
        {file, File} when is_list(File) -> filename:extension(File) =:= ".beam";
        {file, Origin} -> Origin =:= preloaded;
        false -> false
    end.

-spec explain([{atom(), string(), term()}]) -> binary().
explain(Broken) ->
    Elixir = [[", Elixir ", Version] || {ok, Version} <- [application:get_key(elixir, vsn)]],
    Text = [
        ["Rewind does not run on this VM (OTP ", erlang:system_info(otp_release), Elixir, "), "],
        "where a rollback could go wrong unnoticed. It relies on the following, which is not so here:\n",
        [io_lib:format("  - ~ts (check ~s found ~0tP)~n", [What, Name, Found, 12]) || {Name, What, Found} <- Broken],
        "Use versions that this release of Rewind supports, or a later release of Rewind."
    ],
    <<_/binary>> = unicode:characters_to_binary(Text).
