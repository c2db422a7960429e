%% @private
%% @doc The native library. Only the modules of this folder call it.
-module(rewind_nif).

-export([attach/0, park/2, unpark/1, is_engaged/1, run/2, run_dirty/2, ask/1, ask_dirty/1]).
-export([enabled/3, trace/5, author/1, token/1]).
-export([own_alias/1, alias_owner/1]).
-export([lease_ticket/1, end_lease/1, ticket_id/1, tickets_lost/0]).
-export([new_tape/1, record/3, record_dirty/3, note/2, ended_tapes/1, unnamed/1, save/2]).
-export_type([handle/0, request/0, question/0, note/0]).

-on_load(load/0).

-type handle() :: reference().

%% Each is the engine operation of the same name, made by the calling process.
-type request() ::
    sync | receive_bare | effect | shared_effect | laggard | deputy | abandon | give_way | ask_turn
    | started | quit | active | busy | overtaken | panic
    | {check, timeout(), MaxEvents :: pos_integer() | infinity, Strict :: boolean(), Serializable :: boolean(),
        Transaction :: boolean(), Attempt :: pos_integer(), Age :: rewind_engine:check_id() | none, Label :: term(),
        Outermost :: boolean()}
    | {call, pid(), Request :: term(), Monitor :: reference()}
    | {serve, non_neg_integer()}
    | {answer, pid(), Monitor :: reference(), Reply :: term()}
    | {commit | status, reference() | rewind_engine:check_id()}
    | {rollback, reference() | rewind_engine:check_id(), carry_on | report | abandon | resume}
    | {leave, non_neg_integer() | none}
    | {post, pid(), direct | alias | answer, rewind_engine:intent(), Body :: term()}
    | {tracked_caller, Token :: non_neg_integer()}
    | {hold, Destination :: non_neg_integer(), {To :: term(), Message :: term()}}
    | {unread | last_words, pid()}
    | {buffered, pid(), boolean()}
    | {export, node(), rewind_engine:export_kind(), Body :: term()}
    | {admit, pid(), rewind_engine:post_id(), Must :: boolean()}
    | {take | observe, rewind_engine:post_id(), rewind_engine:place()}
    | {block, rewind_engine:why(), Key :: term()}
    | {spawned, Child :: pid()}
    | {killing, Victim :: pid()}
    | {claim, Child :: pid(), Ancestor :: pid()}
    | {adopt, Parent :: pid()}
    | {'end', Reason :: term()}
    | {notice, Ended :: pid(), Watcher :: pid()}
    | {notice, Ended :: pid(), Watcher :: pid(), ReasonForTrackedCall :: term()}
    | {track, gen_server:from(), Request :: term(), Abort :: term(), StandIn :: fun(() -> term()) | none}
    | {untrack, gen_server:from()}
    | starting
    | {hook, on_commit | on_rollback, fun(() -> term())}
    | {irreversible, Action :: term()}
    | {let_through, pid() | non_neg_integer()}
    | {role, unknown | receiver | server}
    | {pass_laggard, ForAll :: boolean()}
    | {restored, RunsUndoneCode :: boolean()}
    | {untracked | unwatchable, boolean()}.

-type question() ::
    stats | workers | shut_down | witness
    | {sightings | dismiss, Witness :: reference()}
    | {copy, term()}
    | {status | info | history | expire | finish, reference()}
    | {role | restoring | gone, pid()}
    | {act_for, StepToken :: reference(), pid() | non_neg_integer() | on_commit, Body :: term()}
    | {cluster, cluster_question()}
    | {next_job, non_neg_integer()}
    | {enlist, non_neg_integer() | janitor}
    | {patrol, Patience :: non_neg_integer(), Tidy :: boolean()}
    | {log_level, Debug :: boolean()}.

-type cluster_question() ::
    stats
    | {open | work, node()}
    | {closed | next_packet, node(), Session :: non_neg_integer()}
    | {accept, node(), Session :: non_neg_integer(), binary(), [tuple()]}
    | {admit, pid(), rewind_engine:post_id(), Must :: boolean()}
    | {notice, node(), notice, Body :: term(), Ended :: pid()}
    | {resolve, node(), Commit :: boolean()}
    | {info, reference()}.

