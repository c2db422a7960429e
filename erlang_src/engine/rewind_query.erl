%% @private
%% @doc The requests to the engine that are not about the caller: those about checkpoints and other processes, and
%% those of the services, the carriers and the self-check.
-module(rewind_query).

-export([stats/0, status/1, info/1, history/1, role/1, is_restoring/1, is_engaged/1, gone/1]).
-export([author/1, token/1, own_alias/1, alias_owner/1, act_for/3]).
-export([workers/0, enlist/1, next_job/1, finish_job/1, expire/1, patrol/2, log_debug/1, shut_down/0]).
-export([open_session/1, close_session/2, next_packet/2, accept/4, work/1, work_dirty/1, admit/3, export_notice/3]).
-export([abroad/1, in_doubt/0, resolve/2]).
-export([witness/0, sightings/1, dismiss/1, copy/1]).

-include("../rewind_runtime.hrl").

-type session() :: non_neg_integer().
-type worked() :: {ok | retry | heavy, Errands :: [tuple()]}.

%% @doc Gauges and totals.
-spec stats() -> [{atom(), non_neg_integer()}].
stats() -> ask(stats).

-spec status(reference()) -> {rewind_engine:status(), Owner :: term(), Attempt :: pos_integer()}.
status(Check) -> ask({status, Check}).

-spec info(reference()) -> {Labelled :: tuple(), [term()], [tuple()], non_neg_integer(), [map()]} | atom().
info(Check) -> ask({info, Check}).

-spec history(reference()) -> [{Process :: term(), Type :: atom(), Detail :: term()}] | closed.
history(Check) -> ask({history, Check}).

-spec role(pid()) -> rewind_engine:role().
role(Pid) -> ask({role, Pid}).

%% @doc Whether the process has yet to learn of a rollback, or to undo its effects.
-spec is_restoring(pid()) -> boolean().
is_restoring(Pid) -> ask({restoring, Pid}) =:= true.

%% @doc False if the term is not a speculative process.
-spec is_engaged(Pid :: term()) -> boolean().
is_engaged(Pid) -> rewind_nif:is_engaged(Pid).

%% @doc The engine may hear of a death later than a monitor does. This returns once it has acted on it.
-spec gone(pid()) -> ok.
gone(Dead) -> rewind_nif:ask_dirty({gone, Dead}).

%% @doc The process whose step has made a bare call, unless that step was stable.
-spec author(From :: term()) -> pid() | none.
author(From) -> rewind_nif:author(From).

%% @doc What the engine knows a call by, among its caller's.
-spec token(Tag :: term()) -> non_neg_integer().
token(Tag) -> rewind_nif:token(Tag).

%% @doc Makes the caller the owner of the alias, for as long as it keeps the result.
-spec own_alias(reference()) -> reference().
own_alias(Alias) -> rewind_nif:own_alias(Alias).

-spec alias_owner(reference()) -> pid() | none.
alias_owner(Alias) -> if node(Alias) =:= node() -> rewind_nif:alias_owner(Alias); true -> none end.

%% @doc Posts, holds or adds a hook for the step of the token. After `stable' the caller does the plain thing.
-spec act_for(reference(), pid() | non_neg_integer() | on_commit, Body :: term()) -> atom().
act_for(StepToken, Target, Body) -> rewind_tickets:lend({act_for, StepToken, Target, Body}, fun ask/1).

-spec workers() -> pos_integer().
workers() -> ask(workers).

-spec enlist(non_neg_integer() | janitor) -> ok.
enlist(Service) -> ask({enlist, Service}).

-spec next_job(non_neg_integer()) -> {Work :: {atom(), term()}, Job :: reference()} | none.
next_job(Worker) -> ask({next_job, Worker}).

-spec finish_job(reference()) -> term().
finish_job(Job) -> ask({finish, Job}).

-spec expire(reference()) -> term().
expire(Check) -> ask({expire, Check}).

%% @doc One of the janitor's rounds. False if no other is needed.
-spec patrol(non_neg_integer(), boolean()) -> boolean().
patrol(StuckAfter, Tidy) -> rewind_nif:ask_dirty({patrol, StuckAfter, Tidy}).

-spec log_debug(boolean()) -> ok.
log_debug(Debug) -> ask({log_level, Debug}).

-spec shut_down() -> ok.
shut_down() -> ask(shut_down).

-spec open_session(node()) -> session().
open_session(Node) -> ask({cluster, {open, Node}}).

-spec close_session(node(), session()) -> ok.
close_session(Node, Session) -> ask({cluster, {closed, Node, Session}}).

-spec next_packet(node(), session()) -> {binary(), Bodies :: list()} | none.
next_packet(Node, Session) -> rewind_nif:ask({cluster, {next_packet, Node, Session}}).

-spec accept(node(), session(), binary(), [tuple()]) -> ok | closed | malformed | version.
accept(Node, Session, Packet, Posts) -> ask({cluster, {accept, Node, Session, Packet, Posts}}).

%% @doc Handles what has been accepted from the node. The errands are due even if the rest is `heavy'.
-spec work(node()) -> worked().
work(Node) -> rewind_nif:ask({cluster, {work, Node}}).

-spec work_dirty(node()) -> worked().
work_dirty(Node) -> rewind_nif:ask_dirty({cluster, {work, Node}}).

%% @doc False if a call from another node stays in its server's queue.
-spec admit(pid(), rewind_engine:post_id(), boolean()) -> atom().
admit(To, Id, Must) -> ask({cluster, {admit, To, Id, Must}}).

-spec export_notice(node(), Body :: term(), pid()) -> atom().
export_notice(Node, Body, Ended) -> ask({cluster, {notice, Node, notice, Body, Ended}}).

-spec abroad(reference()) -> {Origin :: term(), Nodes :: [binary()], Decider :: term()} | stable.
abroad(Check) -> ask({cluster, {info, Check}}).

-spec in_doubt() -> non_neg_integer().
in_doubt() -> element(1, ask({cluster, stats})).

-spec resolve(node(), boolean()) -> non_neg_integer().
resolve(Node, Commit) -> ask({cluster, {resolve, Node, Commit}}).

%% @doc For the self-check: a tracer's state that only notes what the engine would be told.
-spec witness() -> reference().
witness() -> ask(witness).

-spec sightings(reference()) -> [tuple()].
sightings(Witness) -> ask({sightings, Witness}).

-spec dismiss(reference()) -> ok.
dismiss(Witness) -> ask({dismiss, Witness}).

-spec copy(Term :: term()) -> term().
copy(Term) -> ask({copy, Term}).

-spec ask(rewind_nif:question()) -> term().
ask(Question) ->
    Quick = rewind_nif:ask(Question),
    case if Quick =:= heavy -> rewind_nif:ask_dirty(Question); true -> Quick end of
        {?STORED, Answer} -> rewind_tickets:redeem(Answer);
        Answer -> Answer
    end.
