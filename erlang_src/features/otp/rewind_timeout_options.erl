%% @private
%% @doc The options of a timeout action, which gen_server and gen_statem read alike.
-module(rewind_timeout_options).

-export([is_absolute/1]).

%% @doc They are one option or a list, in which the last counts.
-spec is_absolute(Options :: term()) -> boolean() | bad.
is_absolute(Options) when is_list(Options) -> is_absolute(Options, false);
is_absolute(Option) -> is_absolute([Option], false).

-spec is_absolute(term(), boolean()) -> boolean() | bad.
is_absolute([], Absolute) -> Absolute;
is_absolute([{abs, Absolute} | Options], _) when is_boolean(Absolute) -> is_absolute(Options, Absolute);
is_absolute(_, _) -> bad.