%% What a process tells the tapes that it is on. `none' only asks whether there are any.
-type note() ::
    none | candid
    | {name | state, term()}
    | {at, rewind_record:site()}
    | {received, rewind_record:site(), Message :: term(), State :: [term()]}
    | {reason, Outcome :: tuple()}.

-spec load() -> ok | {error, term()}.
load() ->
    Result = rewind_nif_file:with(fun(Path) -> erlang:load_nif(Path, 0) end),
    %% The library outlasts `init:restart/0', which may have killed its janitor without notice.
    _ = Result =:= ok andalso whereis(rewind_janitor) =:= undefined andalso ask_dirty(shut_down),
    Result.

-spec attach() -> handle() | {erased, handle()}.
attach() -> erlang:nif_error(not_loaded).

%% @doc Lets the engine send one wake-up. False, and not parked, if there is news to sync first.
-spec park(handle(), Key :: term()) -> boolean().
park(_, _) -> erlang:nif_error(not_loaded).

%% @doc True if the wake-up has been sent.
-spec unpark(handle()) -> boolean().
unpark(_) -> erlang:nif_error(not_loaded).

%% @doc False if the term is not a speculative process.
-spec is_engaged(term()) -> boolean().
is_engaged(_) -> erlang:nif_error(not_loaded).

%% @doc With `trace/5', the callbacks of `erl_tracer'; see `rewind_tracer'.
-spec enabled(Event :: atom(), term(), Tracee :: pid()) -> trace | discard | remove.
enabled(_, _, _) -> erlang:nif_error(not_loaded).

-spec trace(Event :: atom(), term(), Tracee :: pid(), term(), Options :: map()) -> ok.
trace(_, _, _, _, _) -> erlang:nif_error(not_loaded).

%% @doc The process whose step has made a bare call, unless that step was stable.
-spec author(From :: term()) -> pid() | none.
author(_) -> erlang:nif_error(not_loaded).

%% @doc What the engine knows a call by, among its caller's.
-spec token(Tag :: term()) -> non_neg_integer().
token(_) -> erlang:nif_error(not_loaded).

-spec run(handle(), request()) -> term().
run(_, _) -> erlang:nif_error(not_loaded).

-spec run_dirty(handle(), request()) -> term().
run_dirty(_, _) -> erlang:nif_error(not_loaded).

-spec ask(question()) -> term().
ask(_) -> erlang:nif_error(not_loaded).

-spec ask_dirty(question()) -> term().
ask_dirty(_) -> erlang:nif_error(not_loaded).

%% @doc Makes the caller the owner of the alias, for as long as it keeps the result.
-spec own_alias(reference()) -> reference().
own_alias(_) -> erlang:nif_error(not_loaded).

-spec alias_owner(reference()) -> pid() | none.
alias_owner(_) -> erlang:nif_error(not_loaded).

%% @doc Until it is ended, a request may have the lease in place of the term. See `rewind_tickets'.
-spec lease_ticket(term()) -> {rewind_tickets:id(), Lease :: reference()}.
lease_ticket(_) -> erlang:nif_error(not_loaded).

-spec end_lease(reference()) -> boolean().
end_lease(_) -> erlang:nif_error(not_loaded).

-spec ticket_id(term()) -> rewind_tickets:id() | none.
ticket_id(_) -> erlang:nif_error(not_loaded).

%% @doc If there are any tickets, the open checkpoints are lost.
-spec tickets_lost() -> boolean().
tickets_lost() -> erlang:nif_error(not_loaded).

-spec new_tape(Path :: binary()) -> reference().
new_tape(_) -> erlang:nif_error(not_loaded).

-spec record(Tape :: reference(), Checkpoint :: reference(), rewind_record:site()) -> ok | heavy.
record(_, _, _) -> erlang:nif_error(not_loaded).

-spec record_dirty(Tape :: reference(), Checkpoint :: reference(), rewind_record:site()) -> ok.
record_dirty(_, _, _) -> erlang:nif_error(not_loaded).

%% @doc False if the process is on no tape that is running.
-spec note(handle(), note()) -> boolean().
note(_, _) -> erlang:nif_error(not_loaded).

-spec ended_tapes(handle()) -> [reference()].
ended_tapes(_) -> erlang:nif_error(not_loaded).

-spec unnamed(Tape :: reference()) -> [pid()].
unnamed(_) -> erlang:nif_error(not_loaded).

-spec save(Tape :: reference(), Names :: [{pid(), atom()}]) -> ok | {error, Path :: binary(), Why :: binary()}.
save(_, _) -> erlang:nif_error(not_loaded).
