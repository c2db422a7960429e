%% @private
%% @doc Lets the engine see the calls and spawns that a speculative process makes through
%% uninstrumented code, at the moment when it makes them. The native library is the tracer, and
%% takes itself off a process that has been stable for a while.
%%
%% From OTP 27 it has a trace session of its own. Before that a process has one tracer at most, and
%% one that somebody else traces goes unwatched.
-module(rewind_tracer).

-export([watch/0, trace_self/1, make_way/2]).

-include("../rewind_runtime.hrl").

%% `arity' does nothing here. It tells these flags from those of another session.
-define(FLAGS, [send, procs, set_on_spawn, arity]).
-define(TRACER, {rewind_nif, []}).

%% @doc For a process that has just become speculative, before it runs any of the user's code.
-spec watch() -> ok.
watch() ->
    {trace, Flags} = process_info(self(), trace),
    Last = get(?TRACED),
    case Flags =:= Last orelse Last =:= undefined andalso Flags =:= persistent_term:get(?TRACED, none) of
        true -> ok;
        false -> begin_watching(Flags)
    end.

-spec begin_watching(Flags :: non_neg_integer()) -> ok.
begin_watching(Before) ->
    Watched = enable(session(), Before),
    ok = rewind_engine:set_unwatchable(not Watched),
    {trace, Flags} = process_info(self(), trace),
    put(?TRACED, Flags),
    %% A child has its parent's flags, and can tell by this that they are Rewind's.
    _ = Watched andalso Before =:= 0 andalso persistent_term:get(?TRACED, none) =:= none andalso
        persistent_term:put(?TRACED, Flags),
    ok.

-spec enable(Session :: term(), Flags :: non_neg_integer()) -> boolean().
enable(none, 0) ->
    try trace_self([]) of
        ok -> true
    catch
        error:badarg -> false
    end;
enable(none, _) ->
    is_ours(self());
enable(Session, _) ->
    _ = sessions(process, [Session, self(), true, ?FLAGS]),
    true.

%% @doc Without a session. For the self-check, a witness is told what the engine would be.
-spec trace_self([] | (Witness :: reference())) -> ok.
trace_self(State) ->
    _ = erlang:trace(self(), true, [{tracer, rewind_nif, State} | ?FLAGS]),
    ok.

%% Not a match on the result, since its published type lacks this form.
-spec is_ours(pid()) -> boolean().
is_ours(Pid) ->
    lists:member(erlang:trace_info(Pid, tracer), [{tracer, ?TRACER}]).

-spec session() -> term().
session() ->
    case persistent_term:get(?MODULE, undefined) of
        undefined ->
            %% A session ends with its last handle, so the loser of a race here must keep its own too.
            Session = open(
                code:ensure_loaded(trace) =:= {module, trace} andalso erlang:function_exported(trace, session_create, 3)
            ),
            persistent_term:put({?MODULE, Session}, kept),
            persistent_term:put(?MODULE, Session),
            Session;
        Session ->
            Session
    end.

-spec open(HasSessions :: boolean()) -> term().
open(true) -> sessions(session_create, [rewind, ?TRACER, []]);
open(false) -> none.

%% Not written out, since older releases lack the module.
-spec sessions(atom(), list()) -> term().
sessions(Function, Arguments) ->
    apply(trace, Function, Arguments).

%% @doc `erlang:trace/3', which must not fail for Rewind's being the tracer already.
-spec make_way(rewind_effects:site(), {erlang, trace, list()}) -> non_neg_integer().
make_way(_, {erlang, trace, [Pid, How, Flags]}) ->
    IsOurs = ?IS_LOCAL(Pid) andalso is_ours(Pid),
    _ = IsOurs andalso erlang:trace(Pid, false, [all]),
    try
        erlang:trace(Pid, How, Flags)
    after
        _ = Pid =:= self() andalso not ?IS_IDLE andalso rewind_query:is_engaged(Pid) andalso watch()
    end.
