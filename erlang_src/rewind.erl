%% @doc An undo for BEAM processes.
%%
%% A process takes a checkpoint, talks to other processes, and then commits, or rolls back itself
%% and everything that it influenced. The processes that take part run <em>instrumented</em> code:
%% modules with the line `-compile({parse_transform, rewind_transform}).'
%%
%% What a caller must not count on:
%% <ul>
%% <li>Rewind does not see what uninstrumented code does. A bare send or a file write made there is
%% not undone, and happens again when a step is replayed. Use {@link on_commit/1}.</li>
%% <li>A message to an outsider is held until it is stable, so waiting for the answer to one blocks.
%% Use {@link irreversible/1}.</li>
%% <li>Only the process that opened a checkpoint may close it.</li>
%% <li>Concurrent transactions see each other's state unless they are `serializable', and nothing
%% is durable.</li>
%% </ul>
%%
%% Errors are `error({rewind, Reason})'; see {@link reason()}.
-module(rewind).

-export([transaction/1, transaction/2, try_catch/2]).
-export([check/0, check/1, commit/1, rollback/1, restart/1]).
-export([on_commit/1, on_rollback/1, irreversible/1]).
-export([send/2, spawn/1, call/2, call/3, cast/2, recv/1]).
-export([active/0, info/1, history/1, stats/0, resolve/2]).
-export([instrument/1]).

-export_type([checkpoint/0, check_options/0, transaction_options/0, reason/0, cause/0]).
-export_type([info/0, action/0, event/0, stats/0, instrument_error/0]).

-compile({no_auto_import, [spawn/1]}).

-include("rewind_runtime.hrl").

-opaque checkpoint() :: #rewind_checkpoint{}.

-type check_options() :: #{
    timeout => timeout(),
    max_events => pos_integer() | infinity,
    label => term(),
    record => file:filename_all(),
    irreversible => allow | error
}.
%% `timeout' is the milliseconds until the commit (default `infinity'), and `max_events' bounds the
%% history that the checkpoint keeps (default 1,000,000). The application environment can set other
%% defaults for both. `label' shows in {@link info/1}. With `irreversible => error', an action that
%% cannot be undone raises instead of happening. `record' writes what happens under the checkpoint, in
%% every attempt, to a file for `rewind-view'.

-type transaction_options() :: #{
    timeout => timeout(),
    max_events => pos_integer() | infinity,
    label => term(),
    record => file:filename_all(),
    irreversible => allow | error,
    retries => non_neg_integer(),
    rollback_on_error => boolean(),
    isolation => causal | serializable
}.
%% `retries' runs the fun again after an exception (default 0). `rollback_on_error' also rolls back
%% when the value is `error' or `{error, _}', and returns it. Under `serializable', such transactions
%% that talk by calls take effect as if one at a time; under `causal', the default, they interleave.

-type cause() :: timeout | max_events | lost | nodedown | dependency | deadlock.
%% Why a checkpoint was rolled back from outside. `lost' means that a process that took part was
%% killed. For `dependency' and `deadlock' the owner is normally run again instead.

-type reason() ::
    not_owner
    | closed
    | not_resumable
    | left_open
    | backtrace_depth
    | {bad_option, Key :: term()}
    | {irreversible, Action :: term()}
    | {rolled_back, cause()}.

-type info() :: #{
    status := open | delayed | settled | rolled_back,
    cause => owner | cause(),
    owner => pid(),
    label => term(),
    attempt => pos_integer(),
    participants => [pid()],
    depends_on => [checkpoint()],
    held => non_neg_integer(),
    irreversible => [action()],
    nodes => [node()],
    origin => node(),
    in_doubt => node()
}.
%% `cause' is there once it is rolled back, and the other keys while it is unsettled. `nodes' are
%% the nodes that it has reached from this one. What comes from another node shows as a checkpoint
%% with an `origin' in place of an owner. `in_doubt' names the lost node that was deciding it.

-type action() :: #{
    action := term(), pid := pid(), module := module(), function := atom(), arity := arity(), line := non_neg_integer()
}.
%% An irreversible action, and where it was taken.

-type event() :: #{
    type := check | commit | send | 'receive' | observe | spawn
        | effect | on_commit | on_rollback | irreversible | 'end',
    pid := pid(),
    checkpoint => checkpoint(),
    to => pid(),
    from => pid(),
    child => pid(),
    atom() => term()
}.
%% A step of `pid'. The receipt of a stable message has no `from'. `observe' is seeing another
%% process's speculative end, and `effect' a change that the process undoes itself.

