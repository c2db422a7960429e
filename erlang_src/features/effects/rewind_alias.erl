%% @private
%% @doc Aliases. They are always real, and `rewind_alias_notes' has what a speculative step does to one.
-module(rewind_alias).

-export([alias/1, alias/2, unalias/2, addressee/1]).

-compile({no_auto_import, [alias/1]}).

-spec alias(rewind_effects:site()) -> reference().
alias(Site) ->
    alias(Site, []).

-spec alias(rewind_effects:site(), list()) -> reference().
alias(Site, Options) ->
    _ = rewind_known_options:check(Site, {erlang, alias, 1}, Options),
    _ = rewind_effects:begin_change(),
    Alias = erlang:alias(Options),
    Modes = [Mode || Mode <- Options, Mode =:= explicit_unalias orelse Mode =:= reply],
    rewind_alias_notes:add(Alias, lists:last([explicit_unalias | Modes])),
    Alias.

-spec unalias(rewind_effects:site(), reference()) -> boolean().
unalias(_, Alias) ->
    case is_reference(Alias) andalso rewind_effects:begin_change() of
        false ->
            rewind_alias_notes:remove(Alias);
        true ->
            Open = rewind_alias_notes:admits(Alias, infinity) =/= false andalso node(Alias) =:= node(),
            _ = Open andalso rewind_alias_notes:close(Alias, rewind_stash:last_revealed()),
            Open
    end.

%% @doc Whom an exit signal is for. Since OTP 28 it may be sent to an alias.
-spec addressee(term()) -> term().
addressee(Alias) when is_reference(Alias) -> rewind_query:alias_owner(Alias);
addressee(Other) -> Other.
