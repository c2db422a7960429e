%% @private
%% @doc Rewind's errors, and their explanations (EEP 54).
-module(rewind_error).

-export([raise/1, format_error/2, explain/1]).

-spec raise(rewind:reason()) -> no_return().
raise(Reason) ->
    erlang:error({rewind, Reason}, none, [{error_info, #{module => ?MODULE}}]).

-spec format_error({rewind, rewind:reason()}, erlang:stacktrace()) -> #{general := string()}.
format_error({rewind, Reason}, _) ->
    #{general => explain(Reason)}.

-spec explain(rewind:reason()) -> string().
explain(not_owner) ->
    "only the process that opened a checkpoint may close it; send its owner a message instead";
explain(closed) ->
    "the checkpoint has already been committed or rolled back, perhaps along with an earlier one";
explain(not_resumable) ->
    "the process cannot go back to this check, which was made in uninstrumented code or in a call that has since "
    "returned to it; compile that code through rewind_transform, or use rewind:rollback/1";
explain(left_open) ->
    "a callback returned with a checkpoint open, which has been rolled back; close it first, or use rewind:transaction/1";
explain(backtrace_depth) ->
    "Rewind looks at the stack, so the system flag backtrace_depth must be at least 3";
explain({bad_option, Key}) ->
    format("~0tp is not an option here, or has a bad value; ~s", [Key, expected(Key)]);
explain({irreversible, Action}) ->
    format(
        "~0tp cannot be undone, and a checkpoint has irreversible => error; move it into rewind:on_commit/1, "
        "or instrument the process that it calls",
        [Action]
    );
explain({rolled_back, Cause}) ->
    "the checkpoint was rolled back from outside: " ++ cause(Cause).

-spec expected(term()) -> string().
expected(timeout) -> "it takes milliseconds or infinity";
expected(max_events) -> "it takes a positive integer or infinity";
expected(irreversible) -> "it takes allow or error";
expected(retries) -> "a transaction takes a non-negative integer for it";
expected(rollback_on_error) -> "a transaction takes a boolean for it";
expected(isolation) -> "a transaction takes causal or serializable for it";
expected(_) -> "the options are timeout, max_events, label and irreversible, and for a transaction retries, rollback_on_error and isolation".

-spec cause(rewind:cause()) -> string().
cause(timeout) -> "it was not committed within its timeout";
cause(max_events) -> "it kept more than max_events events; close it sooner, or raise the limit";
cause(lost) -> "a process that took part in it was killed or shut down";
cause(nodedown) -> "a node that took part in it was lost";
cause(dependency) -> "it saw state that has been undone, and cannot be resumed from uninstrumented code; a transaction would be run again";
cause(deadlock) -> "it is blocked on a process that has to wait for it, as one that receives under lists:foreach/2 does; make that receive resumable".

-spec format(io:format(), [term()]) -> string().
format(Format, Arguments) ->
    lists:flatten(io_lib:format(Format, Arguments, [{chars_limit, 1000}])).
