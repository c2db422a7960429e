%% @private
%% @doc The options of `check' and `transaction', and their defaults.
-module(rewind_options).

-export([parse/2]).

-include("../rewind_runtime.hrl").

-spec parse(check | transaction, map()) -> #options{}.
parse(For, Given) ->
    ?RECORD(rewind_record:at_caller()),
    Defaults = #options{timeout = infinity, max_events = 1000000, transaction = For =:= transaction},
    Configured = configure(timeout, Given, configure(max_events, Given, Defaults)),
    case map_size(Given) of
        0 -> Configured;
        _ -> maps:fold(fun set/3, Configured, Given)
    end.

-spec configure(timeout | max_events, map(), #options{}) -> #options{}.
configure(Key, Given, Options) when is_map_key(Key, Given) ->
    Options;
configure(Key, _, Options) ->
    case application:get_env(rewind, Key) of
        {ok, Value} -> set(Key, Value, Options);
        undefined -> Options
    end.

-spec set(term(), term(), #options{}) -> #options{}.
set(timeout, Timeout, Options) when ?IS_TIMEOUT(Timeout) ->
    Options#options{timeout = Timeout};
set(max_events, infinity, Options) ->
    Options#options{max_events = infinity};
set(max_events, Max, Options) when is_integer(Max), Max > 0 ->
    Options#options{max_events = min(Max, 1 bsl 62)};
set(label, Label, Options) ->
    Options#options{label = Label};
set(record, File, Options) ->
    Options#options{record = rewind_record:new(File)};
set(irreversible, Policy, Options) when Policy =:= allow; Policy =:= error ->
    Options#options{irreversible = Policy};
set(retries, Retries, #options{transaction = true} = Options) when is_integer(Retries), Retries >= 0 ->
    Options#options{retries = Retries};
set(rollback_on_error, Flag, #options{transaction = true} = Options) when is_boolean(Flag) ->
    Options#options{rollback_on_error = Flag};
set(isolation, Isolation, #options{transaction = true} = Options) when
    Isolation =:= causal; Isolation =:= serializable
->
    Options#options{isolation = Isolation};
set(Key, _, _) ->
    rewind_error:raise({bad_option, Key}).