-type stats() :: #{
    checkpoints := non_neg_integer(),
    events := non_neg_integer(),
    held := non_neg_integer(),
    in_doubt := non_neg_integer(),
    checks := non_neg_integer(),
    settled := non_neg_integer(),
    rolled_back := non_neg_integer(),
    deadlocks := non_neg_integer(),
    irreversible := non_neg_integer()
}.
%% The first four are gauges, and 0 at rest. The others are totals since the node started.

-type instrument_error() ::
    not_found
    | sticky
    | part_of_rewind
    | no_beam_file
    | beam_file_changed
    | no_debug_info
    | no_compiler
    | old_code_in_use
    | {compile, Errors :: list()}
    | {load, Reason :: term()}.
%% `sticky' is a module of kernel, stdlib or compiler, or a preloaded one. `no_beam_file' is one that
%% was compiled in memory, as `cover' does. `old_code_in_use' means that loading would kill a process.

%% @equiv transaction(Fun, #{})
-spec transaction(Fun :: fun(() -> Value)) -> Value.
transaction(Fun) ->
    transaction(Fun, #{}).

%% @doc Runs `Fun' under a checkpoint, commits, and returns its value. On an exception it rolls back
%% and raises that exception again.
%%
%% `Fun' is run again if state that it saw is undone. What is returned or raised to uninstrumented
%% code is final.
-spec transaction(Fun :: fun(() -> Value), Options :: transaction_options()) -> Value.
transaction(Fun, Options) when is_function(Fun, 0), is_map(Options) ->
    rewind_transaction:run(Fun, rewind_options:parse(transaction, Options));
transaction(Fun, Options) ->
    error(badarg, [Fun, Options], rewind_error:expecting("a function of no arguments, and a map of options")).

%% @doc A transaction that calls `Handler' after the rollback, instead of raising.
-spec try_catch(
    Fun :: fun(() -> Value), Handler :: fun((error | exit | throw, term(), erlang:stacktrace()) -> Handled)
) ->
    Value | Handled.
try_catch(Fun, Handler) when is_function(Fun, 0), is_function(Handler, 3) ->
    rewind_transaction:try_catch(Fun, Handler);
try_catch(Fun, Handler) ->
    error(badarg, [Fun, Handler], rewind_error:expecting("a function of no arguments, and one of three")).

%% @equiv check(#{})
-spec check() -> checkpoint().
check() ->
    check(#{}).

%% @doc Opens a checkpoint. Checkpoints nest, and may be closed in any order.
-spec check(Options :: check_options()) -> checkpoint().
check(Options) when is_map(Options) ->
    rewind_checkpoint:check(rewind_options:parse(check, Options));
check(Options) ->
    error(badarg, [Options], rewind_error:expecting("a map of options")).

%% @doc Closes a checkpoint. It is delayed for as long as another checkpoint could undo the commit.
%% In uninstrumented code, the outermost commit waits until it has settled.
-spec commit(Checkpoint :: checkpoint()) -> ok.
commit(Checkpoint) ->
    rewind_checkpoint:commit(valid(Checkpoint)).

%% @doc Undoes everything since the check, and carries on after this call. Later checkpoints are
%% closed. The caller's variables, and its commits of earlier checkpoints, stand. It is no error if
%% the checkpoint has been rolled back from outside.
-spec rollback(Checkpoint :: checkpoint()) -> ok.
rollback(Checkpoint) ->
    rewind_checkpoint:rollback(valid(Checkpoint)).

%% @doc Undoes everything since the check, commits included, and resumes at the check, which returns
%% a fresh checkpoint.
-spec restart(Checkpoint :: checkpoint()) -> no_return().
restart(Checkpoint) ->
    rewind_checkpoint:restart(valid(Checkpoint)).

%% @doc Runs `Fun' once, when the present step is stable: at once if it is already, and never if it
%% is undone. Hooks run outside any checkpoint, in no particular process.
-spec on_commit(Fun :: fun(() -> term())) -> ok.
on_commit(Fun) ->
    rewind_hooks:add(on_commit, thunk(Fun)).

%% @doc Runs `Fun' once if the present step is undone, newest first, even if the caller is killed.
-spec on_rollback(Fun :: fun(() -> term())) -> ok.
on_rollback(Fun) ->
    rewind_hooks:add(on_rollback, thunk(Fun)).

%% @doc Runs `Fun' now, with its sends unheld and untracked, and reports that in {@link info/1}.
-spec irreversible(Fun :: fun(() -> Value)) -> Value.
irreversible(Fun) ->
    rewind_effects:irreversible(site(), Fun).

%% @doc `To ! Message', for uninstrumented callers.
-spec send(To :: erlang:send_destination(), Message) -> Message.
send(To, Message) ->
    rewind_send:send(To, Message).

%% @doc `spawn(Fun)', for uninstrumented callers.
-spec spawn(Fun :: fun(() -> term())) -> pid().
spawn(Fun) ->
    rewind_spawn:spawn(site(), {erlang, spawn, [Fun]}).

%% @doc `gen_server:call/2', for uninstrumented callers.
-spec call(Server :: gen_server:server_ref(), Request :: term()) -> Reply :: term().
call(Server, Request) ->
    rewind_client:call(site(), {gen_server, call, [Server, Request]}).

%% @doc `gen_server:call/3', for uninstrumented callers.
-spec call(Server :: gen_server:server_ref(), Request :: term(), Timeout :: timeout()) -> Reply :: term().
call(Server, Request, Timeout) ->
    rewind_client:call(site(), {gen_server, call, [Server, Request, Timeout]}).

%% @doc `gen_server:cast/2', for uninstrumented callers.
-spec cast(Server :: gen_server:server_ref(), Request :: term()) -> ok.
cast(Server, Request) ->
    rewind_client:cast(site(), {gen_server, cast, [Server, Request]}).

%% @doc Receives the next message, for uninstrumented callers.
-spec recv(Timeout :: timeout()) -> {ok, Message :: term()} | timeout.
recv(Timeout) when ?IS_TIMEOUT(Timeout) ->
    rewind_stack:bind(fun() -> rewind_receive:wait(fun(_) -> true end, Timeout) end, fun
        (?TIMEOUT) -> timeout;
        (Message) -> {ok, Message}
    end);
recv(Timeout) ->
    error(badarg, [Timeout], rewind_error:expecting("a timeout in milliseconds, or infinity")).

%% @doc The unsettled checkpoints that could undo the caller's present state, oldest first.
-spec active() -> [checkpoint()].
active() ->
    rewind_inspect:active().

%% @doc The state of a checkpoint. Any process may ask.
-spec info(Checkpoint :: checkpoint()) -> info().
info(Checkpoint) ->
    rewind_inspect:info(valid(Checkpoint)).

%% @doc The steps that a rollback of the checkpoint would undo, in a causal order. There are none
%% once it has settled or been rolled back.
-spec history(Checkpoint :: checkpoint()) -> [event()].
history(Checkpoint) ->
    rewind_inspect:history(valid(Checkpoint)).

%% @doc Gauges and totals for the whole node.
-spec stats() -> stats().
stats() ->
    rewind_inspect:stats().

%% @doc Decides by hand the commits that this node is in doubt about because it has lost `Node', and
%% returns how many there were. Other nodes in doubt learn the decision by asking.
%%
%% Use it only when `Node' is gone for good: if it comes back, it may have decided otherwise.
-spec resolve(Node :: node(), Outcome :: commit | rollback) -> non_neg_integer().
resolve(Node, Outcome) when is_atom(Node), Outcome =:= commit orelse Outcome =:= rollback ->
    rewind_inspect:resolve(Node, Outcome);
resolve(Node, Outcome) ->
    error(badarg, [Node, Outcome], rewind_error:expecting("a node, and the atom commit or rollback")).

%% @doc Instruments a compiled module from its debug info, and reloads it. Its file is not changed.
%%
%% The module's running gen_servers become managed. A plain process does at its next fully qualified
%% call. A running gen_statem stays an outsider until it is restarted, and a warning names it.
-spec instrument(Module :: module()) -> ok | {error, instrument_error()}.
instrument(Module) when is_atom(Module) ->
    rewind_instrument:module(Module);
instrument(Module) ->
    error(badarg, [Module], rewind_error:expecting("a module")).

-spec valid(term()) -> #rewind_checkpoint{}.
valid(#rewind_checkpoint{id = Id, resource = Resource} = Checkpoint) when is_integer(Id), is_reference(Resource) ->
    Checkpoint;
valid(Other) ->
    error(badarg, [Other], rewind_error:expecting("a checkpoint, as rewind:check/1 returns")).

-spec thunk(term()) -> fun(() -> term()).
thunk(Fun) when is_function(Fun, 0) -> Fun;
thunk(Other) -> error(badarg, [Other], rewind_error:expecting("a function of no arguments")).

-spec site() -> rewind_effects:site().
site() ->
    case ?IS_IDLE of
        true -> {?MODULE, site, 0, 0};
        false -> rewind_effects:caller()
    end.
