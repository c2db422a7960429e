%% @private
%% @doc The options whose meaning Rewind knows, for the calls that it has to interpret in order to
%% undo them. Any other option is bad, or newer than Rewind.
-module(rewind_known_options).

-export([check/3, are_known/2]).

%% @doc Whether the options are known. If not, a speculative call is reported as irreversible.
-spec check(rewind_effects:site(), mfa(), Options :: term()) -> boolean().
check(Site, {erlang, Function, _} = Action, Options) ->
    Known = are_known(Function, Options),
    _ = Known orelse rewind_effects:report(Site, Action),
    Known.

-spec are_known(Function :: atom(), Options :: term()) -> boolean().
are_known(Function, [Option | Options]) -> is_known(Function, Option) andalso are_known(Function, Options);
are_known(_, Options) -> Options =:= [].

-spec is_known(Function :: atom(), term()) -> boolean().
is_known(send, Option) when Option =:= nosuspend; Option =:= noconnect -> true;
is_known(alias, Mode) when Mode =:= explicit_unalias; Mode =:= reply -> true;
is_known(monitor, {alias, Mode}) -> lists:member(Mode, [explicit_unalias, demonitor, reply_demonitor]);
is_known(monitor, {tag, _}) -> true;
is_known(demonitor, Option) -> Option =:= flush orelse Option =:= info;
is_known(cancel_timer, {Key, Flag}) -> is_boolean(Flag) andalso (Key =:= async orelse Key =:= info);
is_known(Function, priority) -> lists:member(Function, [send, alias, monitor, link]) andalso has_priorities();
is_known(_, _) -> false.

%% Priority messages came with `link/2', in OTP 28.
-spec has_priorities() -> boolean().
has_priorities() ->
    erlang:function_exported(erlang, link, 2).
