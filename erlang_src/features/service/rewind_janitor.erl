%% @private
%% @doc Makes the engine's rounds while anything is speculative, and does its logging.
-module(rewind_janitor).

-behaviour(gen_server).

-export([start_link/0, left_behind/1]).
-export([init/1, handle_call/3, handle_cast/2, handle_info/2]).

-define(PERIOD, 50).
-define(LONGEST_PAUSE, 1000).
%% While checkpoints keep being opened, idle processes free their history only in every so many rounds.
-define(TIDY_EVERY, 40).
%% How long a request may lie unread before its checkpoint is logged as stuck.
-define(PATIENCE, 2000).
%% The least time between two warnings of irreversible actions.
-define(QUIET, 5000).

-record(janitor, {
    timer = none :: none | reference(),
    rounds = 0 :: non_neg_integer(),
    %% The total of checks at the last round.
    checks = 0 :: non_neg_integer(),
    %% Until when it keeps quiet, and how many rollbacks it has kept quiet about.
    quiet_until :: integer(),
    suppressed = 0 :: non_neg_integer()
}).

-spec start_link() -> gen_server:start_ret().
start_link() ->
    gen_server:start_link({local, ?MODULE}, ?MODULE, [], []).

-spec left_behind([rewind:action()]) -> ok.
left_behind(Actions) ->
    gen_server:cast(?MODULE, {left_behind, length(Actions), lists:sublist(lists:reverse(Actions), 5)}).

-spec init([]) -> {ok, #janitor{}}.
init([]) ->
    ok = rewind_query:enlist(janitor),
    self() ! patrol,
    {ok, #janitor{quiet_until = erlang:monotonic_time(millisecond)}}.

-spec handle_call(term(), gen_server:from(), #janitor{}) -> {reply, ok, #janitor{}}.
handle_call(_, _, Janitor) ->
    {reply, ok, Janitor}.

-spec handle_cast(term(), #janitor{}) -> {noreply, #janitor{}}.
handle_cast({left_behind, Count, Sample}, #janitor{quiet_until = Until, suppressed = Suppressed} = Janitor) ->
    case erlang:monotonic_time(millisecond) of
        Now when Now < Until ->
            {noreply, Janitor#janitor{suppressed = Suppressed + 1}};
        Now ->
            Language = rewind_words:of_node(),
            Cure = "Move them into rewind:on_commit/1, or make up for them with rewind:on_rollback/1.",
            logger:warning("a rollback left ~b irreversible action(s) behind:~ts~n~ts~ts", [
                Count,
                [describe(Language, Action) || Action <- Sample],
                rewind_words:translate(Language, Cure),
                [io_lib:format(" (~b such rollbacks were not logged.)", [Suppressed]) || Suppressed > 0]
            ]),
            {noreply, Janitor#janitor{quiet_until = Now + ?QUIET, suppressed = 0}}
    end;
handle_cast(_, Janitor) ->
    {noreply, Janitor}.

-spec describe(rewind_words:language(), rewind:action()) -> string().
describe(Language, #{action := Action, pid := Pid, module := M, function := F, arity := A, line := Line}) ->
    Words = [rewind_words:action(Language, Action), Pid, rewind_words:function(Language, {M, F, A}), Line],
    rewind_words:format(Language, "~n  ~ts by ~0tp in ~ts, line ~b", Words).

-spec handle_info(term(), #janitor{}) -> {noreply, #janitor{}}.
handle_info(patrol, #janitor{timer = none} = Janitor) ->
    ok = rewind_query:log_debug(logger:allow(debug, ?MODULE)),
    {noreply, Janitor#janitor{timer = erlang:start_timer(?PERIOD, self(), round)}};
handle_info({timeout, Timer, round}, #janitor{timer = Timer, rounds = Rounds} = Before) ->
    #{checks := Checks} = rewind_inspect:stats(),
    Janitor = Before#janitor{rounds = Rounds + 1, checks = Checks},
    Tidy = Checks =:= Before#janitor.checks orelse Rounds rem ?TIDY_EVERY =:= 0,
    Patience =
        case application:get_env(rewind, stuck_after) of
            {ok, Configured} when is_integer(Configured), Configured >= 0, Configured < 1 bsl 32 -> Configured;
            _ -> ?PATIENCE
        end,
    case timer:tc(fun() -> rewind_query:patrol(Patience, Tidy) end) of
        {Micros, true} -> {noreply, Janitor#janitor{timer = erlang:start_timer(pause(Micros), self(), round)}};
        {_, false} -> {noreply, Janitor#janitor{timer = none}}
    end;
handle_info({dial, Node}, Janitor) ->
    _ = rewind_carrier:dial(Node),
    {noreply, Janitor};
handle_info({log, Level, Text}, Janitor) ->
    Translated = rewind_words:translate(rewind_words:of_node(), Text),
    logger:log(Level, "~ts", [Translated], #{application => rewind, mfa => {?MODULE, handle_info, 2}}),
    {noreply, Janitor};
handle_info(_, Janitor) ->
    {noreply, Janitor}.

%% A round holds locks, so it gets a twentieth of the time. But it may only have waited for one, and
%% a wait cycle lasts until the next.
-spec pause(RoundMicros :: non_neg_integer()) -> pos_integer().
pause(Micros) ->
    max(?PERIOD, min(Micros div 50, ?LONGEST_PAUSE)).
