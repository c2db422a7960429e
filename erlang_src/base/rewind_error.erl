%% @private
%% @doc Rewind's errors, and their explanations (EEP 54).
-module(rewind_error).

-export([raise/1, expecting/1, lost_process/1, format_error/2, explain/3]).

-export_type([lost/0]).

%% Whose death has lost a checkpoint. It goes with the stack trace, since programs match on the reason.
-type lost() :: pid() | remote | none.

-spec raise(rewind:reason() | {rolled_back, rewind_engine:cause()}) -> no_return().
raise({rolled_back, {lost, Process}}) ->
    Lost = if is_pid(Process) -> Process; true -> remote end,
    erlang:error({rewind, {rolled_back, lost}}, none, [{error_info, #{module => ?MODULE, cause => {lost, Lost}}}]);
raise(Reason) ->
    erlang:error({rewind, Reason}, none, [{error_info, #{module => ?MODULE}}]).

%% @doc The options of `error/3' that explain a `badarg'.
-spec expecting(What :: string()) -> [{error_info, map()}].
expecting(What) ->
    [{error_info, #{module => ?MODULE, cause => {expected, What}}}].

-spec lost_process(erlang:stacktrace()) -> lost().
lost_process(Stack) ->
    case error_info(Stack) of
        #{module := ?MODULE, cause := {lost, Lost}} -> Lost;
        #{} -> none
    end.

-spec error_info(erlang:stacktrace()) -> map().
error_info([{_, _, _, Location} | _]) -> proplists:get_value(error_info, Location, #{});
error_info(_) -> #{}.

%% @doc The text is a binary, since older versions of Elixir take nothing else.
-spec format_error(term(), erlang:stacktrace()) -> #{general => binary()}.
format_error(Error, Stack) ->
    Info = error_info(Stack),
    Language = rewind_words:of_printer(Info),
    case {Error, Info} of
        {{rewind, Reason}, _} -> #{general => explain(Language, Reason, lost_process(Stack))};
        {badarg, #{cause := {expected, What}}} -> #{general => text(Language, {"expected " ++ What, []})};
        _ -> #{}
    end.

-spec explain(rewind_words:language(), rewind:reason(), lost()) -> binary().
explain(Language, {irreversible, Action}, _) ->
    Cure =
        case Action of
            {_, _Server} -> "instrument that process, or move this into rewind:on_commit/1";
            _ -> "move it into rewind:on_commit/1"
        end,
    Format = "~ts cannot be undone, and a checkpoint has irreversible => error; " ++ Cure,
    text(Language, {Format, [rewind_words:action(Language, Action)]});
explain(Language, {bad_option, Key}, _) ->
    {Format, Terms} = expected(Key),
    text(Language, {"~0tp is not an option here, or has a bad value; " ++ Format, [Key | Terms]});
explain(Language, {rolled_back, Cause}, Lost) ->
    {Format, Terms} = if Cause =:= lost -> lost(Lost); true -> cause(Cause) end,
    text(Language, {"the checkpoint was rolled back from outside: " ++ Format, Terms});
explain(Language, Misuse, _) ->
    text(Language, {misuse(Misuse), []}).

-type text() :: {Format :: string(), [term()]}.

-spec text(rewind_words:language(), text()) -> binary().
text(Language, {Format, Terms}) ->
    <<_/binary>> = unicode:characters_to_binary(rewind_words:format(Language, Format, Terms)).

-spec misuse(rewind:reason()) -> string().
misuse(not_owner) ->
    "only the process that opened a checkpoint may close it; send its owner a message instead";
misuse(closed) ->
    "the checkpoint has already been committed or rolled back, perhaps along with an earlier one";
misuse(not_resumable) ->
    "the process cannot go back to this check, which was made in uninstrumented code or in a call that has since "
    "returned to it; compile that code through rewind_transform, or use rewind:rollback/1";
misuse(left_open) ->
    "a callback returned with a checkpoint open, which has been rolled back; close it first, or use "
    "rewind:transaction/1";
misuse(backtrace_depth) ->
    "Rewind looks at the stack, so the system flag backtrace_depth must be at least 3".

-spec expected(term()) -> text().
expected(timeout) -> {"it takes milliseconds or ~0tp", [infinity]};
expected(max_events) -> {"it takes a positive integer or ~0tp", [infinity]};
expected(irreversible) -> {"it takes ~0tp or ~0tp", [allow, error]};
expected(record) -> {"it takes the name of a file", []};
expected(retries) -> {"a transaction takes a non-negative integer for it", []};
expected(rollback_on_error) -> {"a transaction takes a boolean for it", []};
expected(isolation) -> {"a transaction takes ~0tp or ~0tp for it", [causal, serializable]};
expected(_) ->
    {"the options are ~0tp, and for a transaction also ~0tp", [
        [timeout, max_events, label, irreversible, record], [retries, rollback_on_error, isolation]
    ]}.

-spec cause(rewind:cause()) -> text().
cause(timeout) ->
    {"it was not committed within its timeout", []};
cause(max_events) ->
    {"it kept more events than ~0tp allows; close it sooner, or raise the limit", [max_events]};
cause(nodedown) ->
    {"a node that took part in it was lost", []};
cause(dependency) ->
    {"it saw state that has been undone, and cannot be resumed from uninstrumented code; "
     "a transaction would be run again", []};
cause(deadlock) ->
    {"it is blocked on a process that has to wait for it, as one that receives under lists:foreach/2 does; "
     "make that receive resumable", []}.

-spec lost(lost()) -> text().
lost(none) -> {"Rewind was stopped, or has lost what it kept of the checkpoint", []};
lost(remote) -> {"a process that took part in it by way of another node was killed or shut down", []};
lost(Pid) -> {"the process ~0tp, which took part in it, was killed or shut down", [Pid]}.
